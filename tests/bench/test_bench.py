import json
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.spatial.distance import cdist

import nsm
from nsm import NsmError, bench
from nsm.bench import networks, recipes, runner
from nsm.bench.tables import summarise
from nsm.cli.main import main
from nsm.configs import find_config
from nsm.datamodules import SimulatedDataModule
from nsm.training.stacked_mlp import StackedMLP

DATA = {"kind": "interaction", "rows": 300, "columns": 6}
SHORT = {"trainer.max_epochs": 3, "optimizer.lr": 0.1}
BASELINES = {name: {"baseline": name} for name in ("euclidean", "random", "no_matching")}
NETWORKS = {
    "nn_layer1": {"network": "acic2016", "options": SHORT},
    "nn_ps": {"network": "acic2016", "options": SHORT, "match_on": "propensity"},
}
OWN_CODE = """
import dataclasses, pathlib, time
from torch import nn
from nsm.datamodules import SimulatedDataModule
from nsm.nets import ScoreNet

class Identity(ScoreNet):
    def __init__(self, in_features: int):
        super().__init__()
        self.head = nn.Linear(in_features, 1)
    def score(self, x): return x
    def forward(self, x): return self.head(x).squeeze(-1)

class SharedCovariates(SimulatedDataModule):
    '''Draws 1 and 2 differ in the outcome alone, and draw 3 in the treatment too.'''
    def read(self):
        cohort = SimulatedDataModule(kind=self.kind, rows=self.rows, columns=self.columns).read()
        treatment = cohort.treatment ^ (self.draw == 3)
        return dataclasses.replace(cohort, treatment=treatment, outcome=cohort.outcome * self.draw)

class Stalling(SimulatedDataModule):
    def read(self):
        if self.draw == 3 and pathlib.Path(__file__).with_name("stall").exists():
            time.sleep(600)
        return super().read()
"""


def config(methods=BASELINES, data="nsm.datamodules.SimulatedDataModule", **changes):
    data = {"class_path": data, "init_args": DATA}
    return {"dataset": "toy", "data": data, "draws": 4, "seeds": 2, "methods": methods} | changes


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """Saves a config beside a user's own code."""
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "own_bench_code.py").write_text(OWN_CODE)

    def save(content, name="bench.yaml"):
        (tmp_path / name).write_text(yaml.safe_dump(content, sort_keys=False))
        return str(tmp_path / name)

    return save


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return bench.run(bench.load_plan(config()), tmp_path_factory.mktemp("whole"))


def values(results):
    return results.runs.set_index(["draw", "seed", "method", "split", "metric"])["value"]


def test_metrics_equal_a_brute_force_calculation(whole):
    cohort = SimulatedDataModule(**DATA, draw=2).prepared()
    x, order = cohort.covariates.astype(float), np.random.default_rng(0).permutation(300)
    for split, rows in (("in_sample", order[:240]), ("hold_out", order[240:])):
        treated, controls = rows[cohort.treatment[rows]], rows[~cohort.treatment[rows]]
        matches = controls[cdist(x[treated], x[controls]).argmin(axis=1)]
        for method, others in (("euclidean", matches), ("no_matching", controls)):
            error = abs(cohort.outcome[treated].mean() - cohort.outcome[others].mean() - 2)
            imbalance = ((x[treated].mean(axis=0) - x[others].mean(axis=0)) ** 2).sum()
            assert values(whole)[2, 1, method, split, "att_error"] == pytest.approx(error, abs=1e-6)
            assert values(whole)[2, 1, method, split, "imbalance"] == pytest.approx(imbalance, 1e-5)


