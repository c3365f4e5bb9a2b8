"""Inverse propensity weights."""

from dataclasses import replace

import numpy as np

from nsm.errors import counted
from nsm.matching.base import Matcher, Units
from nsm.matching.matches import Matches

_EXTREME_SHARE = 0.05  # of a group's weight, on one row
_EXTREME_RATIO = 20  # times the mean weight


class InversePropensity(Matcher):
    accepts = ("sample_weight",)
    uses_distances = False

    def describe(self, score: str) -> str:
        return f"inverse propensity weights, from {score}"

    def match(self, units: Units) -> Matches:
        p = units.probabilities("ipw")
        target = {"att": p, "atc": 1 - p}.get(self.options.estimand, 1.0)
        return weighted(target / np.where(units.treated, p, 1 - p), units)


def weighted(weights: np.ndarray, units: Units) -> Matches:
    """Matches from ``weights`` (n,) times any sample weights, with a warning of extreme ones."""
    weights = weights * units.eligible * (1 if units.sample_weight is None else units.sample_weight)
    matches, warnings = Matches.from_weights(weights, units.treated), []
    for name, group in (("treated unit", units.treated), ("control", ~units.treated)):
        own = matches.weights[group]
        heavy = own[(own > _EXTREME_SHARE * own.sum()) & (own > _EXTREME_RATIO)]
        if len(heavy):
            warnings.append(
                f"Some weights are extreme: {heavy.sum() / own.sum():.0%} of a group's weight is "
                f"on {counted(len(heavy), name)}, up to {heavy.max():,.0f} times the mean. A few "
                "outcomes drive the estimate. Leave out extreme propensities with trim=0.05, or "
                "use method='overlap'; either changes whom the estimate describes."
            )
    return replace(matches, warnings=tuple(warnings))
