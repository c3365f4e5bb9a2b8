"""``nsm.match`` from a table to a report, against a bare logistic regression and KD-tree."""

import importlib
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree
from sklearn.linear_model import LogisticRegression

import nsm
from benchmarks.harness import Case, Stopwatch, require
from nsm.data.simulate import interaction_cohort, sparse_cohort
from nsm.defaults import Defaults, Shape
from nsm.scores import ScoreContext
from nsm.types import Json

MILLION = 1_000_000


def load_libraries(*, neural: bool) -> None:
    """The baseline's imports are not timed, so neither are ours."""
    names = ["nsm.study.api", "faiss", "lightgbm", "nsm.report.page", "sklearn.utils.extmath"]
    names += ["nsm.report.plots", "nsm.report.study_plots", "sklearn.neighbors"]
    for name in names + ["nsm.scores.network", "torch._dynamo", "ot"] * neural:
        importlib.import_module(name)
    warnings.simplefilter("ignore", nsm.NsmWarning)


def _table(rows: int) -> pd.DataFrame:
    cohort = interaction_cohort(rows)
    table = pd.DataFrame(cohort.covariates, dtype=np.float64).add_prefix("x")
    return table.assign(treated=cohort.treatment, y=cohort.outcome)


def logistic_and_kd_tree(rows: int, stopwatch: Stopwatch) -> None:
    cohort = interaction_cohort(rows)
    x, treated = cohort.covariates.astype(np.float64), cohort.treatment
    with stopwatch:
        logit = LogisticRegression(C=1e6, max_iter=1000).fit(x, treated).decision_function(x)
        cKDTree(logit[~treated, None]).query(logit[treated, None], workers=-1)


def study(
    score: str, rows: int, stopwatch: Stopwatch, *, effect: bool = False, report: bool = False
) -> None:
    load_libraries(neural=score == "neural")
    table = _table(rows)
    with tempfile.TemporaryDirectory() as folder, stopwatch:
        m = nsm.match(table, treatment="treated", outcome="y", score=score)
        found = m.effect() if effect else None
        if report:
            m.report(Path(folder, "report.html"))
    y, pairs = table["y"].to_numpy(), m.pairs
    error = np.average(y[pairs["unit"]] - y[pairs["match"]], weights=pairs["weight"]) - 2
    print(f"  unadjusted error at {rows:,} rows: {error:.3f}", flush=True)
    require(pairs["unit"].nunique() == table["treated"].sum(), "every treated unit is matched")
    require(score != "neural" or abs(error) <= 0.05, "the unadjusted error is within 0.05")
    if found:
        ratio = found.se / efficient_error(rows)
        print(f"  standard error over the efficient one: {ratio:.3f}", flush=True)
        require(abs(found.estimate - 2) <= 0.03, "the estimate is within 0.03")
        require(ratio <= 1.15, "the standard error is at most 1.15 times the efficient one")


def efficient_error(rows: int) -> float:
    """Hahn's (1998) bound for the ATT, with a constant effect and unit noise."""
    e = np.asarray(interaction_cohort(rows).propensity)
    return float(np.sqrt(np.mean(e + e**2 / (1 - e)) / rows) / e.mean())


def design(options: Json, rows: int, stopwatch: Stopwatch) -> None:
    load_libraries(neural=True)
    table = _table(rows)
    with stopwatch:
        m = nsm.match(table, treatment="treated", outcome="y", **options)
    require(abs(m.balance()["smd_after"]).max() < 0.1, "the covariates are balanced")


def survival(rows: int, stopwatch: Stopwatch) -> None:
    """Only the survival analysis is timed. The hazard ratio is 1."""
    load_libraries(neural=True)
    table, rng = _table(rows).drop(columns="y"), np.random.default_rng(0)
    times = rng.exponential(np.exp(-0.5 * table["x0"])), rng.uniform(0, 3, rows)
    table = table.assign(days=np.minimum(*times), died=times[0] < times[1])
    m = nsm.match(table, treatment="treated", outcome="died", time="days")
    with stopwatch:
        found = m.survival(1)
    require(abs(found.hazard_ratio - 1) < 0.05, "the hazard ratio is within 0.05")


def sparse_study(rows: int, stopwatch: Stopwatch) -> None:
    load_libraries(neural=True)
    cohort = sparse_cohort(rows)
    with tempfile.TemporaryDirectory() as folder, stopwatch:
        m = nsm.match(cohort.covariates, treatment=cohort.treatment, outcome=cohort.outcome)
        effect = m.effect()
        m.report(Path(folder, "report.html"))
    print(f"  error at {rows:,} rows: {effect.estimate - 2:.3f}", flush=True)
    require(abs(effect.estimate - 2) <= 0.1, "the estimate is within 0.1")


def save_trained_scores(path: Path, rows: int, stopwatch: Stopwatch) -> None:
    """The default network's five-column score, for the search benchmarks."""
    from nsm.scores import network

    cohort = interaction_cohort(rows)
    x, n_treated = cohort.covariates, int(cohort.treatment.sum())
    defaults = Defaults.choose(Shape(rows, x.shape[1], x.shape[1]), n_treated, rows - n_treated)
    defaults = defaults.overridden({"score_width": 5})  # as below 350,000 rows
    net = network.train_network(cohort, ScoreContext(seed=0, defaults=defaults))
    score, logit = network.scores_of(net, x)
    np.savez(path, score=score, logit=logit, treated=cohort.treatment)


def cases() -> Iterator[Case]:
    against = partial(Case, rows=MILLION, baseline=logistic_and_kd_tree, scales=True)
    default = partial(study, "neural")
    yield against("nsm.match, neural score", default, ratio=5, peak_gb=2.5)
    yield against("nsm.match, logistic score", partial(study, "logistic"), ratio=2)
    yield against("neural, with its effect", partial(default, effect=True), ratio=11)
    yield against("neural, effect and report", partial(default, effect=True, report=True), ratio=12)
    pairs = partial(design, {"replace": False, "caliper": 0.2})
    yield Case("1:1 with a caliper, against the default", pairs, MILLION, default, ratio=1.3)
    yield Case("survival, against matching", survival, MILLION, default, ratio=1, scales=True)
    for method in ("subclass", "ipw", "overlap", "entropy", "full"):
        ratio = 3 if method == "full" else 1.5
        yield Case(
            f"method {method}, against nearest",
            partial(design, {"method": method}),
            MILLION,
            default,
            ratio,
        )
    yield Case(
        "20,000 sparse columns, effect and report", sparse_study, 100_000, peak_gb=2, scales=True
    )
