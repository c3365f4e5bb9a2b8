"""A weighted Cox model on treatment alone, with Efron's handling of ties."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

_MAX_LOG_RATIO = 20.0


class CoxFit(NamedTuple):
    """Each ``parts`` (n,) is a row's weighted part in an error.

    Attributes:
        trend: The score for a log hazard ratio that changes with the share of events so far.
    """

    log_ratio: float
    parts: np.ndarray
    trend: float
    trend_parts: np.ndarray


def fit_cox(
    time: np.ndarray, event: np.ndarray, treated: np.ndarray, weight: np.ndarray
) -> CoxFit | None:
    """All are (n,), and ``weight`` is above 0. None if the hazard ratio is 0 or infinite."""
    slot = np.unique(time, return_inverse=True)[1]
    n_times, groups = slot.max() + 1, np.array([~treated, treated])
    at_risk = np.array([np.cumsum(np.bincount(slot, weight * g)[::-1])[::-1] for g in groups])
    dying = np.array([np.bincount(slot, weight * (g & event)) for g in groups])
    # Efron: the k-th of d tied events sees the risk set less k / d of those tied.
    tied = np.bincount(slot[event], minlength=n_times)
    step = np.repeat(np.arange(n_times), tied)
    gone = (np.arange(len(step)) - (np.cumsum(tied) - tied)[step]) / tied[step]
    present = (at_risk[:, step] - gone * dying[:, step]).clip(0)
    mass = dying.sum(axis=0)[step] / tied[step]

    def expected(log_ratio: float) -> np.ndarray:
        """At each event, the chance that it falls on a treated row."""
        hazard = np.exp(log_ratio) * present[1]
        return hazard / (hazard + present[0])

    def score(log_ratio: float) -> float:
        return float(dying[1].sum() - mass @ expected(log_ratio))

    if not score(-_MAX_LOG_RATIO) > 1e-6 > -1e-6 > score(_MAX_LOG_RATIO):
        return None
    log_ratio = brentq(score, -_MAX_LOG_RATIO, _MAX_LOG_RATIO, xtol=1e-12)
    share, ratios = expected(log_ratio), np.exp([0, log_ratio])
    baseline, information = mass / (ratios @ present), mass * share * (1 - share)

    def score_parts(factor: np.ndarray) -> np.ndarray:
        """Of the score in which each time has this ``factor`` (t,)."""
        mean_share, parts = np.bincount(step, share, n_times) / tied.clip(1), np.zeros(len(slot))
        for value, rows in enumerate(groups):
            increments = factor[step] * ratios[value] * baseline * (value - share)
            exposed = np.cumsum(np.bincount(step, increments, n_times))
            own = factor * (value - mean_share) + np.bincount(step, increments * gone, n_times)
            parts[rows] = event[rows] * own[slot[rows]] - exposed[slot[rows]]
        return weight * parts

    # Time is measured by the Kaplan-Meier curve of both groups, as in Grambsch and Therneau (1994).
    elapsed = 1 - np.r_[1, np.cumprod(1 - dying.sum(axis=0) / at_risk.sum(axis=0))[:-1]]
    trend_parts = score_parts(elapsed - np.average(elapsed[step], weights=information))
    parts = score_parts(np.ones(n_times)) / information.sum()
    return CoxFit(float(log_ratio), parts, float(trend_parts.sum()), trend_parts)
