"""Coverage by method, outcome and sampling: ``python -m benchmarks.designs_coverage``.

The score is logistic, and right for these cohorts, so that the intervals are what is tested.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax

import nsm
from benchmarks.coverage import TARGET
from nsm.inference.cox import fit_cox
from nsm.progress import progress

ROWS, HORIZON = 1500, 1.0
COVARIATES = ["a", "b", "c", "d"]
#: A scenario, its interval and the truth.
Result = tuple[str, float, float, float]
match = partial(nsm.match, treatment="t", covariates=COVARIATES, score="logistic")


def cohort(rng: np.random.Generator, n: int = ROWS) -> pd.DataFrame:
    """With both potential outcomes of each kind, in the columns that end in 0 and 1."""
    x = pd.DataFrame(rng.normal(size=(n, 4)), columns=COVARIATES)
    x["t"] = rng.random(n) < expit(x.eval("-1.2 + 0.5 * a - 0.4 * b + 0.3 * c"))
    risk, x["effect"] = x.eval("0.6 * a + 0.5 * sin(b) + 0.3 * d"), 1 + 0.5 * x["a"]
    x["y"], x["years"] = risk + x["t"] * x["effect"] + rng.normal(size=n), rng.uniform(1, 3, n)
    x["other"], x["end"] = rng.exponential(3, n), rng.uniform(0.5, 4, n)
    for arm in (0, 1):
        x[f"event{arm}"] = rng.random(n) < expit(risk - 0.8 + 0.5 * arm)
        x[f"count{arm}"] = rng.poisson(x["years"] * np.exp(0.5 * risk - 0.5 + 0.3 * arm))
        x[f"time{arm}"] = rng.exponential(2 * np.exp(-0.7 * risk + 0.4 * arm))
    for name in ("event", "count", "time"):
        x[name] = x[f"{name}1"].where(x["t"], x[f"{name}0"])
    x["days"], x["died"] = np.minimum(x["time"], x["end"]), x["time"] < x["end"]
    x["first"], x["cause"] = (
        x[["end", "time", "other"]].min(axis=1),
        x[["end", "time", "other"]].to_numpy().argmin(axis=1),
    )
    return x


@cache
def truths() -> dict[str, float]:
    """Among the treated of a population of three million."""
    x = cohort(np.random.default_rng(0), 3_000_000).query("t")
    times, ends = x[["time1", "time0"]].to_numpy(), x[["end"]].to_numpy()
    arm = np.tile([True, False], len(x))
    cox = fit_cox(np.minimum(times, ends).ravel(), (times < ends).ravel(), arm, np.ones(len(arm)))
    return {
        "effect": x["effect"].mean(),
        "odds_ratio": np.exp(logit(x["event1"].mean()) - logit(x["event0"].mean())),
        "rate_ratio": x["count1"].sum() / x["count0"].sum(),
        "hazard_ratio": np.exp(cox.log_ratio) if cox else np.nan,
        "risk_difference": (times <= HORIZON).mean(axis=0) @ [1, -1],
        "rmst_difference": np.minimum(times, HORIZON).mean(axis=0) @ [1, -1],
        "competing": (times <= np.minimum(x[["other"]].to_numpy(), HORIZON)).mean(axis=0) @ [1, -1],
        "survival": (times[:, 1] > HORIZON).mean(),
    }


def ends(found: Any, prefix: str = "") -> tuple[float, float]:
    return getattr(found, f"{prefix}ci_low"), getattr(found, f"{prefix}ci_high")


def methods(rng: np.random.Generator) -> Iterator[Result]:
    x = cohort(rng)
    designs = [
        (name, "att") for name in ("subclass", "full", "cardinality", "ipw", "overlap", "entropy")
    ]
    for method, estimand in [*designs, ("ipw", "ate"), ("full", "ate")]:
        m = match(x, outcome="y", method=method, estimand=estimand)
        effect = m.effect()
        target = {"att": m.weights * x["t"], "ate": np.ones(len(x))}.get(effect.estimand, m.weights)
        yield (
            f"{method}, {effect.estimand.upper()}",
            *ends(effect),
            np.average(x["effect"], weights=target),
        )


def outcomes(rng: np.random.Generator) -> Iterator[Result]:
    x, truth = cohort(rng), truths()
    for design, options in (("1:1", {"replace": False, "caliper": 0.2}), ("5:1, reused", {"k": 5})):
        found = match(x, outcome="died", time="days", **options).survival(HORIZON)
        for name in ("hazard_ratio", "risk_difference", "rmst_difference"):
            yield f"{name}, {design}", *ends(found, f"{name}_"), truth[name]
        band = found.curves.query("group == 'control' and time <= @HORIZON").iloc[-1]
        yield f"band, {design}", *ends(band), truth["survival"]
        found = match(x, outcome="cause", event_level=1, time="first", **options).survival(HORIZON)
        yield f"competing risk, {design}", *ends(found, "risk_difference_"), truth["competing"]
        effect = match(x, outcome="event", **options).effect()
        yield f"odds_ratio, {design}", *ends(effect, "odds_ratio_"), truth["odds_ratio"]
        effect = match(x, outcome="count", exposure="years", **options).effect()
        yield f"rate_ratio, {design}", *ends(effect, "rate_ratio_"), truth["rate_ratio"]


def clusters(rng: np.random.Generator) -> Iterator[Result]:
    x = cohort(rng).assign(site=np.arange(ROWS) % 60)
    shared, slope, own = rng.normal(size=(3, 60))[:, x["site"]]
    within = x.assign(y=x["y"] + 0.5 * shared + 0.5 * slope * x["t"])
    effect = match(within, outcome="y", cluster="site", k=5).effect(population=True)
    yield "clusters, treated within", *ends(effect), truths()["effect"]
    x["a"], x["t"] = x["a"] / 2 + own, rng.random(60)[x["site"]] < expit(0.5 * own - 0.3)
    x["y"] = 0.5 * x["a"] + x["t"] + 0.5 * shared + rng.normal(size=ROWS)
    yield "clusters, treated whole", *ends(match(x, outcome="y", cluster="site", k=5).effect()), 1.0
    x["days"], x["died"] = rng.exponential(np.exp(-0.3 * x["a"] + 0.4 * shared)), 1
    found = match(x, outcome="died", time="days", cluster="site", k=5).survival(HORIZON)
    yield "clusters, treated whole, hazard_ratio", *ends(found, "hazard_ratio_"), 1.0


def surveys(rng: np.random.Generator) -> Iterator[Result]:
    x = cohort(rng, 8 * ROWS)
    x["w"] = 1 / (0.04 + 0.17 * expit(x["a"] + 0.5 * x["y"] - 0.5))
    x = x[rng.random(len(x)) * x["w"] < 1].assign(site=lambda x: np.arange(len(x)) % 60)
    for k in (1, 5):
        yield (
            f"survey, {k}:1",
            *ends(match(x, outcome="y", sample_weight="w", k=k).effect()),
            truths()["effect"],
        )
    x["y"] += 0.4 * rng.normal(size=60)[x["site"]] * (1 + x["t"])
    effect = match(x, outcome="y", sample_weight="w", cluster="site", k=5).effect()
    yield "survey with clusters", *ends(effect), truths()["effect"]


def imputations(rng: np.random.Generator) -> Iterator[Result]:
    """A third of ``c`` is missing at random, and drawn from a Bayesian regression on the rest."""
    x = cohort(rng)
    x["y"] += 0.7 * x["c"]
    gaps = rng.random(ROWS) < 1 / 3
    design = (
        x.eval("ta = t * a").assign(one=1)[["a", "b", "d", "t", "ta", "y", "one"]].to_numpy(float)
    )
    slopes, (squares,), *_ = np.linalg.lstsq(design[~gaps], x["c"][~gaps])
    parts = []
    for number in range(1, 6):
        variance = squares / rng.chisquare((~gaps).sum() - design.shape[1])
        drawn = rng.multivariate_normal(
            slopes, variance * np.linalg.inv(design[~gaps].T @ design[~gaps])
        )
        parts.append(
            x.assign(imp=number, c=x["c"].mask(gaps, rng.normal(design @ drawn, variance**0.5)))
        )
    m = nsm.match_imputed(
        pd.concat(parts), "t", "y", imputation="imp", covariates=COVARIATES, score="logistic", k=10
    )
    yield "5 imputations", *ends(m.effect()), x.query("t")["effect"].mean()


def arms(rng: np.random.Generator) -> Iterator[Result]:
    x = cohort(rng)
    chances = softmax(np.column_stack([0 * x["a"], 0.5 * x["a"], -0.4 * x["b"]]), axis=1)
    x["arm"] = (rng.random((ROWS, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    x["y"] += ((x["arm"] == 1) * 1 - x["t"]) * x["effect"] + 2 * (x["arm"] == 2)
    m = nsm.match_arms(x, "arm", "y", reference=0, covariates=COVARIATES, score="logistic", k=5)
    yield "three arms, one contrast", *ends(m.effects().loc[1]), 1.0
    both = m.effects(multiplicity="bonferroni")
    yield (
        "three arms, both at once",
        (both["ci_low"] - [1, 2]).max(),
        (both["ci_high"] - [1, 2]).min(),
        0.0,
    )


GROUPS = {each.__name__: each for each in (methods, outcomes, clusters, surveys, imputations, arms)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=", ".join(GROUPS))
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=1)
    args = parser.parse_args()
    records: list[Result] = []
    warnings.simplefilter("ignore", nsm.NsmWarning)
    with progress("Simulating", args.runs) as advance:
        for seed in range(args.first_seed, args.first_seed + args.runs):
            for name in args.groups:
                records += GROUPS[name](np.random.default_rng(seed))
            advance(1)
    runs = pd.DataFrame(records, columns=["scenario", "low", "high", "truth"])
    runs = runs.eval(
        "coverage = low <= truth <= high\nlength = high - low\noffset = (low + high) / 2 - truth"
    )
    table = runs.groupby("scenario", sort=False)[["coverage", "length", "offset"]].mean()
    print(table.round(3).to_string())
    sys.exit(0 if table["coverage"].between(*TARGET).all() else 1)


if __name__ == "__main__":
    main()
