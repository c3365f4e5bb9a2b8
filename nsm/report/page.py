"""The report as one self-contained HTML page, and as a fragment for a notebook."""

import base64
import functools
import io
import warnings
from typing import TYPE_CHECKING, Any

from nsm.diagnostics.wording import SMD_THRESHOLD
from nsm.report import formatting
from nsm.report.content import ReportContent
from nsm.report.text import SUMMARY_COVARIATES

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure

_OPEN_ROWS = 30
_BLOCK_ROWS = 10
_FOLDED_ROWS = 470
_SVG_DPI = 72


def render_report(content: ReportContent) -> str:
    """The whole page. It has no scripts and loads nothing."""
    balance = formatting.worst_first(content.balance)
    return _render(
        "report.html.j2",
        content,
        _BLOCK_ROWS,
        figures=_figures(content),
        balance=formatting.balance_grid(balance.iloc[:_OPEN_ROWS]),
        more_balance=formatting.balance_grid(balance.iloc[_OPEN_ROWS : _OPEN_ROWS + _FOLDED_ROWS]),
        threshold=SMD_THRESHOLD,
    )


def render_fragment(content: ReportContent) -> str:
    """A short summary without plots, for ``_repr_html_``. It leaves the notebook's style alone."""
    worst = formatting.worst_first(content.balance).head(SUMMARY_COVARIATES)
    return _render(
        "fragment.html.j2",
        content,
        SUMMARY_COVARIATES,
        balance=formatting.balance_grid(worst, brief=True),
    )


def _render(template: str, content: ReportContent, block_rows: int, **parts: object) -> str:
    return (
        _environment()
        .get_template(template)
        .render(
            content=content,
            tables=[(table, formatting.frame_grid(table.table)) for table in content.tables],
            effects=formatting.effects_grid(content),
            flow=formatting.flow_grid(content),
            balance_sentence=formatting.balance_sentence(content.balance),
            blocks=[(b.label, *formatting.block_summary(b, block_rows)) for b in content.blocks],
            **parts,
        )
    )


@functools.cache
def _environment() -> "Environment":
    import jinja2

    def finalize(value: Any) -> Any:
        return formatting.printable(value) if type(value) is str else value

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nsm.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=finalize,
    )
    environment.filters.update(show=formatting.show, setting=formatting.setting)
    return environment


def _figures(content: ReportContent) -> dict[str, str]:
    import matplotlib.style

    from nsm.report import plots, study_plots

    # The user's own style must not change the page. Text stays text, so that the browser's fonts
    # draw any script, and a fixed salt makes the page the same on every run.
    style: list[Any] = ["default", {"svg.fonttype": "none", "svg.hashsalt": "nsm"}]
    with matplotlib.style.context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figures = {f"extra{n}": each.draw() for n, each in enumerate(content.figures)}
        if len(content.flow) > 1:
            figures["flow"] = study_plots.flow_plot(content.flow)
        units = content.treated, content.weights
        if len(content.balance):
            figures["love"] = plots.love_plot(content.balance)
        if content.propensity is not None:
            figures["overlap"] = plots.overlap_plot(content.propensity, *units)
        if content.score is not None:
            figures["score"] = plots.score_plot(content.score, *units)
        if content.loadings is not None and not content.loadings.empty:
            figures["loadings"] = plots.loadings_plot(content.loadings)
        return {name: _data_uri(figure) for name, figure in figures.items()}


def _data_uri(figure: "Figure") -> str:
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    if engine := figure.get_layout_engine():  # left to itself, savefig would draw twice
        FigureCanvasSVG(figure)
        figure.set_dpi(_SVG_DPI)
        engine.execute(figure)
        figure.set_layout_engine(None)
    svg = io.BytesIO()
    blank = dict.fromkeys(["Date", "Creator", "Format", "Type"])
    figure.savefig(svg, format="svg", dpi=160, metadata=blank)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
