"""The effect estimate from a comparison, with or without a bias correction."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from nsm.inference.comparison import Comparison
from nsm.inference.crossfit import OutcomeFit
from nsm.inference.model_variance import model_variance
from nsm.inference.variance import Variance


class Interval(NamedTuple):
    """An estimate with its standard error and confidence interval."""

    estimate: float
    se: float
    low: float
    high: float

    def exp(self) -> "Interval":
        """From a logarithm's to a ratio's. ``se`` stays that of the logarithm."""
        with np.errstate(over="ignore"):
            ratio, low, high = np.exp([self.estimate, self.low, self.high]).tolist()
        return Interval(ratio, self.se, low, high)


def interval(estimate: float, variance: float, freedom: float, level: float) -> Interval:
    se = math.sqrt(variance)
    margin = se * float(stats.t.ppf((1 + level) / 2, freedom))
    return Interval(float(estimate), se, float(estimate - margin), float(estimate + margin))


@dataclass(frozen=True)
class Estimator:
    """Everything about one outcome that an estimate for any subset of the focal units needs.

    Attributes:
        y: (n,) outcomes.
        fits: The outcome model of the controls (key False) and of the treated (True), where one
            is needed. Empty for the plain matched difference.
        residuals: (n,) the noise in each reused row's outcome.
        modelled_effect: (n,) the part of each unit's effect that its covariates predict. Leaving
            it out of the variance gives the interval for these units, not for their population.
    """

    y: np.ndarray
    fits: Mapping[bool, OutcomeFit]
    residuals: np.ndarray
    variance: Variance
    modelled_effect: np.ndarray | None = None

    def potential_outcomes(self, comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
        """Each focal unit's outcome with treatment and without, (m,): one seen, one imputed."""
        focal = comparison.focal
        is_treated, imputed = comparison.treated[focal], comparison.matched_mean(self.y)
        for group, fit in self.fits.items():
            correction = fit.prediction[focal] - comparison.matched_mean(fit.prediction)
            imputed += np.where(is_treated != group, correction, 0)
        seen = self.y[focal]
        return np.where(is_treated, seen, imputed), np.where(is_treated, imputed, seen)

    def unit_effects(self, comparison: Comparison) -> np.ndarray:
        with_treatment, without = self.potential_outcomes(comparison)
        return with_treatment - without

    def difference(self, comparison: Comparison, level: float) -> Interval:
        effects = unexplained = self.unit_effects(comparison)
        if self.modelled_effect is not None:
            remainder = effects - self.modelled_effect[comparison.focal]
            unexplained = min(effects, remainder, key=np.var)
        value, freedom = self.variance.of_mean(comparison, unexplained, self.residuals)
        value += sum(model_variance(comparison, g, fit, value) for g, fit in self.fits.items())
        return interval(float(comparison.mean(effects)), value, freedom, level)

    def means(self, comparison: Comparison) -> tuple[float, float]:
        """The focal units' mean outcome with treatment and without."""
        with_treatment, without = map(comparison.mean, self.potential_outcomes(comparison))
        return float(with_treatment), float(without)

    def delta_method(
        self, comparison: Comparison, value: float, slopes: tuple[float, float], level: float
    ) -> Interval:
        """The interval of a function of the two ``means``, from its value and its slopes there."""
        outcomes = self.potential_outcomes(comparison)
        variance, freedom = self.variance.of_mean(
            comparison,
            slopes[0] * outcomes[0] + slopes[1] * outcomes[1],
            self.residuals * np.where(comparison.treated, slopes[0], -slopes[1]),
        )
        variance += sum(
            model_variance(comparison, group, fit, variance, slopes[not group])
            for group, fit in self.fits.items()
        )
        return interval(value, variance, freedom, level)
