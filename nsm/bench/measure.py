"""Measuring a draw's matches against the truth."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nsm.data import Cohort, CohortDataModule
from nsm.errors import NsmError
from nsm.training.evaluation import match_split, measure, weights_of
from nsm.types import Matrix

#: Values by split and metric.
Metrics = dict[tuple[str, str], float]


class Record(NamedTuple):
    """A row of ``runs.csv``, without the data set's name."""

    draw: int
    seed: int
    method: str
    split: str
    metric: str
    value: float


def records(draw: int, seed: int, method: str, metrics: Metrics) -> Iterator[Record]:
    return (Record(draw, seed, method, *key, value) for key, value in metrics.items())


def members_of(data: CohortDataModule, split: str) -> np.ndarray:
    """A mask of the rows of ``in_sample``, ``hold_out`` or ``all``."""
    members = np.full(len(data.prepared()), split == "all")
    if split != "all":
        members[data.split().in_sample if split == "in_sample" else data.split().test] = True
    if not members.any():
        raise NsmError(f"The data has no {split} rows. Leave that out of 'splits'.")
    return members


def match_and_measure(
    data: CohortDataModule,
    splits: list[str],
    score: Matrix | None,
    propensity: np.ndarray | None,
    *,
    seed: int,
    folds: np.ndarray | None = None,
) -> Metrics:
    """The paper's protocol, on the ``propensity`` if there is one. With neither, no matching."""
    cohort, masks = data.prepared(), {split: members_of(data, split) for split in splits}
    points, weights = score if propensity is None else propensity[:, None], np.ones(len(cohort))
    if points is not None:
        pairs = (
            match_split(points, cohort.treatment, members, seed=seed, folds=folds)
            for members in masks.values()
        )
        weights = weights_of(pairs, len(cohort))
    return measure_weights(cohort, masks, weights, propensity)


def measure_weights(
    cohort: Cohort, masks: dict[str, np.ndarray], weights: np.ndarray, propensity: np.ndarray | None
) -> Metrics:
    """The paper's metrics, as far as the truth is known. All arrays are (n,)."""
    predicted = {} if propensity is None else {"": propensity.__getitem__}
    metrics = measure(cohort, masks, {"": weights}, predicted)[0]
    return {(key.split("/")[0], key.split("/")[2]): value for key, value in metrics.items()}


def knows_effect(cohort: Cohort) -> bool:
    return not (cohort.outcome is None or cohort.mu0 is None or cohort.mu1 is None)


def interval_metrics(estimate: Any, low: Any, high: Any, truth: Any) -> dict[str, Any]:
    """How an estimate and its interval fare. The arguments are numbers or equally long arrays."""
    return {
        "att_error": abs(estimate - truth),
        "bias": estimate - truth,
        "covered": 1.0 * ((low <= truth) & (truth <= high)),
        "interval_length": high - low,
    }
