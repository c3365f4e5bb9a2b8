"""The result of a match, and its weights."""

from dataclasses import dataclass, replace

import numpy as np

from nsm.errors import NsmError
from nsm.neighbors.arrays import run_starts
from nsm.neighbors.candidates import Candidates


@dataclass(frozen=True, eq=False)
class Matches:
    """A weight for each of n rows and, where the method has them, sets and pairs.

    Pairs are sorted by unit and then by distance.

    Attributes:
        unit: (pairs,) the row that was given a match: treated for the ATT, a control for the ATC,
            and either for the ATE.
        match: (pairs,) the row of the other group that it was given.
        distance: (pairs,) the Euclidean distance between their scores.
        weight: (pairs,) the pair's share of its unit; a unit's shares sum to 1.
        weights: (n,) 0 for an unmatched row; the others have mean 1 within each group.
        subclass: (n,) the row's matched set without replacement, or its cell; else -1.
        notes: Sentences that the user should see.
        recall: For approximate search, the share of true neighbours found in a sample.
        warnings: Reasons to doubt the match.
    """

    unit: np.ndarray
    match: np.ndarray
    distance: np.ndarray
    weight: np.ndarray
    weights: np.ndarray
    subclass: np.ndarray
    notes: tuple[str, ...] = ()
    recall: float | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_pairs(
        cls,
        unit: np.ndarray,
        match: np.ndarray,
        distance: np.ndarray,
        treated: np.ndarray,
        *,
        disjoint: bool = False,
    ) -> "Matches":
        """From pairs of rows. ``disjoint`` says that no row is in two matched sets."""
        unit, match, distance = Candidates(unit, match, distance).sorted()
        if (treated[unit] == treated[match]).any():
            raise NsmError("Every pair must join a treated unit and a control.")
        n_matches = np.bincount(unit, minlength=len(treated))
        share = 1 / n_matches[unit]
        weights = (n_matches > 0) + np.bincount(match, share, len(treated)).astype(np.float64)
        subclass = np.full(len(treated), -1)
        if disjoint:
            subclass[unit] = subclass[match] = np.cumsum(run_starts(unit)) - 1
        return cls(unit, match, distance, share, scale_weights(weights, treated), subclass)

    @classmethod
    def from_sets(cls, sets: np.ndarray, treated: np.ndarray, estimand: str) -> "Matches":
        """From each row's set, (n,) codes with -1 for none. A set counts if it has both groups."""
        codes = np.asarray(sets) + 1
        size = np.bincount(codes)
        n_treated = np.bincount(codes[treated], minlength=len(size))
        n_controls = size - n_treated
        mixed = (n_treated > 0) & (n_controls > 0) & (np.arange(len(size)) > 0)
        target = {"att": n_treated, "atc": n_controls, "ate": size}[estimand] * mixed
        weights = target[codes] / np.where(treated, n_treated[codes], n_controls[codes])
        subclass = np.where(mixed, np.cumsum(mixed) - 1, -1)[codes]
        return replace(cls.from_weights(weights, treated), subclass=subclass)

    @classmethod
    def from_weights(cls, weights: np.ndarray, treated: np.ndarray) -> "Matches":
        """From a weight for each row, (n,), on any scale."""
        weights = np.asarray(weights, np.float64)
        if weights.shape != treated.shape or not (np.isfinite(weights) & (weights >= 0)).all():
            raise NsmError("A method must give each row one finite weight, 0 or more.")
        if not (weights[treated].any() and weights[~treated].any()):
            weights = np.zeros(len(weights))
        scaled, no_sets = scale_weights(weights, treated), np.full(len(weights), -1)
        return cls(*Candidates.join([]), np.empty(0), scaled, no_sets)


def scale_weights(weights: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Give the non-zero weights of each group a mean of 1, as MatchIt does."""
    used = weights > 0
    if not used.any():
        return weights
    factors = [
        np.count_nonzero(used & group) / (weights * group).sum() for group in (~treated, treated)
    ]
    return weights * np.take(factors, treated.view(np.uint8))
