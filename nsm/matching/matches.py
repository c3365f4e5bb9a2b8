"""The result of a match, and its weights."""

from dataclasses import dataclass

import numpy as np

from nsm.neighbors.arrays import run_starts
from nsm.neighbors.candidates import Candidates


@dataclass(frozen=True, eq=False)
class Matches:
    """Pairs, sorted by unit and then distance, and what follows from them for each of n rows.

    Attributes:
        unit: (pairs,) the row that was given a match: treated for the ATT, a control for the ATC,
            and either for the ATE. Coarsened exact matching lists no pairs.
        match: (pairs,) the row of the other group that it was given.
        distance: (pairs,) the Euclidean distance between their scores.
        weight: (pairs,) the pair's share of its unit; a unit's shares sum to 1.
        weights: (n,) 0 for an unmatched row; the others have mean 1 within each group.
        subclass: (n,) the row's matched set without replacement, or its cell; otherwise -1.
        notes: Sentences that the user should see.
        recall: For approximate search, the share of true neighbours found in a sample.
    """

    unit: np.ndarray
    match: np.ndarray
    distance: np.ndarray
    weight: np.ndarray
    weights: np.ndarray
    subclass: np.ndarray
    notes: tuple[str, ...] = ()
    recall: float | None = None


def from_pairs(
    pairs: Candidates,
    treated: np.ndarray,
    *,
    disjoint: bool,
    notes: list[str],
    recall: float | None,
) -> Matches:
    """Weigh sorted pairs of rows. ``disjoint`` says that no row is in two matched sets."""
    unit, match, distance = pairs
    n_matches = np.bincount(unit, minlength=len(treated))
    share = 1 / n_matches[unit]
    weights = (n_matches > 0) + np.bincount(match, share, len(treated)).astype(np.float64)
    subclass = np.full(len(treated), -1)
    if disjoint:
        subclass[unit] = subclass[match] = np.cumsum(run_starts(unit)) - 1
    weights = scale_weights(weights, treated)
    return Matches(unit, match, distance, share, weights, subclass, tuple(notes), recall)


def scale_weights(weights: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Give the non-zero weights of each group a mean of 1, as MatchIt does."""
    used = weights > 0
    if not used.any():
        return weights
    factors = [
        np.count_nonzero(used & group) / (weights * group).sum() for group in (~treated, treated)
    ]
    return weights * np.take(factors, treated.view(np.uint8))
