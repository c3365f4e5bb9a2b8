"""The paper's baselines on one draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit

from nsm.bench.measure import Record, measure, nearest_control_weights, rows_of
from nsm.bench.plan import Plan
from nsm.data import CohortDataModule
from nsm.scores.baselines import PROPENSITY_BASELINES, fit_baseline


def run_baselines(plan: Plan, names: list[str], cells: list[tuple[int, int]]) -> Iterator[Record]:
    """``cells`` are (draw, seed) pairs of one draw. Only ``random`` is repeated for each seed."""
    draw = cells[0][0]
    data = plan.datamodule(draw)
    for name in names:
        baseline = plan.methods[name].fit
        results = None
        for _, seed in cells:
            if baseline == "random":
                # Draws may share their treatment, and must not then share their random pairs.
                own_seed = int(np.random.default_rng([draw, seed]).integers(2**31))
                results = _results(baseline, data, plan.splits, own_seed)
            elif results is None:
                results = _results(baseline, data, plan.splits, seed=0)
            for split, metrics in results.items():
                yield from (Record(draw, seed, name, split, *item) for item in metrics.items())


def _results(
    baseline: str, data: CohortDataModule, splits: list[str], seed: int
) -> dict[str, dict[str, float]]:
    cohort = data.prepared()
    score: Any = None
    if baseline != "no_matching":
        fitted = rows_of(data, "all" if splits == ["all"] else "in_sample")
        x = cohort.covariates
        score = fit_baseline(baseline, x[fitted], cohort.treatment[fitted], seed=seed)(x)
    propensity = expit(np.ravel(score)) if baseline in PROPENSITY_BASELINES else None
    results = {}
    for split in splits:
        rows = rows_of(data, split)
        if score is None:
            results[split] = measure(cohort, rows, np.ones(len(rows)))
        elif propensity is None:
            results[split] = measure(
                cohort, rows, nearest_control_weights(score, cohort, rows, seed)
            )
        else:
            weights = nearest_control_weights(propensity, cohort, rows, seed)
            results[split] = measure(cohort, rows, weights, propensity[rows])
    return results
