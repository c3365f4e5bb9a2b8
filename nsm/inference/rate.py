"""A count with exposure time: the ratio of the groups' events per unit of time."""

import math

import numpy as np

from nsm.inference.comparison import Comparison
from nsm.inference.crossfit import OutcomeFit
from nsm.inference.effects import Estimator, Interval
from nsm.inference.outcome import Outcome

_FEW_EVENTS = 10


def is_count(y: np.ndarray) -> bool:
    return not ((y < 0).any() or (y % 1 > 0).any())


class Rate(Outcome):
    quantity = "the count of "

    def applies(self) -> bool:
        return self.cohort.exposure is not None and is_count(self.y)

    def scales(
        self, estimator: Estimator, comparison: Comparison, level: float
    ) -> dict[str, Interval]:
        time = self.estimator_of(np.asarray(self.cohort.exposure))
        counts, times = estimator.means(comparison), time.means(comparison)
        if min(*counts, *times) <= 0:
            return {}
        rate_of = {True: counts[0] / times[0], False: counts[1] / times[1]}
        # The ratio's error is that of the counts less what the rates predict for the times.
        rates, fits = np.where(self.cohort.treatment, rate_of[True], rate_of[False]), {}
        for group, fit in estimator.fits.items():
            other, blank = time.fits[group], OutcomeFit.constant(len(rates))
            by_fold = fit.by_fold
            if by_fold.shape == other.by_fold.shape:
                by_fold = by_fold - rate_of[group] * other.by_fold
            prediction = fit.prediction - rate_of[group] * other.prediction
            fits[group] = OutcomeFit(prediction, blank.variants, blank.shares, by_fold)
        residuals = estimator.residuals - rates * time.residuals
        excess = Estimator(self.y - rates * time.y, fits, residuals, estimator.variance)
        log_ratio = math.log(rate_of[True] / rate_of[False])
        slopes = (1 / counts[0], -1 / counts[1])
        return {"rate_ratio": excess.delta_method(comparison, log_ratio, slopes, level).exp()}

    def doubts(self, weights: np.ndarray, scales: dict[str, Interval]) -> list[str]:
        if "rate_ratio" not in scales:
            return ["There is no rate ratio, as one group's estimated rate is not above 0."]
        groups = self.cohort.treatment, ~self.cohort.treatment
        if any(self.is_scarce(np.flatnonzero(group & (weights > 0))) for group in groups):
            return ["One matched group has few events, so the interval may be too narrow."]
        return []

    def is_scarce(self, rows: np.ndarray) -> bool:
        return bool(np.count_nonzero(self.y[rows]) < _FEW_EVENTS)

    def risk_ratios(
        self, difference: Interval, scales: dict[str, Interval], weights: np.ndarray
    ) -> list[float]:
        ratio = scales.get("rate_ratio")
        return [ratio.estimate, ratio.low, ratio.high] if ratio else [math.nan] * 3
