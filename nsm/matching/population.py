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
    if len(matches.unit):
        lent = np.bincount(matches.match, own[matches.unit] * matches.weight, len(own))
        weights = own * (np.bincount(matches.unit, minlength=len(own)) > 0)
        for group in FOCAL_GROUPS[estimand]:
            pool = np.flatnonzero(units.eligible & (treated != group))
            used = pool[lent[pool] > 0]
            like = nearest(units.score[used], units.score[pool], k=min(_NEIGHBOURS, len(pool)))[1]
            passed = lent[used] * own[used] / own[pool][like].mean(axis=1)
            weights[used] += passed * lent[used].sum() / passed.sum()
    elif (matches.subclass >= 0).any():
        sets = matches.subclass + 1
        totals = np.bincount(2 * sets + treated, own, 2 * sets.max() + 2).reshape(-1, 2)
        target = totals[:, list(map(int, FOCAL_GROUPS[estimand]))].sum(axis=1)
        weights = (sets > 0) * own * target[sets] / totals[sets, treated.astype(int)]
    else:
        return matches  # a method that makes plain weights has used them itself
    return replace(matches, weights=scale_weights(weights, treated))
