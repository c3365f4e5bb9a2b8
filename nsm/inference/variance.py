"""The variance of a matching estimate, after Abadie and Imbens (2006)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nsm.inference.comparison import Comparison
from nsm.neighbors import nearest


class Variance(NamedTuple):
    value: float
    degrees_of_freedom: float


def reuse_factor(comparison: Comparison) -> np.ndarray:
    """How much of each row's noise the spread of the unit effects misses: (n,).

    It is zero without replacement, so that the variance is then the one over matched sets.
    """
    used, used_squared = comparison.usage()
    factor = used**2 - used_squared
    factor[comparison.focal] += 2 * used[comparison.focal]
    return np.where(factor > 1e-12, factor, 0.0)


def matching_variance(comparison: Comparison, effects: np.ndarray, noise: np.ndarray) -> Variance:
    """The variance of the mean of unit ``effects`` (m,), given each row's ``noise`` variance."""
    units, factor = len(effects), reuse_factor(comparison)
    if units < 2:
        return Variance(np.nan, np.nan)
    between = effects.var(ddof=0 if factor.any() else 1) / units
    reused = float(factor @ noise) / units**2
    if not reused:
        return Variance(between, units - 1)
    # Satterthwaite's rule: a few heavily reused rows leave few degrees of freedom.
    effective_rows = factor.sum() ** 2 / (factor @ factor)
    freedom = (between + reused) ** 2 / (between**2 / (units - 1) + reused**2 / effective_rows)
    return Variance(between + reused, freedom)


def neighbour_noise(
    y: np.ndarray,
    score: Any,
    treated: np.ndarray,
    wanted: np.ndarray,
    *,
    strata: np.ndarray | None = None,
    backend: str = "faiss",
    seed: int = 0,
) -> np.ndarray:
    """Each ``wanted`` row's outcome variance, from its nearest neighbour in its own group: (n,)."""
    noise = np.zeros(len(y))
    if strata is not None:
        # A coordinate so long that a neighbour from the same stratum always comes first.
        apart = strata[:, None] * (4.0 * np.sqrt(score.shape[1]) * abs(score).max() + 1)
        join = sparse.hstack if sparse.issparse(score) else np.hstack
        score, backend = join([score, apart]), backend if sparse.issparse(score) else "kdtree"
        score = score.tocsr() if sparse.issparse(score) else score
    for side in (treated, ~treated):
        rows, pool = np.flatnonzero(wanted & side), np.flatnonzero(side)
        if len(rows) and len(pool) > 1:
            found = pool[nearest(score[rows], score[pool], k=2, backend=backend, seed=seed)[1]]
            other = np.where(found[:, 0] == rows, found[:, 1], found[:, 0])
            noise[rows] = (y[rows] - y[other]) ** 2 / 2
    return noise
