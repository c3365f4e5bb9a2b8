"""A numeric outcome, which every other kind extends."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from nsm.data.cohort import Cohort
from nsm.inference.comparison import Comparison
from nsm.inference.effects import Estimator, Interval
from nsm.inference.sensitivity import approximate_risk_ratio


class Outcome:
    """A kind of outcome. A study uses the last registered one that ``applies``.

    Every kind gets the difference in means. ``y`` is (n,), in the cohort's order.
    """

    #: Words before the outcome's name in "treatment changes 'y' by ...".
    quantity: ClassVar[str] = ""

    def __init__(
        self, y: np.ndarray, cohort: Cohort, estimator_of: Callable[[np.ndarray], Estimator]
    ) -> None:
        """``estimator_of`` treats another column, such as exposure time, as it does the outcome."""
        self.y, self.cohort, self.estimator_of = y, cohort, estimator_of

    def applies(self) -> bool:
        return True

    def scales(
        self, estimator: Estimator, comparison: Comparison, level: float
    ) -> dict[str, Interval]:
        """The effect on other scales than the difference, by names such as ``risk_ratio``."""
        return {}

    def doubts(self, weights: np.ndarray, scales: dict[str, Interval]) -> list[str]:
        """Reasons to doubt the estimates, given the match's ``weights`` (n,)."""
        return []

    def is_scarce(self, rows: np.ndarray) -> bool:
        """Whether these rows say too little about the outcome for a sound interval."""
        return False

    def risk_ratios(
        self, difference: Interval, scales: dict[str, Interval], weights: np.ndarray
    ) -> list[float]:
        """For the E-value: the estimate and its interval's ends, as risk ratios."""
        groups = self.cohort.treatment, ~self.cohort.treatment
        sd = np.sqrt(np.mean([np.cov(self.y[g], aweights=weights[g], ddof=0) for g in groups]))
        ends = difference.estimate, difference.low, difference.high
        return [approximate_risk_ratio(end, float(sd)) for end in ends]
