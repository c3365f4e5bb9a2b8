"""What every search gives back: each query's nearest points, with all that tie for last place."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsm.neighbors.arrays import group_order, offsets_of, order_within, run_starts

# Distances within this factor tie, so rounding cannot choose between 0.2 - 0.1 and 0.3 - 0.2.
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
        """By query and then by distance; stable."""
        same_query = self.query[1:] == self.query[:-1]
        if (same_query & (self.distance[1:] < self.distance[:-1])).any():
            return self.take(order_within(self.query, self.distance))
        if (self.query[1:] < self.query[:-1]).any():
            return self.take(group_order(self.query)).sorted()
        return self

    def kth_distance(self, n_queries: int, k: int | np.ndarray) -> np.ndarray:
        """(n_queries,) each query's k-th least distance; infinite if it has fewer entries."""
        kth = np.full(n_queries, np.inf, self.distance.dtype)
        k = np.broadcast_to(k, n_queries)
        if (k == 1).all():
            np.minimum.at(kth, self.query, self.distance)
            return kth
        offsets = self.offsets(n_queries)
        counts, distance = np.diff(offsets), self.distance[group_order(self.query)]
        # Short rows of a table are the quickest thing to sort. Queries of like counts share one.
        rows = np.flatnonzero(counts >= k)
        while len(rows):
            fits = counts[rows] <= 3 * counts[rows].min()
            part, rows = rows[fits], rows[~fits]
            columns = np.arange(counts[part].max())
            table = distance.take(offsets[part, None] + columns, mode="clip")
            np.putmask(table, columns >= counts[part, None], np.inf)
            table.sort()
            kth[part] = table[np.arange(len(part)), k[part] - 1]
        return kth

    def closest(self, n_queries: int, k: int | np.ndarray) -> "Candidates":
        """Sort, and keep each query's k nearest and whatever ties with the last of them."""
        limit = self.kth_distance(n_queries, k) * TIED
        return self.take(self.distance <= limit[self.query]).sorted()

    def tie_starts(self) -> np.ndarray:
        """Mark the sorted entries that do not tie with the one before."""
        starts = run_starts(self.query)
        starts[1:] |= self.distance[1:] > self.distance[:-1] * TIED
        return starts
