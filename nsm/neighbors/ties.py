"""From a query's nearest points to its matches: a seeded draw among tied rows, or all of them."""

import numpy as np

from nsm.neighbors.arrays import offsets_of, order_within, ranges, singletons, uniform
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.points import Points
from nsm.neighbors.pool import Pool


class TiedRows:
    """The rows behind sorted candidates, laid end to end in runs of equal distance.

    ``queries`` are the distinct ones that were searched, and ``source`` (n,) says which of them
    each of the n real queries equals.
    """

    def __init__(self, pool: Pool, queries: Points, found: Candidates, source: np.ndarray) -> None:
        starts = found.tie_starts()
        self._run = np.cumsum(starts) - 1
        self._pool = pool
        # The order within a run must depend neither on the back end nor on the order of the file.
        self._found = found = sort_ties(found, starts, pool, unit_seeds=None)
        self._start, stop = pool.spans(queries, found.query, found.point)
        self._entry_offsets = offsets_of(stop - self._start)
        self._run_offsets = self._entry_offsets[np.append(np.flatnonzero(starts), len(starts))]
        query_offsets = self._entry_offsets[found.offsets(len(queries))]
        self._first = query_offsets[source]
        self._available = query_offsets[source + 1] - self._first

    def draw(self, k: int, unit_seeds: np.ndarray) -> Candidates:
        """Up to k rows for each query. Every row of a tied run has the same chance."""
        query, position = ranges(self._first, np.minimum(self._available, k))
        run = self._run[self._entry_at(position)]
        start = self._run_offsets[run]
        size = self._run_offsets[run + 1] - start
        tied = np.flatnonzero(size > 1)
        start, size, nearer = start[tied], size[tied], start[tied] - self._first[query[tied]]
        # Even steps from a random place give distinct rows, at a cost that ignores the run's size.
        place = (uniform(nearer, unit_seeds[query[tied]]) * size).astype(np.int64)
        step = size // np.minimum(size, k - nearer)
        position[tied] = start + (place + (position[tied] - start) * step) % size
        return self._rows_at(query, position)

    def count_all(self, k: int) -> np.ndarray:
        """(n,) how many rows each query gets when it keeps all that tie with its k-th."""
        counts = np.minimum(self._available, k)
        some = counts > 0
        run = self._run[self._entry_at(self._first[some] + counts[some] - 1)]
        counts[some] = self._run_offsets[run + 1] - self._first[some]
        return counts

    def take_all(self, counts: np.ndarray) -> Candidates:
        return self._rows_at(*ranges(self._first, counts))

    def _entry_at(self, position: np.ndarray) -> np.ndarray:
        if self._entry_offsets[-1] == len(self._start):
            return position
        return np.searchsorted(self._entry_offsets, position, "right") - 1

    def _rows_at(self, query: np.ndarray, position: np.ndarray) -> Candidates:
        entry = self._entry_at(position)
        slot = self._start[entry] + position - self._entry_offsets[entry]
        return Candidates(query, self._pool.members[slot], self._found.distance[entry]).sorted()


def sort_ties(
    found: Candidates, starts: np.ndarray, pool: Pool, unit_seeds: np.ndarray | None
) -> Candidates:
    """Shuffle each run of tied points: in one order for all, or with ``unit_seeds`` one a query."""
    tied = np.flatnonzero(~singletons(starts))
    if not len(tied):
        return found
    point = found.point[tied]
    row = pool.members[pool.offsets[point]]
    if unit_seeds is None:
        key = uniform(row, pool.seed ^ 2)
    else:
        # Exponential keys: a point comes first with probability proportional to its rows.
        key = -np.log(uniform(row, unit_seeds[found.query[tied]])) / pool.counts[point]
    order = np.arange(len(starts))
    order[tied] = tied[order_within(np.cumsum(starts[tied]), key)]
    return found.take(order)
