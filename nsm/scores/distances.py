"""Distances in the covariates themselves, and no distance at all."""

import numpy as np
from scipy import sparse

from nsm.data.cohort import Cohort
from nsm.errors import NsmError
from nsm.scores.linear import LinearScore, LinearScorer
from nsm.types import Matrix

_MAX_MAHALANOBIS_COLUMNS = 5000


class Euclidean(LinearScorer):
    description = "the standardised covariates"

    def fit_map(self, x: Matrix, cohort: Cohort, seed: int) -> LinearScore:
        return LinearScore()


class Mahalanobis(LinearScorer):
    description = "Mahalanobis distance, with the pooled within-group covariance"

    def fit_map(self, x: Matrix, cohort: Cohort, seed: int) -> LinearScore:
        return _fit_whitening(x, [~cohort.treatment, cohort.treatment])


class MahalanobisControls(LinearScorer):
    description = "Mahalanobis distance, with the controls' covariance"

    def fit_map(self, x: Matrix, cohort: Cohort, seed: int) -> LinearScore:
        return _fit_whitening(x, [~cohort.treatment])


class Random(LinearScorer):
    description = "nothing, that is at random"
    is_constant = True

    def fit_map(self, x: Matrix, cohort: Cohort, seed: int) -> LinearScore:
        return LinearScore(np.zeros((1, x.shape[1])))


def _fit_whitening(x: Matrix, groups: list[np.ndarray]) -> LinearScore:
    """Makes Euclidean distance Mahalanobis distance, under the groups' pooled covariance."""
    if x.shape[1] > _MAX_MAHALANOBIS_COLUMNS or (sparse.issparse(x) and x.shape[0] > 20_000):
        raise NsmError(
            f"Mahalanobis distance on {x.shape[0]:,} rows and {x.shape[1]:,} columns needs more "
            "memory than is reasonable. Use score='neural' or score='pca'."
        )
    scatter = np.zeros((x.shape[1], x.shape[1]))
    for group in groups:
        rows = (x[group].toarray() if sparse.issparse(x) else x[group]).astype(np.float64)
        rows -= rows.mean(axis=0)
        scatter += rows.T @ rows
    freedom = max(1, sum(group.sum() - 1 for group in groups))
    variances, axes = np.linalg.eigh(scatter / freedom)
    real = variances > 1e-10 * variances[-1]
    if not real.any():
        return LinearScore(np.zeros((1, x.shape[1])))
    return LinearScore(np.ascontiguousarray((axes[:, real] / np.sqrt(variances[real])).T))
