"""The linear regression of the covariates on a score, from which the bounds follow.

For a score W x its slopes are Sigma W'(W Sigma W')+. They equal Cov(x, score) Cov(score)+, which
takes one pass over the rows and no D x D matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsm.diagnostics.balance import check_names
from nsm.diagnostics.moments import Group, Matrix, as_matrix, check_finite, moments, row_chunks
from nsm.errors import NsmError, counted
from nsm.types import is_csr

MAX_SCORE_WIDTH = 512
# Directions of a float32 score with less relative variance than this are rounding error.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Projection:
    """x is predicted by ``x_mean + slopes @ (score - score_mean)``."""

    x_mean: np.ndarray  # (D,)
    score_mean: np.ndarray  # (d,)
    covariance: np.ndarray  # (D, d), of x with the score
    score_covariance: np.ndarray  # (d, d)
    score_precision: np.ndarray  # (d, d), the pseudo-inverse of the above
    slopes: np.ndarray  # (D, d)

    def residual_sums(self, x: Matrix, score: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``weights @ residuals``, (k, D), for m rows and weights (k, m), without forming them."""
        explained = weights @ (score - self.score_mean) @ self.slopes.T
        return weights @ x - np.outer(weights.sum(axis=1), self.x_mean) - explained


def as_score(score: ArrayLike, n: int) -> np.ndarray:
    matrix = as_matrix(score, "score")
    if is_csr(matrix) or not 1 <= matrix.shape[1] <= MAX_SCORE_WIDTH:
        raise NsmError(f"The score must be a dense array of 1 to {MAX_SCORE_WIDTH} columns.")
    if len(matrix) != n:
        raise NsmError(f"The score has {counted(len(matrix), 'row')}, but x has {n:,}.")
    if not np.isfinite(matrix).all():
        raise NsmError("The score has missing or infinite values.")
    return matrix


def project(x: Matrix, score: np.ndarray) -> Projection:
    """Regress ``x``, (n, D), on ``score``, (n, d), over all units."""
    n, width = score.shape
    # Rounding in the mean must not give a constant column a variance.
    constant = (score == score[0]).all(axis=0)
    score_mean = np.where(constant, score[0], score.mean(axis=0, dtype=np.float64))
    x_mean, covariance = np.zeros(x.shape[1]), np.zeros((x.shape[1], width))
    score_covariance = np.zeros((width, width))
    stored_per_row = x.nnz // n if is_csr(x) else x.shape[1]
    for chunk in row_chunks(n, stored_per_row + width):
        block, centred = x[chunk].astype(np.float64, copy=False), score[chunk] - score_mean
        x_mean += check_finite(block.sum(axis=0)) / n
        covariance += block.T @ centred / n
        score_covariance += centred.T @ centred / n
    precision = np.linalg.pinv(score_covariance, _RANK_TOLERANCE, hermitian=True)
    slopes = covariance @ precision
    return Projection(x_mean, score_mean, covariance, score_covariance, precision, slopes)


def score_loadings(x: Matrix, score: ArrayLike, *, names: Sequence[str]) -> pd.DataFrame:
    """The correlation of each column of ``x``, (n, D), with each of ``score``, (n, d).

    Unlike a network's weights, correlations exist for any score and ignore the covariates'
    units. A constant column's are zero.
    """
    x = as_matrix(x)
    check_names(names, x)
    n = x.shape[0]
    projection = project(x, as_score(score, n))
    variance = moments(x, Group(np.arange(n), np.full(n, 1 / n))).variance * (n - 1) / n
    scale = np.sqrt(np.outer(variance, np.diag(projection.score_covariance)))
    correlations = np.divide(projection.covariance, scale, np.zeros_like(scale), where=scale > 0)
    return pd.DataFrame(
        correlations.clip(-1, 1),
        index=pd.Index(list(names), name="covariate"),
        columns=[f"score {number}" for number in range(1, scale.shape[1] + 1)],
    )
