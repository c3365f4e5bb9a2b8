"""The logit of a logistic regression."""

import warnings

import numpy as np
from scipy import sparse

from nsm.data.cohort import Cohort
from nsm.scores.linear import LinearScore, LinearScorer
from nsm.types import Matrix

_ROWS_FOR_A_START = 50_000
_CELLS_WORTH_FLOAT32 = 2_000_000


class Logistic(LinearScorer):
    description = "the logit of a logistic regression's propensity"
    is_logit = has_bounds = True

    def fit_map(self, x: Matrix, cohort: Cohort, seed: int) -> LinearScore:
        return fit_logistic(x, cohort.treatment, cohort.sample_weight)


def fit_logistic(
    x: Matrix,
    treated: np.ndarray,
    sample_weight: np.ndarray | None = None,
    *,
    penalty: float = 1e-6,
) -> LinearScore:
    """Logistic regression on standardised columns, by default practically unpenalised."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import StandardScaler

    large = x.size > _CELLS_WORTH_FLOAT32 and not sparse.issparse(x)
    # A large table is already scaled well enough to converge, and a copy would cost more.
    scaler = StandardScaler(with_mean=not sparse.issparse(x))
    inputs = x if large else scaler.fit_transform(x.astype(np.float64))
    model = LogisticRegression(C=1 / max(penalty, 1e-6), max_iter=1000, tol=1e-4 if large else 1e-6)
    with warnings.catch_warnings():
        # Only separated groups fail to converge, and the overlap check reports those.
        warnings.simplefilter("ignore", ConvergenceWarning)
        few = slice(None, None, 1 + len(treated) // _ROWS_FOR_A_START)
        if large and few.step > 4 and 0 < treated[few].mean() < 1:
            model.set_params(warm_start=True).fit(inputs[few], treated[few])
        model.fit(inputs, treated, sample_weight)
    weights = model.coef_.astype(np.float64) / (1 if large else scaler.scale_)
    shift = weights @ scaler.mean_ if scaler.with_mean and not large else 0
    return LinearScore(weights, model.intercept_.astype(np.float64) - shift)
