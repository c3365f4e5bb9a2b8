"""How much imbalance randomisation would leave, so that a warning need not be about chance."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from nsm.defaults import ramp
from nsm.diagnostics.moments import Group, Matrix, arms, as_matrix, moments, signed_shares
from nsm.diagnostics.overlap import effective_sample_size

FALSE_ALARM_RATE = 0.05


def imbalance_z(x: Matrix, treated: ArrayLike, weights: ArrayLike | None) -> np.ndarray:
    """Each column's difference in weighted means, over its SD under randomisation: (D,).

    With signed shares ``s``, that variance is ``sum(s**2) * var(x)``. A rare value on a heavy row
    breaks the normal approximation, so ``sum(s**2 * (x - mean)**2)`` is used where it is larger.
    A value that m rows have then cannot pass ``sqrt(m)``.
    """
    x = as_matrix(x)
    groups = arms(treated, weights, x.shape[0])
    signed = signed_shares(groups, x.shape[0])
    rows = np.flatnonzero(signed)
    size = float(signed @ signed)
    first, second = (moments(x, group) for group in groups)
    centre = (first.mean + second.mean) / 2

    def mean_square(shares: np.ndarray) -> np.ndarray:
        found = moments(x, Group(rows, shares))
        return found.variance * (1 - shares @ shares) + (found.mean - centre) ** 2

    spread = np.maximum(
        mean_square(np.abs(signed[rows]) / 2), mean_square(signed[rows] ** 2 / size)
    )
    return np.abs(first.mean - second.mean) / np.sqrt(size * spread).clip(1e-300)


def beyond_chance(
    x: Matrix,
    treated: ArrayLike,
    weights: ArrayLike | None,
    *,
    rate: float = FALSE_ALARM_RATE,
) -> np.ndarray:
    """Mark the columns, (D,), so that a randomised study has any marked at most at ``rate``.

    In tiny groups chance would excuse SMDs of 0.6 and more. So the critical value falls to 0 as the
    smaller effective size goes from 60 to 20.
    """
    z = imbalance_z(x, treated, weights)
    groups = arms(treated, weights, np.size(treated))
    size = min(effective_sample_size(group.shares) for group in groups)
    critical = -ndtri(rate / 2 / max(int(np.count_nonzero(z)), 1))  # Bonferroni
    return z > critical * ramp(size, 20, 60)
