"""Subclasses on the propensity (Rosenbaum and Rubin, 1984)."""

from dataclasses import replace

import numpy as np

from nsm.errors import NsmError, counted
from nsm.matching.base import Matcher, Units
from nsm.matching.matches import Matches
from nsm.matching.pairing import FOCAL_GROUPS

_DEFAULT = 6  # as in MatchIt


class Subclasses(Matcher):
    accepts = ("subclasses", "sample_weight")
    uses_distances = False

    def describe(self, score: str) -> str:
        return f"{self.options.subclasses or _DEFAULT} subclasses, cut at quantiles of {score}"

    def match(self, units: Units) -> Matches:
        values, count = units.scalar("subclass"), self.options.subclasses or _DEFAULT
        focal = units.eligible & np.isin(units.treated, FOCAL_GROUPS[self.options.estimand])
        sets = np.full(len(values), -1)
        if not focal.any():
            return Matches.from_sets(sets, units.treated, self.options.estimand)
        if count > focal.sum():
            raise NsmError(
                f"There are only {counted(focal.sum(), 'unit')} to divide. Ask for fewer "
                "subclasses."
            )
        cuts = np.quantile(values[focal], np.arange(1, count) / count)
        sets[units.eligible] = np.searchsorted(cuts, values[units.eligible], "right")
        sides = (2 * sets + units.treated)[units.eligible]
        sizes = np.bincount(sides, minlength=2 * count).reshape(-1, 2)
        ends = np.r_[values[units.eligible].min(), cuts, values[units.eligible].max()]
        for group in FOCAL_GROUPS[self.options.estimand]:
            is_alone = (sizes[:, int(group)] > 0) & (sizes[:, int(not group)] == 0)
            for empty in np.flatnonzero(is_alone):
                raise NsmError(
                    f"Subclass {empty + 1} of {count}, with propensities from {ends[empty]:.3g} to "
                    f"{ends[empty + 1]:.3g}, has no {'controls' if group else 'treated units'}. "
                    "Ask for fewer subclasses, trim to common support, or use method='full'."
                )
        matches = Matches.from_sets(sets, units.treated, self.options.estimand)
        made = sizes.all(axis=1).sum()
        note = f"Tied propensities left {made} of the {count} subclasses."
        return replace(matches, notes=(note,) * int(made < count))