def test_the_command_writes_tables_plots_and_one_wandb_run(saved, tmp_path, capsys):
    published = {"nn_ps": {"att_error": [0.125, 0.875]}}
    path = saved(config(NETWORKS | {"50% $x$ | <b>": {"baseline": "pca"}}, published=published))
    out = tmp_path / "out"
    assert main(["bench", path, "--draws", "2", "--seeds", "1", "--out", str(out)]) == 0
    runs = pd.read_csv(out / "runs.csv")
    assert list(runs) == ["dataset", "draw", "seed", "method", "split", "metric", "value"]
    assert len(runs) == 2 * 2 * 7
    ours = runs.query("method == 'nn_ps' and split == 'hold_out' and metric == 'att_error'").value
    markdown, latex = (out / "tables.md").read_text(), (out / "tables.tex").read_text()
    assert f"| 0.125 | {ours.mean():.3f} ± {ours.sem():.3f} | 0.875 |" in markdown
    assert rf"& 0.125 & {ours.mean():.3f} $\pm$ {ours.sem():.3f} & 0.875 \\" in latex
    assert f"{ours.mean():.3f} ± {ours.sem():.3f}" in capsys.readouterr().out
    assert r"| 50% \$x\$ \| \<b\> |" in markdown
    assert r"50\% \$x\$ $|$ $<$b$>$ &" in latex
    assert len(list(out.glob("boxplot_*.png"))) == 6
    (logged,) = out.glob("wandb/offline-run-*")
    assert len(list(logged.rglob("*.table.json"))) == 4
    assert len(list(logged.rglob("*.png"))) == 6


def test_boxplots_show_or_hide_outliers(whole):
    runs = whole.runs.copy()
    runs.loc[runs["metric"].eq("att_error").idxmax(), "value"] = 1000
    results = bench.Results(whole.plan, runs)
    assert bench.boxplot(results, "att_error").axes[0].get_xlim()[1] > 1000
    assert bench.boxplot(results, "att_error", outliers=False).axes[0].get_xlim()[1] < 10


def test_the_standard_error_is_over_draws():
    runs = pd.DataFrame({"draw": [1, 1, 2, 2], "seed": [0, 1, 0, 1], "value": [1.0, 3, 5, 7]})
    summary = summarise(runs.assign(method="m", split="all", metric="x")).iloc[0]
    assert summary.to_dict() == {"mean": 4, "se": 2, "se_seeds": 1, "draws": 2}


@pytest.mark.parametrize(("seeds", "shown"), [([0, 1], "0.500 ± 0.500*"), ([1], "1.000")])
def test_draws_that_agree_claim_no_certainty(whole, seeds, shown):
    runs = whole.runs[whole.runs["seed"].isin(seeds)]
    table = bench.Results(whole.plan, runs.assign(value=1.0 * runs["seed"])).tables()[0]
    assert set(table.cells["in-sample"]) == {shown}


def test_a_stacked_run_equals_nsm_fit(tmp_path):
    ours = values(bench.run(bench.load_plan(config(NETWORKS), draws=[2]), tmp_path / "bench"))
    data = {"class_path": "nsm.datamodules.SimulatedDataModule", "init_args": DATA | {"draw": 2}}
    options = SHORT | {"data": json.dumps(data), "seed_everything": 1, "trainer.logger": "false"}
    options["trainer.default_root_dir"] = tmp_path / "fit"
    assert main(["fit", "--config=acic2016", *(f"--{k}={v}" for k, v in options.items())]) == 0
    (written,) = tmp_path.glob("fit/*/metrics.json")
    alone = json.loads(written.read_text())
    for (method, split, metric), value in ours[2, 1].items():
        assert value == pytest.approx(alone[f"{split}/{method}/{metric}"], abs=1e-5)


def test_draws_are_stacked_and_share_a_network_only_if_their_labels_agree(
    saved, tmp_path, monkeypatch
):
    sizes = []

    def counting(recipe, members):
        sizes.append(len(members))
        return train(recipe, members)

    train = networks.train
    monkeypatch.setattr(networks, "train", counting)
    plan = bench.load_plan(saved(config(NETWORKS, "own_bench_code.SharedCovariates")), draws=3)
    stacked = bench.run(plan, tmp_path / "stacked")
    assert sizes == [4]
    monkeypatch.setattr(recipes, "can_stack", lambda recipe: False)
    monkeypatch.setattr(runner, "can_stack", lambda recipe: False)
    alone = bench.run(plan, tmp_path / "alone")
    assert sizes[1:] == [1] * 6
    pd.testing.assert_frame_equal(stacked.runs, alone.runs, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "stacks"),
    [
        ({}, True),
        ({"model.patience": 2, "optimizer": {"class_path": "AdamW"}}, True),
        ({"trainer.gradient_clip_val": 1}, False),
        ({"lr_scheduler": {"class_path": "StepLR", "init_args": {"step_size": 2}}}, False),
        ({"optimizer": {"class_path": "Adafactor"}}, False),
    ],
)
def test_only_what_a_stack_reproduces_is_stacked(options, stacks):
    assert recipes.can_stack(recipes.resolve_recipe("acic2016", options)) == stacks


