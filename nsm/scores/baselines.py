"""The classical scores. Each is an affine map, fitted on some rows and applicable to any."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nsm.errors import NsmError
from nsm.threads import for_blocks

PROPENSITY_BASELINES = ("logistic", "pca_logistic")
_COMPONENTS = 5
_MAX_MAHALANOBIS_COLUMNS = 5000
_ROWS_FOR_A_START = 50_000
_CELLS_WORTH_FLOAT32 = 2_000_000


@dataclass(frozen=True)
class LinearScore:
    """``x @ weights.T + bias``, with ``weights`` (d, D); or ``x`` itself if there are none."""

    weights: np.ndarray | None = None
    bias: np.ndarray | float = 0.0

    def __call__(self, x: Any) -> Any:
        """(n, D), dense or CSR -> (n, d), float64."""
        if self.weights is None:
            return x.astype(np.float64)
        if sparse.issparse(x):
            return x @ self.weights.T + self.bias
        # einsum gives equal rows equal scores to the last bit; BLAS does not, and ties matter.
        weights, scores = self.weights, np.empty((len(x), len(self.weights)))

        def project(rows: slice) -> None:
            scores[rows] = np.einsum(
                "ij,kj->ik", np.ascontiguousarray(x[rows], np.float64), weights
            )

        for_blocks(project, *x.shape)
        return scores + self.bias


def fit_baseline(name: str, x: Any, treated: np.ndarray, *, seed: int = 0) -> LinearScore:
    """``x`` is (n, D), prepared, dense or CSR. The two logistic scores give the logit."""
    if name == "euclidean":
        return LinearScore()
    if name == "random":  # every unit ties with every other, and ties are broken by a draw
        return LinearScore(np.zeros((1, x.shape[1])))
    if name == "logistic":
        return fit_logistic(x, treated)
    if name.startswith("mahalanobis"):
        return _fit_whitening(x, [~treated] if name.endswith("controls") else [~treated, treated])
    axes, centre = _principal_axes(x, seed)
    components = LinearScore(axes, -axes @ centre)
    if name == "pca":
        return components
    logistic = fit_logistic(components(x), treated)
    on_components = np.asarray(logistic.weights)
    return LinearScore(on_components @ axes, logistic.bias - on_components @ axes @ centre)


def fit_logistic(x: Any, treated: np.ndarray, *, inverse_penalty: float = 1e6) -> LinearScore:
    """Logistic regression on standardised columns, by default practically unpenalised."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import StandardScaler

    large = x.size > _CELLS_WORTH_FLOAT32 and not sparse.issparse(x)
    # A large table is already scaled well enough to converge, and a copy would cost more.
    scaler = StandardScaler(with_mean=not sparse.issparse(x))
    inputs = x if large else scaler.fit_transform(x.astype(np.float64))
    model = LogisticRegression(C=inverse_penalty, max_iter=1000, tol=1e-4 if large else 1e-6)
    with warnings.catch_warnings():
        # Only separated groups fail to converge, and the overlap check reports those.
        warnings.simplefilter("ignore", ConvergenceWarning)
        few = slice(None, None, 1 + len(treated) // _ROWS_FOR_A_START)
        if large and few.step > 4 and 0 < treated[few].mean() < 1:
            model.set_params(warm_start=True).fit(inputs[few], treated[few])
        model.fit(inputs, treated)
    weights = model.coef_.astype(np.float64) / (1 if large else scaler.scale_)
    shift = weights @ scaler.mean_ if scaler.with_mean and not large else 0
    return LinearScore(weights, model.intercept_.astype(np.float64) - shift)


def _principal_axes(x: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    from sklearn.decomposition import PCA

    count = min(_COMPONENTS, min(x.shape) - sparse.issparse(x))
    with np.errstate(invalid="ignore"):
        pca = PCA(count, random_state=seed).fit(x.astype(np.float64, copy=False))
    return np.ascontiguousarray(pca.components_), np.ravel(pca.mean_)


def _fit_whitening(x: Any, groups: list[np.ndarray]) -> LinearScore:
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
