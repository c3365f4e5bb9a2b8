"""A second propensity model, which sees clusters and curves spread over many columns."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

# Two random rows of the components are a squared distance of 2 apart. 0.25 to 0.6 did equally.
BANDWIDTH = 0.5
_PRIOR_VARIANCES = np.r_[0, np.geomspace(0.002, 4, 60)]
_JITTER = 1e-3
_CLUSTER_FOLDS = 4


@dataclass(frozen=True)
class KernelLogit:
    """A Gaussian process's posterior mean of the logit, less that of the share treated.

    The kernel is ``exp(-distance**2 / bandwidth)``, in Nystrom's approximation. The posterior is
    one Newton step from the share treated, and the prior's variance maximises the marginal
    likelihood, so the logit is flat where similar rows are not treated alike.

    Attributes:
        landmarks: (m, d) rows at which the kernel is evaluated.
        whitening: (m, m) from kernel values to features.
        coefficients: (m,) on the features.
        held_out: (n,) each training row's propensity, had that row been left out.
    """

    landmarks: np.ndarray
    whitening: np.ndarray
    coefficients: np.ndarray
    bandwidth: float
    held_out: np.ndarray

    @classmethod
    def fit(
        cls,
        z: np.ndarray,
        treated: np.ndarray,
        *,
        n_landmarks: int,
        bandwidth: float = BANDWIDTH,
        cluster: np.ndarray | None = None,
        seed: int = 0,
    ) -> "KernelLogit":
        """``z`` is (n, d) float32, with a total variance of 1. A ``cluster`` is left out whole."""
        landmarks = z[np.random.default_rng(seed).permutation(len(z))[:n_landmarks]]
        identity = np.eye(len(landmarks))
        precise = landmarks.astype(np.float64)
        gram = _kernel(precise, precise, bandwidth) + _JITTER * identity
        whitening = linalg.solve_triangular(linalg.cholesky(gram), identity).astype(np.float32)
        features = _features(z, landmarks, whitening, bandwidth)
        share = float(treated.mean())
        weight = share * (1 - share)
        information, axes = np.linalg.eigh(weight * (features.T @ features))
        information, features = information.clip(0), features @ axes
        gradient = (treated - share).astype(np.float32) @ features
        prior = _PRIOR_VARIANCES[:, None]
        if cluster is not None:
            by_prior = _by_cluster(features, treated - share, weight, cluster)
            best = np.square(by_prior - (treated - share)[:, None]).sum(axis=0).argmin()
            coefficients = axes @ (gradient * prior[best] / (1 + prior[best] * information))
            return cls(
                landmarks,
                whitening,
                coefficients,
                bandwidth,
                (share + by_prior[:, best]).clip(0, 1),
            )
        posterior = prior / (1 + prior * information)
        evidence = (gradient**2 * posterior - np.log1p(prior * information)).sum(axis=1)
        posterior = posterior[evidence.argmax()].astype(np.float32)
        fitted = share + weight * (features @ (gradient * posterior))
        leverage = weight * (np.square(features, out=features) @ posterior)
        held_out = ((fitted - leverage * treated) / (1 - leverage)).clip(0, 1)
        return cls(landmarks, whitening, axes @ (gradient * posterior), bandwidth, held_out)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """(n, d) -> (n,)."""
        return _features(z, self.landmarks, self.whitening, self.bandwidth) @ self.coefficients


def _by_cluster(
    features: np.ndarray, residual: np.ndarray, weight: float, cluster: np.ndarray
) -> np.ndarray:
    """Each row's ``residual`` as the other folds' clusters predict it, under each prior."""
    predicted, fold = np.zeros((len(residual), len(_PRIOR_VARIANCES))), cluster % _CLUSTER_FOLDS
    for own in (fold == number for number in np.unique(fold)):
        information, axes = np.linalg.eigh(weight * (features[~own].T @ features[~own]))
        posterior = _PRIOR_VARIANCES / (1 + _PRIOR_VARIANCES * information.clip(0)[:, None])
        gradient = residual[~own].astype(np.float32) @ features[~own] @ axes
        predicted[own] = weight * features[own] @ (axes @ (gradient[:, None] * posterior))
    return predicted


def _kernel(a: np.ndarray, b: np.ndarray, bandwidth: float) -> np.ndarray:
    exponent = a @ (b.T * (2 / bandwidth))
    exponent -= (a * a).sum(axis=1)[:, None] / bandwidth
    exponent -= (b * b).sum(axis=1) / bandwidth
    # The floor keeps products clear of subnormal numbers, which are slow.
    return np.exp(exponent.clip(-25, 0, out=exponent), out=exponent)


def _features(
    z: np.ndarray, landmarks: np.ndarray, whitening: np.ndarray, bandwidth: float
) -> np.ndarray:
    """Rows of length 1, as the exact kernel's are, so that outlying rows are not shrunk more."""
    features = _kernel(z, landmarks, bandwidth) @ whitening
    features /= np.sqrt(np.einsum("ij,ij->i", features, features)).clip(1e-20)[:, None]
    return features
