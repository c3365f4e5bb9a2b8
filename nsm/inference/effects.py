"""The effect estimate from a comparison, with or without a bias correction."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from nsm.inference.comparison import Comparison
from nsm.inference.crossfit import OutcomeFit
from nsm.inference.variance import Variance, matching_variance


class Interval(NamedTuple):
    """An estimate with its standard error and confidence interval."""

    estimate: float
    se: float
    low: float
    high: float


def interval(estimate: float, variance: Variance, level: float) -> Interval:
    se = math.sqrt(variance.value)
    margin = se * float(stats.t.ppf((1 + level) / 2, variance.degrees_of_freedom))
    return Interval(float(estimate), se, float(estimate - margin), float(estimate + margin))


@dataclass(frozen=True)
class Estimator:
    """Everything about one outcome that an estimate for any subset of the focal units needs.

    Attributes:
        y: (n,) outcomes.
        fits: The outcome model of the controls (key False) and of the treated (True), where one
            is needed. Empty for the plain matched difference.
        noise: (n,) each reused row's outcome variance.
        modelled_effect: (n,) the part of each unit's effect that its covariates predict. Leaving
            it out of the variance gives the interval for these units, not for their population.
    """

    y: np.ndarray
    fits: Mapping[bool, OutcomeFit]
    noise: np.ndarray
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
        value, freedom = matching_variance(comparison, unexplained, self.noise)
        value += sum(self._model_variance(comparison, group) for group in self.fits)
        return interval(effects.mean(), Variance(value, freedom), level)

    def risk_ratio(self, comparison: Comparison, level: float) -> Interval | None:
        """For a 0/1 outcome, by the delta method; ``se`` is that of the logarithm."""
        outcomes = self.potential_outcomes(comparison)
        risk = {True: outcomes[0].mean(), False: outcomes[1].mean()}
        if min(risk.values()) <= 0:
            return None
        value, freedom = matching_variance(
            comparison,
            outcomes[0] / risk[True] - outcomes[1] / risk[False],
            self.noise / np.where(comparison.treated, risk[True], risk[False]) ** 2,
        )
        value += sum(self._model_variance(comparison, g) / risk[g] ** 2 for g in self.fits)
        log = interval(math.log(risk[True] / risk[False]), Variance(value, freedom), level)
        with np.errstate(over="ignore"):
            ratio, low, high = np.exp([log.estimate, log.low, log.high]).tolist()
        return Interval(ratio, log.se, low, high)

    def _model_variance(self, comparison: Comparison, group: bool) -> float:
        """The correction's own uncertainty, which matters when matching leaves it much to do."""
        fit, imputed = self.fits[group], comparison.treated[comparison.focal] != group

        def corrections(predictions: np.ndarray) -> np.ndarray:
            gaps = predictions[comparison.focal] - comparison.matched_mean(predictions)
            return gaps[imputed].sum(axis=0) / len(imputed)

        folds, variance = fit.by_fold.shape[1], 0.0
        if folds:
            variance += (folds - 1) * corrections(fit.by_fold).var()  # the jackknife
        if fit.variants.shape[1] > 1:
            variance += corrections(fit.variants).var()
        return float(variance)
