import base64
import dataclasses
import html
import io
import json
import os
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from nsm import NsmError, report
from nsm.diagnostics import balance_table, score_loadings

AWKWARD = [r"$\frac{$ and $x$", "<b>bold</b><script>", "=1+1 年齢 {{ 7 }}\x1b", "long" * 80]


def content_of(n=200, names=AWKWARD):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, len(names)))
    treated = rng.random(n) < 0.3
    weights = np.where(treated, 1.0, rng.poisson(0.5, n))
    return report.ReportContent(
        title=AWKWARD[1],
        answer="Treatment raised <y> by 2.57.",
        warnings=["Balance is poor."],
        notes=["Two rows were filled."],
        effects=[
            report.EffectRow("Matched", 2.5681, 0.4871, 1.6134, 3.5228),
            report.EffectRow("Unadjusted", -8497.6),
        ],
        flow=[report.FlowStep("In the data", 1200, 34000)],
        tables=[
            report.ReportTable("By site", pd.DataFrame({"<i>": [0.5]}, ["north"]), "A caption")
        ],
        balance=balance_table(x, treated, weights, names=names, estimand="att"),
        treated=treated,
        weights=weights,
        propensity=rng.random(n),
        score=x[:, :3],
        loadings=score_loadings(x, x[:, :3], names=names),
        facts={"Effective controls": 31.36036},
        methods="Nearest neighbours.",
        settings={"covariates": names, "seed": 12345, "caliper": {"age": 2.123456}},
        versions={"nsm": "0.1"},
    )


@pytest.fixture(scope="module")
def content():
    return content_of()


@pytest.fixture(scope="module")
def page(content):
    return report.render_report(content)


@pytest.fixture(scope="module")
def large_page():
    wide = content_of(40, [f"word {i}" for i in range(3000)])
    long = content_of(200_000)
    balance = pd.concat([wide.balance] * 7)
    return report.render_report(dataclasses.replace(long, balance=balance, loadings=wide.loadings))


