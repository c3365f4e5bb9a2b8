"""``nsm.match`` and its effect estimate on one draw, as an analyst would run them."""

import inspect
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import nsm
from nsm.bench.measure import Record, interval_metrics, knows_effect, measure_weights, members_of
from nsm.bench.plan import Plan
from nsm.config_files import check_keys
from nsm.data import Cohort
from nsm.errors import NsmWarning
from nsm.types import Json


def run_matches(plan: Plan, names: list[str], cells: list[tuple[int, int]]) -> Iterator[Record]:
    """The methods share their ``match`` options, and so one match for each split."""
    for draw, seed in cells:
        data = plan.datamodule(draw)
        raw, prepared = data.raw(), data.prepared()
        for split in plan.splits:
            members = members_of(data, split)
            rows = np.flatnonzero(members)
            options = data.study_options() | plan.methods[names[0]].fit
            matched, seconds = _timed(_match, raw, rows, seed, options)
            weights, propensity = np.zeros((2, len(raw)))
            weights[rows], propensity[rows] = matched.weights, matched.propensity
            measured = measure_weights(prepared, {split: members}, weights, propensity)
            balance = {name: value for (_, name), value in measured.items() if name != "att_error"}
            for name in names:
                metrics = {**balance, "warned": bool(matched.warnings), "seconds": seconds}
                if knows_effect(raw):
                    effect, more_seconds = _timed(_effect, matched, plan.methods[name].use)
                    metrics = _accuracy(effect, raw.true_att(rows)) | metrics
                    metrics |= _among_matched(effect, raw, weights)
                    metrics["warned"] = bool(matched.warnings or effect.warnings)
                    metrics["seconds"] += more_seconds
                yield from (Record(draw, seed, name, split, *item) for item in metrics.items())


def _match(raw: Cohort, rows: np.ndarray, seed: int, options: Json) -> "nsm.Match":
    """Nothing but the covariates, the treatment and the observed outcome reaches the fit."""
    check_keys(options, list(inspect.signature(nsm.match).parameters)[1:], "a method's 'match'")
    x = raw.covariates
    return nsm.match(
        x.iloc[rows] if isinstance(x, pd.DataFrame) else x[rows],
        treatment=raw.treatment[rows],
        outcome=None if raw.outcome is None else raw.outcome[rows],
        seed=seed,
        progress=False,
        **options,
    )


def _effect(matched: "nsm.Match", options: Json) -> "nsm.Effect":
    check_keys(options, list(inspect.signature(matched.effect).parameters), "a method's 'effect'")
    return matched.effect(**options)


def _accuracy(effect: "nsm.Effect", truth: float) -> dict[str, float]:
    metrics = interval_metrics(effect.estimate, effect.ci_low, effect.ci_high, truth)
    return {
        **metrics,
        "effect_warned": bool(effect.warnings),
        "covered_or_warned": bool(metrics["covered"] or effect.warnings),
        "unadjusted_error": abs(effect.unadjusted - truth),
        "estimate": effect.estimate,
        "se": effect.se,
        "true_att": truth,
    }


def _among_matched(effect: "nsm.Effect", raw: Cohort, weights: np.ndarray) -> dict[str, float]:
    """Against the effect among the units that the estimate describes, which may not be all."""
    effects = np.asarray(raw.mu1) - np.asarray(raw.mu0)
    truth = np.average(effects, weights=weights * (raw.treatment | (effect.estimand == "ato")))
    covered = effect.ci_low <= truth <= effect.ci_high
    return {
        "matched_error": abs(effect.estimate - truth),
        "matched_covered": bool(covered),
        "n_units": effect.n_units,
    }


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Warnings are silenced, since the result carries them and they are counted from there."""
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NsmWarning)
        return work(*arguments), time.perf_counter() - started
