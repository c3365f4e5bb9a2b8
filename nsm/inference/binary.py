"""A 0/1 outcome: the risk difference and ratio, the odds ratio and the number needed to treat."""

import math

import numpy as np

from nsm.diagnostics import effective_sample_size
from nsm.errors import counted
from nsm.inference.comparison import Comparison
from nsm.inference.effects import Estimator, Interval
from nsm.inference.outcome import Outcome

_FEW_EVENTS = 10


def number_needed(difference: Interval) -> Interval:
    """For one more event, or one fewer. Where the risk difference may be 0, it has no upper end."""
    sign = math.copysign(1, difference.estimate)
    nearest, farthest = sorted((sign * difference.low, sign * difference.high))
    value, low, high = (
        1 / size if size > 0 else math.inf for size in (abs(difference.estimate), farthest, nearest)
    )
    return Interval(value, math.nan, low, high)


class Binary(Outcome):
    quantity = "the risk of "

    def applies(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())

    def scales(
        self, estimator: Estimator, comparison: Comparison, level: float
    ) -> dict[str, Interval]:
        treated, control = estimator.means(comparison)
        if min(treated, control) <= 0:
            return {}
        log_ratio, slopes = math.log(treated / control), (1 / treated, -1 / control)
        found = {"risk_ratio": estimator.delta_method(comparison, log_ratio, slopes, level).exp()}
        if max(treated, control) < 1:
            log_odds = log_ratio - math.log((1 - treated) / (1 - control))
            slopes = (1 / (treated * (1 - treated)), -1 / (control * (1 - control)))
            found["odds_ratio"] = estimator.delta_method(comparison, log_odds, slopes, level).exp()
        return found | {
            "number_needed_to_treat": number_needed(estimator.difference(comparison, level))
        }

    def doubts(self, weights: np.ndarray, scales: dict[str, Interval]) -> list[str]:
        fewest = min(
            round(effective_sample_size(weights[(self.cohort.treatment == g) & (self.y == value)]))
            for g in (False, True)
            for value in (0, 1)
        )
        doubts = []
        if fewest < _FEW_EVENTS:
            doubts.append(
                f"One matched group has in effect only {counted(fewest, 'unit')} with the "
                "rarer outcome, so the interval may be too narrow."
            )
        if "risk_ratio" not in scales:
            doubts.append("There is no risk ratio, as one group's estimated risk is not above 0.")
        return doubts

    def is_scarce(self, rows: np.ndarray) -> bool:
        return min(self.y[rows].sum(), (1 - self.y[rows]).sum()) < 2 * _FEW_EVENTS

    def risk_ratios(
        self, difference: Interval, scales: dict[str, Interval], weights: np.ndarray
    ) -> list[float]:
        ratio = scales.get("risk_ratio")
        return [ratio.estimate, ratio.low, ratio.high] if ratio else [math.nan] * 3
