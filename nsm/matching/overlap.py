"""Overlap weights (Li, Morgan and Zaslavsky, 2018)."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from nsm.errors import NsmError
from nsm.matching.base import Matcher, Units
from nsm.matching.inverse_propensity import weighted
from nsm.matching.matches import Matches


class OverlapWeights(Matcher):
    """Each row is weighted by its chance of being in the other group."""

    accepts = ("ato", "sample_weight")
    implies: ClassVar[Mapping[str, object]] = {"estimand": "ato"}
    uses_distances = False

    def check(self) -> None:
        if self.options.estimand in ("atc", "ate"):
            raise NsmError(
                f"method='overlap' cannot be combined with estimand='{self.options.estimand}': it "
                "has its own, the effect where the groups overlap (ATO). Leave that out."
            )

    def describe(self, score: str) -> str:
        return f"overlap weights, from {score}"

    def match(self, units: Units) -> Matches:
        p = units.probabilities("overlap")
        return weighted(np.where(units.treated, 1 - p, p), units)
