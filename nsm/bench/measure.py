"""Measuring one match against the truth."""

from typing import Any, NamedTuple

import numpy as np

from nsm.data import Cohort, CohortDataModule
from nsm.diagnostics import imbalance
from nsm.errors import NsmError
from nsm.neighbors import nearest


class Record(NamedTuple):
    """A row of ``runs.csv``, without the data set's name."""

    draw: int
    seed: int
    method: str
    split: str
    metric: str
    value: float


def rows_of(data: CohortDataModule, split: str) -> np.ndarray:
    """The row numbers of ``in_sample``, ``hold_out`` or ``all``, in order."""
    if split == "all":
        return np.arange(len(data.prepared()))
    rows = data.split().in_sample if split == "in_sample" else data.split().test
    if not len(rows):
        raise NsmError(f"The data has no {split} rows. Leave that out of 'splits'.")
    return np.sort(rows)


def nearest_control_weights(score: Any, cohort: Cohort, rows: np.ndarray, seed: int) -> np.ndarray:
    """The paper's matching among ``rows``. ``score`` is ``(n, ...)``; weights follow ``rows``."""
    treated = cohort.treatment[rows]
    units, controls = rows[treated], rows[~treated]
    _, found = nearest(score[units], score[controls], seed=seed, query_keys=units)
    weights = np.ones(len(rows))
    weights[~treated] = np.bincount(found[:, 0], minlength=len(controls))
    return weights


def knows_effect(cohort: Cohort) -> bool:
    return not (cohort.outcome is None or cohort.mu0 is None or cohort.mu1 is None)


def measure(
    cohort: Cohort, rows: np.ndarray, weights: np.ndarray, propensity: np.ndarray | None = None
) -> dict[str, float]:
    """The paper's metrics, as far as the truth is known. Both arrays follow ``rows``."""
    treated = cohort.treatment[rows]
    metrics = {}
    if cohort.outcome is not None and knows_effect(cohort):
        outcome = cohort.outcome[rows]
        means = [
            np.average(outcome[group], weights=weights[group]) for group in (treated, ~treated)
        ]
        metrics["att_error"] = abs(means[0] - means[1] - cohort.true_att(rows))
    metrics["imbalance"] = imbalance(cohort.covariates[rows], treated, weights)
    if propensity is not None and cohort.propensity is not None:
        metrics["calibration_error"] = np.abs(propensity - cohort.propensity[rows]).mean()
    return metrics


def interval_metrics(estimate: Any, low: Any, high: Any, truth: Any) -> dict[str, Any]:
    """How an estimate and its interval fare. The arguments are numbers or equally long arrays."""
    return {
        "att_error": abs(estimate - truth),
        "bias": estimate - truth,
        "covered": 1.0 * ((low <= truth) & (truth <= high)),
        "interval_length": high - low,
    }