def plot_texts(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return [list(ElementTree.fromstring(base64.b64decode(image)).itertext()) for image in images]


def test_page_says_everything(content, page):
    for expected in [
        "raised &lt;y&gt; by 2.57",
        "Balance is poor.",
        "Two rows were filled.",
        "<td>2.57</td><td>0.49</td><td>1.61 to 3.52</td>",
        "<td>-8,498</td><td>-</td>",
        "<td>1,200</td><td>34,000</td>",
        "<bdi>north</bdi></th><td>0.5000</td>",
        "A caption",
        "31.36",
        "Nearest neighbours.",
        "<dd>12345</dd>",
        "age: 2.123456",
        *(f">{value:.3f}<" for value in content.balance.smd_after),
    ]:
        assert expected in page
    assert page.count('class="poor"') == (content.balance.smd_after.abs() > 0.1).sum() > 0


def test_labels_stay_text(content, page):
    for rendered in (page, report.render_fragment(content)):
        assert not re.search("<script|<b>|<i>|\x1b", rendered)
        assert html.escape(AWKWARD[1]) in rendered
    love, _, _, loadings = plot_texts(page)
    for texts in (love, loadings):
        assert {AWKWARD[0], AWKWARD[1], "=1+1 年齢 {{ 7 }} "} <= set(texts)


def test_page_is_self_contained_and_ignores_the_users_style(content, page):
    assert not re.search(r"https?:|url\(|@import|href=|src=\"(?!data:)", page)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        before = dict(matplotlib.rcParams)
        assert report.render_report(content) == page
        assert dict(matplotlib.rcParams) == before


def test_a_large_study_gives_a_small_page(large_page):
    assert len(large_page) < 1_500_000
    assert large_page.count("<tr>") < 520
    assert "All 21,000 covariates" in large_page


def test_optional_parts_are_left_out(content):
    bare = report.ReportContent(
        title="t", answer="a", balance=content.balance, treated=content.treated, weights=[1] * 200
    )
    assert re.findall('<section id="(.*?)"', report.render_report(bare)) == ["balance", "methods"]
    assert "Estimate" not in report.render_text(bare)


def test_text_summary(content):
    text = report.render_text(content)
    assert "Warning: Balance is poor." in text
    assert re.search(r"Matched +2.57 +0.49 +1.61 to 3.52", text)
    assert "\x1b" not in text
    assert len(text.splitlines()) < 35


def test_love_plot_shows_the_worst_even_if_infinite():
    balance = pd.DataFrame(
        {"smd_before": [0.5, -0.6, np.inf, 0], "smd_after": [0.05, -0.3, np.inf, 0]}, list("abcd")
    )
    top, everything = report.love_plot(balance, max_covariates=3).axes
    assert [label.get_text() for label in top.get_yticklabels()] == ["c", "b", "a"]
    after = top.collections[-1].get_offsets()[:, 0]
    assert after[1:].tolist() == [0.3, 0.05]
    assert 0.6 < after[0] < top.get_xlim()[1]
    assert everything.lines[1].get_ydata()[[0, -1]].tolist() == [0.75, 0.25]


def test_overlap_plot_uses_the_weights():
    figure = report.overlap_plot([0.9, 0.9, 0.1, 0.9], [1, 1, 0, 0], [1, 1, 1, 3])
    controls = [panel.patches[1].get_data().values[[0, -1]].tolist() for panel in figure.axes]
    assert controls == [[-0.5, -0.5], [-0.25, -0.75]]
    with pytest.raises(NsmError, match="missing or infinite"):
        report.overlap_plot([np.nan, 0.5], [0, 1], [1, 1])


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_score_plot_finds_the_main_direction(layout):
    score = np.random.default_rng(0).normal(size=(50, 4)) * [0.01, 0.1, 9, 1] + 100
    figure = report.score_plot(layout(score), np.arange(50) < 20, np.ones(50))
    drawn = figure.axes[0].collections[0].get_offsets()
    assert abs(np.corrcoef(drawn[:, 0], score[:20, 2])[0, 1]) > 0.999


@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_constant_score_can_be_drawn(width):
    image = io.BytesIO()
    report.score_plot(np.ones((4, width)), [0, 1, 0, 1], np.ones(4)).savefig(image, dpi=20)
    assert image.getvalue().startswith(b"\x89PNG")


def test_summaries_need_no_matplotlib_and_plots_no_pyplot():
    code = """
import sys
from nsm import diagnostics, report
units = dict(treated=[0, 1], weights=[1, 1])
balance = diagnostics.balance_table([0., 2.], **units, names=["x"], estimand="att")
content = report.ReportContent(title="", answer="", balance=balance, **units)
report.render_text(content), report.render_fragment(content)
assert "matplotlib" not in sys.modules
report.render_report(content)
assert not {"matplotlib.pyplot", "torch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


MEASURE = """<script>onload = () => {
  document.title = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
    const page = frame.contentDocument, root = page.documentElement;
    return {
      heading: page.querySelector("h1").textContent,
      drawn: [...page.images].filter(image => image.naturalWidth > 0).length,
      overflow: root.scrollWidth - root.clientWidth,
      height: root.scrollHeight,
      styled: frame.contentWindow.getComputedStyle(page.querySelector("td")).textAlign,
    };
  }));
};</script>"""


def test_page_in_a_browser(page, large_page, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("needs Chromium on the PATH")
    frames = "".join(
        f'<iframe width="{width}" srcdoc="{html.escape(source)}"></iframe>'
        for source, width in [(page, 1100), (page, 380), (large_page, 1100)]
    )
    path = tmp_path / "frames.html"
    path.write_text(f'<!DOCTYPE html><meta charset="utf-8">{MEASURE}{frames}', encoding="utf-8")
    command = [
        browser,
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        f"--user-data-dir={tmp_path / 'profile'}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
        "--dump-dom",
        path.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    measured = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert len(measured) == 3
    for frame in measured:
        assert frame.pop("height") < 8000
        assert frame == {"heading": AWKWARD[1], "drawn": 4, "overflow": 0, "styled": "right"}
