"""Entropy balancing (Hainmueller, 2012): the most even weights that make the means equal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import logsumexp

from nsm.diagnostics.balance import smd_scale
from nsm.diagnostics.moments import row_chunks, take_rows
from nsm.errors import NsmError
from nsm.matching.base import Matcher, Units
from nsm.matching.inverse_propensity import weighted
from nsm.matching.matches import Matches
from nsm.matching.pairing import FOCAL_GROUPS
from nsm.types import Matrix, dense, is_csr

_STEPS = 100
_AIM, _TOLERANCE = 1e-12, 1e-8  # as shares of a column's range
_MAX_COLUMNS_TO_FACTOR = 500


class EntropyBalancing(Matcher):
    accepts = ("tolerance", "sample_weight")
    uses_distances = False

    def describe(self, score: str) -> str:
        if self.options.tolerance:
            return f"entropy balancing, with no SMD above {self.options.tolerance:g}"
        return "entropy balancing, which makes the covariates' means equal"

    def match(self, units: Units) -> Matches:
        (x, names), treated = units.to_balance(), units.treated
        base = units.eligible * (1.0 if units.sample_weight is None else units.sample_weight)
        if not (base[treated].any() and base[~treated].any()):
            return Matches.from_weights(0 * base, treated)
        groups, allowed = FOCAL_GROUPS[self.options.estimand], np.zeros(x.shape[1])
        if self.options.tolerance:
            scale = smd_scale(x, treated, self.options.estimand, units.sample_weight)
            allowed = scale * self.options.tolerance * (1 - 1e-4) / len(groups)
        focal, tilt = base * np.isin(treated, groups), np.ones(len(treated))
        goal = _Goal(focal @ x / focal.sum(), allowed, names)
        for group in groups:
            rows = np.flatnonzero((treated != group) & (base > 0))
            own = take_rows(x, rows)
            tilt[rows] = (
                _balance(own, base[rows], goal, "controls" if group else "treated") / base[rows]
            )
        return weighted(tilt, units)


class _Goal(NamedTuple):
    """Each column's ``mean``, (D,), and how far from it the weighted one is ``allowed`` to be."""

    mean: np.ndarray
    allowed: np.ndarray
    names: Sequence[str]


def _ranges(x: Matrix, goal: _Goal, whose: str) -> np.ndarray:
    low, high = (np.ravel(dense(end)) for end in (x.min(axis=0), x.max(axis=0)))
    slack = goal.allowed + 1e-10 * np.maximum(np.abs(low), np.abs(high))
    for j in np.flatnonzero((goal.mean < low - slack) | (goal.mean > high + slack)).tolist():
        raise NsmError(
            f"No weights can balance '{goal.names[j]}': its mean should be {goal.mean[j]:.4g}, but "
            f"among the {whose} it runs from {low[j]:.4g} to {high[j]:.4g}. Group its rare values, "
            "allow a small SMD with a tolerance such as 0.05, or use method='overlap'."
        )
    return high - low


def _balance(x: Matrix, base: np.ndarray, goal: _Goal, whose: str) -> np.ndarray:
    """Newton's method on the dual: weights (n,) of the form ``base * exp(x @ slopes)``.

    A penalty on the slopes, whose gradient is below the allowed gap, lets a mean stop short.
    ``x`` (n, D) is changed.
    """
    ranges = _ranges(x, goal, whose)
    scale = np.divide(1, ranges, out=np.zeros(len(ranges)), where=ranges > 0)
    target, allowed = goal.mean * scale * is_csr(x), goal.allowed * scale
    if is_csr(x):
        x = x.multiply(scale).tocsr()
    else:
        x -= goal.mean
        x *= scale

    def dual(exponent: np.ndarray, slopes: np.ndarray) -> float:
        return float(logsumexp(exponent) - slopes @ target + allowed @ np.hypot(slopes, 1))

    slopes, exponent = np.zeros(len(target)), np.log(base / base.sum())
    for _ in range(_STEPS):
        weights, length = np.exp(exponent - logsumexp(exponent)), np.hypot(slopes, 1)
        mean, now = weights @ x, dual(exponent, slopes)
        gradient = mean - target + allowed * slopes / length
        # Where balance can be reached, the dual is at least the log of the least base weight.
        if np.abs(gradient).max() < _AIM or now < np.log(base.min() / base.sum()) - 1:
            break
        # The damping lets columns be dependent.
        ridge = allowed / length**3 + 1e-14 + 1e-4 * np.abs(gradient).max()
        step = -_solve(x, weights, mean, ridge, gradient)
        change = x @ step
        for size in 0.5 ** np.arange(30):
            if dual(exponent + size * change, slopes + size * step) <= now + 1e-13:
                break
        slopes, exponent = slopes + size * step, exponent + size * change
    if (np.abs(mean - target) > allowed + _TOLERANCE).any():
        raise NsmError(
            f"No weights on the {whose} balance all {len(goal.names):,} covariates at once; "
            f"'{goal.names[int(np.abs(slopes).argmax())]}' is the hardest. Allow a small SMD with "
            "a tolerance such as 0.05, use fewer covariates, or use method='overlap'."
        )
    return weights


def _solve(
    x: Matrix, weights: np.ndarray, mean: np.ndarray, ridge: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The inverse of the weighted covariance plus a ``ridge`` (D,), times the ``gradient``."""
    if x.shape[1] > _MAX_COLUMNS_TO_FACTOR:

        def times(v: np.ndarray) -> np.ndarray:
            return (weights * (x @ v)) @ x - mean * (mean @ v) + ridge * v

        return cg(LinearOperator((len(mean),) * 2, times), gradient, rtol=1e-3, maxiter=200)[0]
    roots, covariance = np.sqrt(weights)[:, None], np.diag(ridge) - np.outer(mean, mean)
    for rows in [slice(None)] if is_csr(x) else row_chunks(*x.shape):
        rooted = x.multiply(roots).tocsr() if is_csr(x) else x[rows] * roots[rows]
        covariance = covariance + rooted.T @ rooted
    return np.linalg.solve(covariance, gradient)
