"""Entropy balancing (Hainmueller, 2012): the most even weights that make the means equal."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import logsumexp

from nsm.errors import NsmError
from nsm.matching.base import Matcher, Units
from nsm.matching.inverse_propensity import weighted
from nsm.matching.matches import Matches
from nsm.matching.pairing import FOCAL_GROUPS
from nsm.types import Matrix, is_csr

_STEPS = 100
_AIM, _TOLERANCE = 1e-12, 1e-8  # as shares of a column's range
_MAX_COLUMNS_TO_FACTOR = 500


class EntropyBalancing(Matcher):
    accepts = ("sample_weight",)
    uses_distances = False

    def describe(self, score: str) -> str:
        return "entropy balancing, which makes the covariates' means equal"

    def match(self, units: Units) -> Matches:
        (x, names), treated, groups = (
            units.to_balance(),
            units.treated,
            FOCAL_GROUPS[self.options.estimand],
        )
        base = units.eligible * (1.0 if units.sample_weight is None else units.sample_weight)
        if not (base[treated].any() and base[~treated].any()):
            return Matches.from_weights(0 * base, treated)
        focal, tilt = base * np.isin(treated, groups), np.ones(len(treated))
        for group in groups:
            rows, whose = (
                np.flatnonzero((treated != group) & (base > 0)),
                "controls" if group else "treated",
            )
            own = x[rows] if is_csr(x) or not x.flags.f_contiguous else x.T.take(rows, axis=1).T
            tilt[rows] = (
                _balance(own, base[rows], focal @ x / focal.sum(), names, whose) / base[rows]
            )
        return weighted(tilt, units)


def _balance(
    x: Matrix, base: np.ndarray, target: np.ndarray, names: Sequence[str], whose: str
) -> np.ndarray:
    """Newton's method on the dual: weights (n,) of the form ``base * exp(x @ slopes)``.

    ``x`` (n, D) is changed.
    """
    low, high = (
        np.ravel(end.toarray() if sparse.issparse(end) else end)
        for end in (x.min(axis=0), x.max(axis=0))
    )
    slack = 1e-10 * np.maximum(np.abs(low), np.abs(high))
    for j in np.flatnonzero((target < low - slack) | (target > high + slack)).tolist():
        raise NsmError(
            f"No weights can balance '{names[j]}': its mean should be {target[j]:.4g}, but among "
            f"the {whose} it runs from {low[j]:.4g} to {high[j]:.4g}. Group its rare values, leave "
            "out the units that have no counterpart, or use method='overlap'."
        )
    scale = np.where(high > low, 1 / np.where(high > low, high - low, 1), 0)
    if is_csr(x):
        x, target = x.multiply(scale).tocsr(), target * scale
    else:
        x -= target
        x *= scale
        target = 0 * target

    def dual(exponent: np.ndarray, slopes: np.ndarray) -> float:
        return float(logsumexp(exponent) - slopes @ target)

    slopes, exponent = np.zeros(len(target)), np.log(base / base.sum())
    for _ in range(_STEPS):
        weights = np.exp(exponent - logsumexp(exponent))
        gap, now = weights @ x - target, dual(exponent, slopes)
        # Where balance can be reached, the dual is at least the log of the least base weight.
        if np.abs(gap).max() < _AIM or now < np.log(base.min() / base.sum()) - 1:
            break
        step = -_solve(x, weights, gap + target, gap)
        change = x @ step
        for size in 0.5 ** np.arange(30):
            if dual(exponent + size * change, slopes + size * step) <= now + 1e-13:
                break
        slopes, exponent = slopes + size * step, exponent + size * change
    if np.abs(gap).max() > _TOLERANCE:
        raise NsmError(
            f"No weights on the {whose} balance all {len(names):,} covariates at once; "
            f"'{names[int(np.abs(slopes).argmax())]}' is the hardest. Use fewer covariates, "
            "trim=True, or method='overlap' or 'cardinality', which need no exact balance."
        )
    return weights


def _solve(x: Matrix, weights: np.ndarray, mean: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """The weighted covariance's inverse times ``gap``, damped in case columns are dependent."""
    damping = 1e-14 + 1e-4 * np.abs(gap).max()
    if x.shape[1] > _MAX_COLUMNS_TO_FACTOR:

        def times(v: np.ndarray) -> np.ndarray:
            return (weights * (x @ v)) @ x - mean * (mean @ v) + damping * v

        return cg(LinearOperator((len(gap),) * 2, times), gap, rtol=1e-3, maxiter=200)[0]
    rooted = (
        x.multiply(np.sqrt(weights)[:, None]).tocsr()
        if is_csr(x)
        else x * np.sqrt(weights)[:, None]
    )
    covariance = rooted.T @ rooted - np.outer(mean, mean)
    return np.linalg.solve(covariance + damping * np.eye(len(gap)), gap)
