"""The leading principal components, and a propensity fitted to them."""

import numpy as np
from scipy import sparse

from nsm.data.cohort import Cohort
from nsm.scores.linear import LinearScore, LinearScorer
from nsm.scores.logistic import fit_logistic
from nsm.types import Matrix

_COMPONENTS = 5  # as in the paper


class PCA(LinearScorer):
    description = "the covariates' leading principal components"
    has_bounds = True

    def fit_map(self, x: Matrix, cohort: Cohort, seed: int) -> LinearScore:
        axes, centre = _principal_axes(x, seed)
        return LinearScore(axes, -axes @ centre)


class PCALogistic(LinearScorer):
    description = "the logit of a propensity fitted to the leading principal components"
    is_logit = has_bounds = True

    def fit_map(self, x: Matrix, cohort: Cohort, seed: int) -> LinearScore:
        axes, centre = _principal_axes(x, seed)
        logistic = fit_logistic(
            LinearScore(axes, -axes @ centre)(x), cohort.treatment, cohort.sample_weight
        )
        on_components = np.asarray(logistic.weights)
        return LinearScore(on_components @ axes, logistic.bias - on_components @ axes @ centre)


def _principal_axes(x: Matrix, seed: int) -> tuple[np.ndarray, np.ndarray]:
    from sklearn import decomposition

    count = min(_COMPONENTS, min(x.shape) - sparse.issparse(x))
    with np.errstate(invalid="ignore"):
        pca = decomposition.PCA(count, random_state=seed).fit(x.astype(np.float64, copy=False))
    return np.ascontiguousarray(pca.components_), np.ravel(pca.mean_)
