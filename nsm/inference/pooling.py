"""Rubin's rules, for estimates from several imputations of the same data."""

import math
from collections.abc import Sequence

import numpy as np

from nsm.inference.effects import Interval, interval


def rubin(
    estimates: Sequence[float], errors: Sequence[float], level: float, freedom: float = math.inf
) -> Interval:
    """``freedom`` is that of one complete data set, as in Barnard and Rubin (1999)."""
    count = len(estimates)
    between = (1 + 1 / count) * float(np.var(estimates, ddof=1))
    total = float(np.mean(np.square(errors))) + between
    missing_share = max(between / total, 1e-4) if total > 0 else 1e-4
    pooled = (count - 1) / missing_share**2
    if math.isfinite(freedom):
        observed = (freedom + 1) / (freedom + 3) * freedom * (1 - missing_share)
        pooled = pooled * observed / (pooled + observed)
    return interval(float(np.mean(estimates)), total, max(pooled, 1.0), level)
