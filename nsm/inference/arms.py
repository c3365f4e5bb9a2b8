"""An arm's mean outcome in a population, with each row's part in its error."""

from typing import NamedTuple

import numpy as np

from nsm.inference.comparison import Comparison
from nsm.inference.effects import Estimator
from nsm.inference.model_variance import model_variance


class ArmMean(NamedTuple):
    """``parts`` has one entry a row, and ``variance`` is the outcome model's own."""

    value: float
    parts: np.ndarray
    variance: float = 0.0


def arm_weights(comparison: Comparison, target: np.ndarray) -> np.ndarray:
    """Weights (n,) under which the treated stand for the population that ``target`` (n,) weighs.

    The ``comparison`` gives treated matches to the rest of that population.
    """
    lent = comparison.usage()[0] * target[comparison.focal].mean()
    return (lent + target * comparison.treated) / target.sum()


def arm_mean(estimator: Estimator, comparison: Comparison, target: np.ndarray) -> ArmMean:
    """The mean outcome with treatment: seen for the treated, and imputed for the rest."""
    focal, shares = comparison.focal, target / target.sum()
    imputed, own = estimator.potential_outcomes(comparison)[0], shares * comparison.treated
    y, share = np.where(comparison.treated, estimator.y, 0), shares[focal].sum()
    value = float(share * comparison.mean(imputed) + own @ y)
    parts = share * comparison.influence(imputed, estimator.residuals if estimator.fits else y)
    parts += own * (y - value)
    parts[focal] += shares[focal] * (comparison.mean(imputed) - value)
    sampling = float(parts @ parts)
    fits = estimator.fits.items()
    return ArmMean(
        value, parts, sum(model_variance(comparison, g, fit, sampling, share) for g, fit in fits)
    )
