"""Who is compared with whom: one form for pairs, sets and plain weights."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nsm.matching import Matches


@dataclass(frozen=True)
class Comparison:
    """Each focal unit is compared with a weighted set of rows from the other group.

    Attributes:
        treated: (n,) mask.
        focal: (m,) the rows whose effects are averaged.
        set_of: (m,) each focal unit's set.
        shares: (sets, n), each set's weights, which sum to 1.
        weight: (m,) each focal unit's weight in the average, with mean 1.
    """

    treated: np.ndarray
    focal: np.ndarray
    set_of: np.ndarray
    shares: sparse.csr_array
    weight: np.ndarray

    @classmethod
    def of(cls, matches: Matches, treated: np.ndarray, estimand: str) -> "Comparison":
        if len(matches.unit):
            starts = np.flatnonzero(np.diff(matches.unit, prepend=-1))
            shares = sparse.csr_array(
                (matches.weight, matches.match, np.append(starts, len(matches.unit))),
                shape=(len(starts), len(treated)),
                copy=True,  # SciPy sorts the indices in place, which would reorder the pairs
            )
            return cls(
                treated, matches.unit[starts], np.arange(len(starts)), shares, np.ones(len(starts))
            )
        if (matches.subclass < 0).all():
            return cls._of_weights(matches.weights, treated, estimand)
        rows = np.flatnonzero(matches.subclass >= 0)
        side = 2 * matches.subclass[rows].astype(np.int64) + treated[rows]
        sizes = np.bincount(side)
        shares = sparse.csr_array((1 / sizes[side], (side, rows)), shape=(len(sizes), len(treated)))
        is_focal = (
            np.full(len(rows), True) if estimand == "ate" else treated[rows] == (estimand == "att")
        )
        return cls(treated, rows[is_focal], side[is_focal] ^ 1, shares, np.ones(is_focal.sum()))

    @classmethod
    def _of_weights(cls, weights: np.ndarray, treated: np.ndarray, estimand: str) -> "Comparison":
        """Each group is one set, so that the estimate is the difference in weighted means."""
        groups = np.stack([~treated, treated]) & (weights > 0)
        shares = groups * weights / (groups @ weights)[:, None]
        if estimand == "ate":
            # A row is itself focal, so it lends the other group's m units only m * share - 1.
            focal, weight = np.flatnonzero(weights), np.ones(groups.sum())
            shares = (len(focal) * shares - groups) / groups.sum(axis=1)[::-1, None]
        else:
            focal = np.flatnonzero(groups[int(estimand == "att")])
            weight = weights[focal] / weights[focal].mean()
        return cls(treated, focal, 1 - treated[focal], sparse.csr_array(shares), weight)

    def restricted(self, mask: np.ndarray) -> "Comparison":
        """The comparison for the focal units marked in ``mask`` (m,)."""
        weight = self.weight[mask] / self.weight[mask].mean()
        return replace(self, focal=self.focal[mask], set_of=self.set_of[mask], weight=weight)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over the focal units: (m, ...) -> (...)."""
        return (values.T * self.weight).T.mean(axis=0)

    def matched_mean(self, values: np.ndarray) -> np.ndarray:
        """Each focal unit's mean of ``values`` over its set: (n, ...) -> (m, ...)."""
        return (self.shares @ values)[self.set_of]

    def usage(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the sum of the weights that it is given, and the sum of their squares."""
        users, squares = (
            np.bincount(self.set_of, self.weight**power, self.shares.shape[0]) for power in (1, 2)
        )
        return self.shares.T @ users, self.shares.power(2).T @ squares
