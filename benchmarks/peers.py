"""Our defaults beside MatchIt and DoubleML, on the same draws: ``python -m benchmarks.peers``.

It needs ``pip install doubleml``, R with MatchIt and sandwich, and the data in NSM_DATA_DIR.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import nsm
from nsm.bench import load_plan
from nsm.data import CohortDataModule
from nsm.progress import progress
from nsm.types import Json

#: Each study's benchmark config and its draws, none of which served in development.
STUDIES = {
    "ACIC 2016\n58 columns": ("ablation", range(2, 77, 8)),
    "Hidden directions\n100 columns": ("accuracy_directions", range(11, 21)),
    "Latent factors\n300 columns": ("accuracy_factors", range(11, 21)),
    "Images\nUSPS digits": ("accuracy_usps", range(11, 21)),
    "Texts\nBanking77": ("accuracy_banking_minilm", range(11, 21)),
}
_MATCHIT = """
data <- read.csv(commandArgs(TRUE)[1])
x <- setdiff(names(data), c("t", "y"))
warned <- FALSE
seconds <- system.time(withCallingHandlers({
  matched <- MatchIt::match.data(MatchIt::matchit(reformulate(x, "t"), data), data = data)
  fit <- lm(reformulate(c("t", x), "y"), matched)
  se <- sqrt(sandwich::vcovCL(fit, matched$subclass)["t", "t"])
}, warning = function(w) warned <<- TRUE))[["elapsed"]]
cat(coef(fit)[["t"]] + c(0, -1.96, 1.96) * se, as.integer(warned), seconds)
"""


class Answer(NamedTuple):
    estimate: float
    low: float
    high: float
    warned: float
    seconds: float


def ours(data: CohortDataModule) -> Answer:
    raw, started = data.raw(), time.perf_counter()
    options: Json = {**data.study_options(), "progress": False}
    e = nsm.match(raw.covariates, raw.treatment, raw.outcome, **options).effect()
    return Answer(e.estimate, e.ci_low, e.ci_high, bool(e.warnings), time.perf_counter() - started)


def matchit(data: CohortDataModule) -> Answer:
    """Its default 1:1 match on a logistic propensity, then a regression with errors by pair."""
    cohort = data.prepared()
    table = pd.DataFrame(cohort.covariates).add_prefix("x")
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "cohort.csv"), Path(folder, "match.R")
        table.assign(t=cohort.treatment * 1, y=data.raw().outcome).to_csv(path, index=False)
        script.write_text(_MATCHIT)
        done = subprocess.run(["Rscript", script, path], capture_output=True, text=True, check=True)
    return Answer(*map(float, done.stdout.split()))


def doubleml(data: CohortDataModule) -> Answer:
    """Its doubly robust ATT in five folds, with LightGBM for both models."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    cohort, started = data.prepared(), time.perf_counter()
    arrays = cohort.covariates, data.raw().outcome, cohort.treatment * 1
    trees: Json = {"n_estimators": 150, "learning_rate": 0.05, "num_leaves": 16, "verbose": -1}
    trees |= {"colsample_bytree": 0.5, "max_bin": 63, "n_jobs": 1}
    np.random.seed(0)  # noqa: NPY002  it draws its folds from the global state
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        learners = LGBMRegressor(**trees), LGBMClassifier(**trees)
        fit = DoubleMLIRM(DoubleMLData.from_arrays(*arrays), *learners, score="ATTE").fit()
    warned = any("doubleml" in each.filename for each in caught)
    low, high = fit.confint().iloc[0]
    return Answer(fit.coef[0], low, high, warned, time.perf_counter() - started)


TOOLS = {"nsm": ours, "MatchIt": matchit, "DoubleML": doubleml}


def run_all() -> pd.DataFrame:
    records = []
    with progress("Estimating", sum(len(draws) for _, draws in STUDIES.values())) as advance:
        for study, (config, draws) in STUDIES.items():
            for data in map(load_plan(config).datamodule, draws):
                truth = data.raw().true_att(np.arange(len(data.raw())))
                data.prepared()  # embeds any texts, once for all tools
                records += [(study, name, truth, *tool(data)) for name, tool in TOOLS.items()]
                advance(1)
    runs = pd.DataFrame(records, columns=["study", "tool", "truth", *Answer._fields])
    covered = runs["truth"].between(runs["low"], runs["high"])
    silent = ~covered & (runs["warned"] == 0)
    bias = runs["estimate"] - runs["truth"]
    return runs.assign(error=bias.abs(), bias=bias, covered=covered, silent=silent)


def draw(runs: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(5.6, 4.6), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(STUDIES))
    for slot, (tool, colour) in enumerate(zip(TOOLS, ("#0072B2", "#E69F00", "#999"), strict=True)):
        errors = runs[runs["tool"] == tool].groupby("study", sort=False)["error"].mean()
        bars = axes.barh(places + 0.27 * (slot - 1), errors, 0.25, color=colour, label=tool)
        axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.set_yticks(places, STUDIES)
    axes.set_xlabel("Mean absolute error of the effect (ten draws)")
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, help="also draw the errors, to this new file")
    path = parser.parse_args().figure
    if path and path.exists():
        parser.error(f"'{path}' exists; remove it or name another file")
    warnings.simplefilter("ignore", nsm.NsmWarning)
    runs, figures = run_all(), ["error", "bias", "covered", "silent", "seconds"]
    for groups in (["study", "tool"], ["tool"]):
        print(runs.groupby(groups, sort=False)[figures].mean().round(3).to_string(), end="\n\n")
    if path:
        draw(runs).savefig(path, dpi=130)


if __name__ == "__main__":
    main()
