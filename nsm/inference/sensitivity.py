"""How strong a hidden confounder would have to be to explain a result away."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, stats

GAMMAS = (1.0, 1.25, 1.5, 2.0, 3.0, 5.0)
_LOG_RISK_RATIO_PER_SD = 0.91  # VanderWeele and Ding (2017)
_MAX_GAMMA = 1000.0


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Sensitivity to a confounder that was not measured.

    Attributes:
        e_value: The risk ratio that it would need with both treatment and outcome to explain the
            estimate away. Approximate unless the outcome is binary.
        e_value_interval: The same for the end of the interval nearer to no effect.
        rosenbaum: By gamma, the odds by which it may tilt treatment within a pair, the lowest and
            highest one-sided p-value. None unless the match is made of disjoint pairs.
        critical_gamma: The gamma at which the highest p-value reaches 0.05.
    """

    e_value: float
    e_value_interval: float
    rosenbaum: pd.DataFrame | None
    critical_gamma: float | None


def e_value(risk_ratio: float) -> float:
    if not risk_ratio > 0:
        return math.nan
    ratio = max(risk_ratio, 1 / risk_ratio)
    return ratio + math.sqrt(ratio * (ratio - 1))


def e_values(risk_ratio: float, low: float, high: float) -> tuple[float, float]:
    """For the estimate and for its interval."""
    if low <= 1 <= high:
        return e_value(risk_ratio), 1.0
    return e_value(risk_ratio), e_value(low if low > 1 else high)


def approximate_risk_ratio(difference: float, sd: float) -> float:
    return math.exp(min(_LOG_RISK_RATIO_PER_SD * difference / sd, 300)) if sd else math.nan


def rosenbaum_bounds(
    differences: np.ndarray, gammas: Sequence[float]
) -> tuple[pd.DataFrame, float]:
    """Bounds for Wilcoxon's signed-rank test on pair differences, in the direction of their mean.

    Differences all of one size, as from a binary outcome, get McNemar's exact test.
    """
    differences = differences[differences != 0] * (1 if differences.sum() >= 0 else -1)
    ranks = stats.rankdata(np.abs(differences))
    statistic, squares = ranks[differences > 0].sum(), ranks @ ranks
    total, exact = ranks.sum(), len(np.unique(ranks)) <= 1

    def p_value(gamma: float) -> float:
        chance = gamma / (1 + gamma)
        if exact:
            return float(stats.binom.sf((differences > 0).sum() - 1, len(differences), chance))
        spread = math.sqrt(chance * (1 - chance) * squares)
        return float(stats.norm.sf((statistic - chance * total) / spread))

    table = pd.DataFrame(
        {"p_low": [p_value(1 / g) for g in gammas], "p_high": [p_value(g) for g in gammas]},
        index=pd.Index(gammas, name="gamma"),
    )
    if p_value(1) >= 0.05:
        return table, 1.0
    if p_value(_MAX_GAMMA) < 0.05:
        return table, _MAX_GAMMA
    return table, float(optimize.brentq(lambda gamma: p_value(gamma) - 0.05, 1, _MAX_GAMMA))