def test_a_config_adds_a_users_own_architecture(saved, tmp_path):
    saved(config(), "base.yaml")
    own = {"network": "acic2016", "options": SHORT | {"model.net": "own_bench_code.Identity"}}
    path = saved({"extends": "base.yaml", "methods": {"own": own, "random": None}})
    found = values(bench.run(bench.load_plan(path, draws=1), tmp_path / "out")).unstack("method")
    assert set(found) == {"own", "euclidean", "no_matching"}
    np.testing.assert_allclose(found["own"], found["euclidean"])


def test_analyst_methods_share_a_match_that_sees_no_truth(tmp_path, monkeypatch):
    calls, match = [], nsm.match

    def spy(data, *, score=None, **options):
        calls.append((data, options))
        return match(data, score=score, **options)

    monkeypatch.setattr(nsm, "match", spy)
    methods = {
        adjust: {"match": {"score": "logistic"}, "effect": {"adjust": adjust}}
        for adjust in ("none", "linear")
    }
    plan = bench.load_plan(config(methods, splits=["all"]), draws=1, seeds=1)
    found = values(bench.run(plan, tmp_path)).unstack("method").droplevel([0, 1, 2])
    ((x, options),) = calls
    cohort = SimulatedDataModule(**DATA, draw=1).raw()
    assert set(options) == {"treatment", "outcome", "seed", "progress"}
    np.testing.assert_array_equal(x, cohort.covariates)
    np.testing.assert_array_equal(options["outcome"], cohort.outcome)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nsm.NsmWarning)
        m = match(x, score="logistic", **options)
        for adjust in methods:
            effect = m.effect(adjust=adjust)
            expected = {
                "bias": effect.estimate - 2,
                "att_error": abs(effect.estimate - 2),
                "covered": float(effect.ci_low <= 2 <= effect.ci_high),
                "interval_length": effect.ci_high - effect.ci_low,
                "unadjusted_error": abs(effect.unadjusted - 2),
                "calibration_error": np.abs(m.propensity - cohort.propensity).mean(),
                "warned": float(bool(m.warnings or effect.warnings)),
            }
            assert found[adjust][list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)


def test_a_killed_benchmark_resumes_with_nothing_lost_or_repeated(saved, tmp_path, whole):
    path, out = saved(config(data="own_bench_code.Stalling")), tmp_path / "out"
    (tmp_path / "stall").touch()
    process = subprocess.Popen([sys.executable, "-m", "nsm", "bench", path, "--out", out])
    try:
        while len(parts := list(out.glob("parts/[!.]*"))) < 2:
            assert process.poll() is None
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    with pytest.raises(NsmError, match=r"lacks 12 runs.*Run its command again"):
        bench.load_results(out)
    (tmp_path / "stall").unlink()
    sys.modules.pop("own_bench_code", None)
    pd.testing.assert_frame_equal(bench.run(bench.load_plan(path), out).runs, whole.runs)
    assert all(part.exists() for part in parts)
    assert len(list(out.glob("parts/*"))) == 4


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGTERM, 1), (signal.SIGINT, 130)])
def test_a_signal_during_training_is_no_success(saved, tmp_path, monkeypatch, stop, status):
    monkeypatch.setattr(StackedMLP, "set_gradients", lambda *_: signal.raise_signal(stop))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    handler = signal.getsignal(signal.SIGTERM)
    try:
        assert main(["bench", saved(config(NETWORKS)), "--out", str(tmp_path / "out")]) == status
    finally:
        signal.signal(signal.SIGTERM, handler)
    assert not list(tmp_path.glob("out/parts/*"))


