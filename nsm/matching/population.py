"""Weights for pairs and sets, such that a survey's matched sample stands for its population."""

from dataclasses import replace

import numpy as np

from nsm.matching.base import Units
from nsm.matching.matches import Matches, scale_weights
from nsm.matching.pairing import FOCAL_GROUPS
from nsm.neighbors import nearest

_NEIGHBOURS = 20


def with_sample_weights(matches: Matches, units: Units, estimand: str) -> Matches:
    """A focal unit keeps its sample weight and passes it on to its matches.

    A match also counts in proportion to its own sample weight, among the rows like it. Without
    that, it would stand for the sampled rows near its unit and not for the population there.
    """
    own, treated = units.sample_weight, units.treated
    if own is None or not matches.weights.any():
        return matches
    usual = np.full(len(own), np.nan)  # the mean sample weight of the rows like each
    if len(matches.unit):
        lent = np.bincount(matches.match, own[matches.unit] * matches.weight, len(own))
        is_focal = np.bincount(matches.unit, minlength=len(own)) > 0
    elif (matches.subclass >= 0).any():
        is_focal = (matches.subclass >= 0) & np.isin(treated, FOCAL_GROUPS[estimand])
        side = 2 * (matches.subclass + 1) + treated
        sizes = np.bincount(side)[side]
        lent = np.bincount(side, own * is_focal, side.max() + 2)[side ^ 1] / sizes
        usual = np.where(sizes >= _NEIGHBOURS, np.bincount(side, own)[side] / sizes, np.nan)
    else:
        return matches  # a method that makes plain weights has used them itself
    weights = own * is_focal
    for group in FOCAL_GROUPS[estimand]:
        pool = np.flatnonzero(units.eligible & (treated != group))
        used = pool[lent[pool] > 0]
        if len(few := used[np.isnan(usual[used])]):
            like = nearest(units.score[few], units.score[pool], k=min(_NEIGHBOURS, len(pool)))[1]
            usual[few] = own[pool][like].mean(axis=1)
        passed = lent[used] * own[used] / usual[used]
        weights[used] += passed * lent[used].sum() / passed.sum()
    return replace(matches, weights=scale_weights(weights, treated))
