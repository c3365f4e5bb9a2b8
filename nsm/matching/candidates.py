"""What every search gives back: each query's nearest points, with all that tie for last place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsm.matching.arrays import offsets_of, order_within, run_starts

# Distances within this factor tie, so that rounding does not choose between 0.2 - 0.1 and 0.3 - 0.2.
TIED = 1 + 1e-12


class Candidates(NamedTuple):
    """Parallel arrays, with an entry for each pair of a query and a point."""

    query: np.ndarray
    point: np.ndarray
    distance: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Candidates"]) -> "Candidates":
        if not parts:
            return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, entries: np.ndarray) -> "Candidates":
        """Select entries by position or by mask."""
        if entries.dtype == bool:
            if entries.all():
                return self
            entries = np.flatnonzero(entries)
        return Candidates(self.query[entries], self.point[entries], self.distance[entries])

    def renumbered(self, queries: np.ndarray) -> "Candidates":
        """Go from positions in a subset of the queries to positions in the whole."""
        return self._replace(query=queries[self.query])

    def offsets(self, n_queries: int) -> np.ndarray:
        """(n_queries + 1,) boundaries of the queries' entries, once sorted."""
        return offsets_of(np.bincount(self.query, minlength=n_queries))

    def sorted(self) -> "Candidates":
        """By query and then by distance."""
        step = np.diff(self.query)
        if ((step > 0) | ((step == 0) & (np.diff(self.distance) >= 0))).all():
            return self
        return self.take(order_within(self.query, self.distance))

    def kth_distance(self, n_queries: int, k: int) -> np.ndarray:
        """(n_queries,) from sorted entries; infinite for a query with fewer than k."""
        offsets = self.offsets(n_queries)
        enough = np.diff(offsets) >= k
        distance = np.full(n_queries, np.inf)
        distance[enough] = self.distance[offsets[:-1][enough] + k - 1]
        return distance

    def closest(self, n_queries: int, k: int) -> "Candidates":
        """Sort, and keep each query's k nearest and whatever ties with the last of them."""
        found = self.sorted() if k > 1 else self
        if k > 1:
            limit = found.kth_distance(n_queries, k)
        else:
            limit = np.full(n_queries, np.inf)
            np.minimum.at(limit, found.query, found.distance)
        found = found.take(found.distance <= limit[found.query] * TIED)
        return found if k > 1 else found.sorted()

    def tie_starts(self) -> np.ndarray:
        """Mark the sorted entries that do not tie with the one before."""
        starts = run_starts(self.query)
        starts[1:] |= self.distance[1:] > self.distance[:-1] * TIED
        return starts