def test_jobs_give_what_one_process_gives(tmp_path, whole):
    results = bench.run(bench.load_plan(config(), draws=2), tmp_path, jobs=2)
    pd.testing.assert_frame_equal(results.runs, whole.runs.query("draw <= 2"))


def test_shards_merge_into_the_whole(tmp_path, whole):
    pieces = {
        "a": {"shard": (1, 2)},
        "b": {"shard": (2, 2), "methods": ["euclidean"]},
        "c": {"shard": (2, 2), "methods": ["random", "no_matching"]},
    }
    for name, narrowing in pieces.items():
        bench.run(bench.load_plan(config(), **narrowing), tmp_path / name)
    merged = bench.merge([tmp_path / name for name in "abca"], tmp_path / "merged")
    pd.testing.assert_frame_equal(merged.runs, whole.runs)
    with pytest.raises(NsmError, match=r"lacks 8 runs, the first being 'no_matching' on draw 2"):
        bench.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "partial")
    bench.run(bench.load_plan(config({"random": {"baseline": "pca"}}), draws=1), tmp_path / "d")
    with pytest.raises(NsmError, match=r"different settings.*'methods\.random\.fit'"):
        bench.merge([tmp_path / "a", tmp_path / "d"], tmp_path / "mixed")


def test_a_folder_is_never_reused_for_other_work(tmp_path):
    out = tmp_path / "out"
    typo = config({"m": {"match": {"scor": "pca"}}})
    with pytest.raises(NsmError, match=r"'m' on draw '1'.*Did you mean 'score'"):
        bench.run(bench.load_plan(typo), out)
    bench.run(bench.load_plan(config(draws=1)), out)  # nothing had been saved
    with pytest.raises(NsmError, match=r"different settings: 'seeds'.*another --out"):
        bench.run(bench.load_plan(config(draws=1, seeds=3)), out)
    with pytest.raises(NsmError, match="already holds something else"):
        bench.run(bench.load_plan(config()), tmp_path)
    next(out.glob("parts/*")).write_text("{")
    with pytest.raises(NsmError, match="is damaged"):
        bench.load_results(out)
    (out / "bench.json").write_text('{"format_version": 99}')
    with pytest.raises(NsmError, match="format version 99"):
        bench.load_results(out)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 3}, "Unknown key 'seed'.*Did you mean 'seeds'"),
        ({"draws": "5-3"}, "'draws' is '5-3'"),
        ({"seeds": 0}, "'seeds' is 0"),
        ({"splits": ["all", "hold_out"]}, "all on its own"),
        ({"vary": None}, "every draw is the same data"),
        ({"vary": "year"}, "cannot be made.*'year'"),
        ({"competition": True}, "needs the ACIC2016DataModule"),
        ({"published": {"random": {"att_error": [1]}}}, "a figure for each split"),
        ({"data": "nowhere.Data"}, "Cannot import 'nowhere.Data'"),
        ({"methods": {"m": "pca"}}, "exactly one of"),
        ({"methods": {"m": {"baseline": "pcaa"}}}, "Did you mean 'pca'"),
        ({"methods": {"m": {"match": {"estimand": "ate"}}}}, "measure the ATT"),
        ({"methods": {"m": {"network": "demo", "options": {"data.draw": 2}}}}, "data.draw"),
    ],
)
def test_a_bad_config_is_explained_before_a_folder_is_made(tmp_path, changes, message):
    with pytest.raises(NsmError, match=message):
        bench.run(bench.load_plan(config(**changes)), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_counts_and_selections():
    plan = bench.load_plan(config(), draws="3-5,9", seeds="3")
    assert (plan.draws, plan.seeds) == ([3, 4, 5, 9], [0, 1, 2])
    with pytest.raises(NsmError, match="no shard 0/2"):
        bench.load_plan(config(), shard=(0, 2))


@pytest.mark.parametrize(
    "name", [path.stem for path in sorted(find_config("demo", group="bench").parent.iterdir())]
)
def test_shipped_benchmarks_load_and_only_the_papers_carry_its_figures(name):
    plan = bench.load_plan(name)
    assert plan.datamodule(plan.draws[-1]).name
    assert set(plan.published) == (
        set(plan.methods) if name == plan.dataset != "news_ap" else set()
    )
