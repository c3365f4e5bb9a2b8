"""Who is compared with whom: one form for pairs, k:1 sets and coarsened cells."""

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
    """

    treated: np.ndarray
    focal: np.ndarray
    set_of: np.ndarray
    shares: sparse.csr_array

    @classmethod
    def of(cls, matches: Matches, treated: np.ndarray, estimand: str) -> "Comparison":
        if len(matches.unit):
            starts = np.flatnonzero(np.diff(matches.unit, prepend=-1))
            shares = sparse.csr_array(
                (matches.weight, matches.match, np.append(starts, len(matches.unit))),
                shape=(len(starts), len(treated)),
            )
            return cls(treated, matches.unit[starts], np.arange(len(starts)), shares)
        rows = np.flatnonzero(matches.subclass >= 0)
        side = 2 * matches.subclass[rows].astype(np.int64) + treated[rows]
        sizes = np.bincount(side)
        shares = sparse.csr_array((1 / sizes[side], (side, rows)), shape=(len(sizes), len(treated)))
        is_focal = (
            np.full(len(rows), True) if estimand == "ate" else treated[rows] == (estimand == "att")
        )
        return cls(treated, rows[is_focal], side[is_focal] ^ 1, shares)

    def restricted(self, mask: np.ndarray) -> "Comparison":
        """The comparison for the focal units marked in ``mask`` (m,)."""
        return replace(self, focal=self.focal[mask], set_of=self.set_of[mask])

    def matched_mean(self, values: np.ndarray) -> np.ndarray:
        """Each focal unit's mean of ``values`` over its set: (n, ...) -> (m, ...)."""
        return (self.shares @ values)[self.set_of]

    def usage(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the sum of the weights that it is given, and the sum of their squares."""
        users = np.bincount(self.set_of, minlength=self.shares.shape[0]).astype(np.float64)
        return self.shares.T @ users, self.shares.power(2).T @ users
