"""The variance of a matching estimate, by the design."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import sparse

from nsm import scratch
from nsm.data.cohort import Cohort
from nsm.inference.comparison import Comparison
from nsm.neighbors import nearest
from nsm.types import Matrix, is_csr

_FEWEST_SETS = 50


class Variance(ABC):
    """A way to measure sampling error. A study uses the last registered one that ``applies``."""

    #: Words that complete "Standard errors ...".
    description: ClassVar[str]
    of_sum_description: ClassVar[str] = "are robust, and allow for matched sets and reused rows"
    #: Without an outcome model, whether a residual is from a neighbour or from the group's mean.
    uses_neighbours: ClassVar[bool] = True

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort

    def applies(self, comparison: Comparison) -> bool:
        return True

    @abstractmethod
    def of_mean(
        self, comparison: Comparison, effects: np.ndarray, residuals: np.ndarray
    ) -> tuple[float, float]:
        """The variance of the mean of unit ``effects`` (m,), and its degrees of freedom.

        ``residuals`` (n,) estimate the noise in the outcome of each row that is reused.
        """

    def of_sum(self, comparison: Comparison, parts: np.ndarray) -> tuple[float, float]:
        """The same for any estimate, from each row's weighted part (n,) in its error.

        It is clustered by matched set, and also by row where rows are reused (Austin and Cafri,
        2020). A few large sets, or none, leave only the rows.
        """
        by_row, lent = float(parts @ parts), comparison.usage()[0]
        sizes = np.bincount(comparison.set_of)
        units, sets = len(comparison.focal), np.count_nonzero(sizes)
        if comparison.pooled is not None or (
            sets < units and units**2 / (sizes @ sizes) < _FEWEST_SETS
        ):
            return by_row, np.inf
        total = lent.copy()
        total[comparison.focal] += comparison.weight
        unweighted = np.divide(parts, total, out=np.zeros(len(parts)), where=total > 0)
        own, shares = comparison.weight * unweighted[comparison.focal], comparison.shares
        if sets < units:  # the two sides of a subclass
            subclass = comparison.set_of // 2
            by_set = np.bincount(
                subclass, own + comparison.weight * comparison.matched_mean(unweighted)
            )
            return float(by_set @ by_set), np.inf
        by_set = own + comparison.weight * comparison.matched_mean(unweighted)
        by_entry = own @ own + (
            comparison.weight**2 @ (shares.power(2) @ unweighted**2)[comparison.set_of]
        )
        return max(float(by_set @ by_set + by_row - by_entry), 0.1 * by_row), np.inf

    def doubts(self, weights: np.ndarray) -> list[str]:
        """Reasons to doubt the intervals, given the match's ``weights`` (n,)."""
        return []


class BySet(Variance):
    """For disjoint matched sets, whose differences are independent."""

    description = "are by matched set"

    def applies(self, comparison: Comparison) -> bool:
        return not reuse_factor(comparison).any()

    def of_mean(
        self, comparison: Comparison, effects: np.ndarray, residuals: np.ndarray
    ) -> tuple[float, float]:
        return _between_units(comparison, effects, ddof=1), len(effects) - 1


class AbadieImbens(Variance):
    """The spread of the unit effects, plus the noise of reused rows (Abadie and Imbens, 2006)."""

    description = "follow Abadie and Imbens (2006)"

    def of_mean(
        self, comparison: Comparison, effects: np.ndarray, residuals: np.ndarray
    ) -> tuple[float, float]:
        units, factor = len(effects), reuse_factor(comparison)
        between = _between_units(comparison, effects, ddof=0 if factor.any() else 1)
        reused = float(factor @ residuals**2) / units**2
        if not reused or units < 2:
            return between, units - 1
        # Satterthwaite's rule: a few heavily reused rows leave few degrees of freedom.
        effective_rows = factor.sum() ** 2 / (factor @ factor)
        freedom = (between + reused) ** 2 / (between**2 / (units - 1) + reused**2 / effective_rows)
        return between + reused, freedom


def _between_units(comparison: Comparison, effects: np.ndarray, *, ddof: int) -> float:
    units, deviations = len(effects), comparison.weight * (effects - comparison.mean(effects))
    return float(deviations @ deviations) / (units * (units - ddof)) if units > 1 else np.nan


def reuse_factor(comparison: Comparison) -> np.ndarray:
    """How much of each row's noise the spread of the unit effects misses: (n,).

    It is zero without replacement, so that the variance is then the one over matched sets.
    """
    used, used_squared = comparison.usage()
    factor = used**2 - used_squared
    factor[comparison.focal] += 2 * comparison.weight * used[comparison.focal]
    return np.where(factor > 1e-12, factor, 0.0)


def neighbour_residuals(
    y: np.ndarray,
    score: Matrix,
    treated: np.ndarray,
    wanted: np.ndarray,
    *,
    strata: np.ndarray | None = None,
    backend: str = "faiss",
    seed: int = 0,
) -> np.ndarray:
    """Each ``wanted`` row's (y - y') / sqrt(2), with y' of its nearest neighbour in its group."""
    residuals = np.zeros(len(y))
    if strata is not None:
        # A coordinate so long that a neighbour from the same stratum always comes first.
        apart = strata[:, None] * (4.0 * np.sqrt(score.shape[1]) * abs(score).max() + 1)
        join = sparse.hstack if is_csr(score) else np.hstack
        score, backend = join([score, apart]), backend if is_csr(score) else "kdtree"
        score = score.tocsr() if is_csr(score) else score
    for side in (treated, ~treated):
        rows, pool = np.flatnonzero(wanted & side), np.flatnonzero(side)
        if len(rows) and len(pool) > 1:
            sides = scratch.take(score, rows), scratch.take(score, pool)
            found = pool[nearest(*sides, k=2, backend=backend, seed=seed)[1]]
            other = np.where(found[:, 0] == rows, found[:, 1], found[:, 0])
            residuals[rows] = (y[rows] - y[other]) / np.sqrt(2)
    return residuals
