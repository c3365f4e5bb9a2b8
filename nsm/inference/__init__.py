"""Estimates and their uncertainty: a class for each kind of outcome and of variance."""

from nsm.inference.comparison import Comparison
from nsm.inference.effects import Estimator, Interval
from nsm.inference.outcome import Outcome
from nsm.inference.variance import Variance

__all__ = ["Comparison", "Estimator", "Interval", "Outcome", "Variance"]
