"""Cardinality matching (Zubizarreta, Paredes and Rosenbaum, 2014): the largest balanced sample."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

from nsm.diagnostics.balance import smd_scale
from nsm.errors import NsmError, counted
from nsm.matching.base import Matcher, MatchOptions, Units
from nsm.matching.matches import Matches
from nsm.matching.nearest_neighbour import Nearest
from nsm.matching.optimal import MAX_PAIRS, Optimal
from nsm.types import dense

_TOLERANCE = 0.05  # as in MatchIt
_SECONDS = 60.0
_MAX_CELLS = 20_000_000
_FREE_ROWS = 300  # besides those that the relaxation splits, in the quick search


class Cardinality(Matcher):
    accepts = ("k", "replace", "exact", "tolerance", "time_limit")
    implies: ClassVar[Mapping[str, object]] = {"replace": False}

    def check(self) -> None:
        if self.options.estimand == "ate":
            raise NsmError(
                "estimand='ate' cannot be combined with method='cardinality', which chooses whom "
                "to keep. Estimate the ATT or ATC, or use method='entropy'."
            )

    @property
    def _tolerance(self) -> float:
        return _TOLERANCE if self.options.tolerance is None else self.options.tolerance

    def describe(self, score: str) -> str:
        return (
            f"cardinality matching, to find the largest {self.options.k}:1 sample with no SMD "
            f"above {self._tolerance:g}, which was then paired on {score}"
        )

    def match(self, units: Units) -> Matches:
        options, (x, names), rows = self.options, units.to_balance(), np.flatnonzero(units.eligible)
        if len(rows) * x.shape[1] > _MAX_CELLS:
            raise NsmError(
                f"method='cardinality' takes at most {_MAX_CELLS:,} values, and these covariates "
                f"have {len(rows) * x.shape[1]:,}. Use method='entropy'."
            )
        focal = units.treated == (options.estimand == "att")
        z = _standardised(dense(x), focal)
        # Each row's part in the difference of sums, which is that of means times the focal count.
        sign, own = np.where(focal, 1, -1 / options.k)[rows], focal[rows] * 1.0
        gaps, allowed = (z[rows] * sign[:, None]).T, own * self._tolerance * (1 - 1e-5)
        balance = np.vstack([gaps - allowed, -gaps - allowed])
        sizes = sparse.csr_array((sign * options.k, (units.strata[rows], np.arange(len(rows)))))
        seconds = _SECONDS if options.time_limit is None else options.time_limit
        chosen, most = _largest(own, balance, sizes, seconds)
        count = int(own @ chosen)
        if count < min(2, own.sum()) or not count:
            worst = names[int(np.abs(z[focal].mean(axis=0) - z[~focal].mean(axis=0)).argmax())]
            reason = f"was found in {seconds:g} seconds (time_limit)" if most > 1 else "exists"
            raise NsmError(
                f"No sample with every SMD within {self._tolerance:g} {reason}. The groups differ "
                f"most on '{worst}'. Raise the tolerance, use fewer covariates, or use "
                "method='overlap'."
            )
        note = f"The sample of {counted(count, 'matched set')} is proven optimal: none is larger."
        if count < most:
            note = (
                f"The sample of {counted(count, 'matched set')} is not proven optimal: the search "
                f"reached its time_limit of {seconds:g} seconds. None has more than {most:,}."
            )
        eligible = np.zeros(len(focal), bool)
        eligible[rows[chosen]] = True
        pairing = MatchOptions(
            estimand=options.estimand, k=options.k, replace=False, seed=options.seed
        )
        matcher = (Optimal if count * options.k <= MAX_PAIRS else Nearest)(pairing)
        matches = matcher.match(replace(units, eligible=eligible))
        return replace(matches, notes=(note, *matches.notes))

    def why_unmatched(self) -> str:
        return "left out to reach balance"


def _standardised(x: np.ndarray, focal: np.ndarray) -> np.ndarray:
    """In the units of the balance table's SMD."""
    sd, spread = smd_scale(x, focal, "att"), np.ptp(x, axis=0)
    # Where each group is constant, a difference can never be balanced.
    return (
        (spread > 0)
        * (x - x[focal].mean(axis=0))
        / np.where(sd > 0, sd, 1e-4 * spread.clip(1e-100))
    )


def _largest(
    gain: np.ndarray, balance: np.ndarray, sizes: sparse.csr_array, seconds: float
) -> tuple[np.ndarray, int]:
    """The best mask (n,) that was found, and a count that none can beat.

    The linear relaxation splits few rows, so a search near it comes before the full one.
    """
    deadline = time.monotonic() + seconds
    constraints = [LinearConstraint(balance, ub=0), LinearConstraint(sizes, 0, 0)]

    def solve(bounds: Bounds, *, whole: bool, share: float = 1.0) -> OptimizeResult:
        limits = {"time_limit": max(share * (deadline - time.monotonic()), 0.01), "mip_rel_gap": 0}
        return milp(
            -gain, constraints=constraints, bounds=bounds, integrality=int(whole), options=limits
        )

    best, relaxed = np.zeros(len(gain), bool), solve(Bounds(0, 1), whole=False)
    if not relaxed.success:
        return best, int(gain.sum())
    most, whole = math.floor(-relaxed.fun + 1e-6), relaxed.x.round()
    is_free = np.abs(relaxed.x - whole) > 1e-9
    for side in (whole == 0, whole == 1):
        shuffled = np.random.default_rng(0).permutation(np.flatnonzero(side))
        is_free[shuffled[: _FREE_ROWS // 2]] = True
    for free, share in ((is_free, 0.3), (np.ones(len(gain), bool), 1.0)):
        if gain @ best < most:
            found = solve(
                Bounds(np.where(free, 0, whole), np.where(free, 1, whole)), whole=True, share=share
            )
            if found.x is not None and gain @ found.x.round() > gain @ best:
                best = found.x > 0.5
            if free.all() and found.x is not None:
                most = min(most, math.floor(-found.mip_dual_bound + 1e-6))
    return best, most
