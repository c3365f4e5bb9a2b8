"""Search on a scalar score: sort it, and look to either side."""

from collections.abc import Callable

import numpy as np

from nsm.neighbors.arrays import bisect, order_within
from nsm.neighbors.candidates import TIED, Candidates
from nsm.neighbors.index import Index
from nsm.neighbors.points import Points
from nsm.neighbors.pool import Pool

# Past this many steps a query on average, a tree that knows the calipers is quicker.
_STEPS_PER_QUERY = 64


class SortedIndex(Index):
    """The sorted points, stratum after stratum, each stratum between -inf and +inf.

    ``values`` and ``point`` give the score and the point at each place; the ends have point -1.
    """

    use_threads = True

    def __init__(self, pool: Pool, fallback: Callable[[], Index]) -> None:
        super().__init__(pool)
        self._fallback = fallback
        # One more, empty stratum serves the queries whose own has no code in the pool.
        offsets = np.append(pool.stratum_offsets, len(pool))
        self._starts = offsets + 2 * np.arange(len(offsets))
        order = order_within(pool.points.strata, pool.points.score[:, 0])
        is_point = np.ones(self._starts[-1], bool)
        is_point[self._starts[:-1]] = is_point[self._starts[1:] - 1] = False
        self.point = np.full(len(is_point), -1)
        self.point[is_point] = order
        self.values = pool.points.score[:, 0][self.point]
        self.values[self._starts[:-1]], self.values[self._starts[1:] - 1] = -np.inf, np.inf
        if len(pool.widths):
            self._calipers = [column[self.point] for column in pool.points.calipers.T]
            self._is_merged = (pool.counts > 1)[self.point]

    def visiting_order(self, queries: Points) -> np.ndarray:
        return order_within(queries.strata, queries.score[:, 0])

    def positions(self, queries: Points) -> np.ndarray:
        """(n,) the first place in each query's stratum whose value is not below the query's."""
        start, end = self._ends(queries)
        if len(self._starts) == 3 and not queries.strata.any():
            return np.searchsorted(self.values[: self._starts[1]], queries.score[:, 0])
        return bisect(self.values, start, end, queries.score[:, 0], 0.0)

    def _ends(self, queries: Points) -> tuple[np.ndarray, np.ndarray]:
        strata = np.minimum(queries.strata, len(self._starts) - 2)
        return self._starts[strata], self._starts[strata + 1] - 1

    def search(self, queries: Points, k: int) -> Candidates:
        """Walk outwards from each query, with growing strides, until nothing nearer can follow."""
        pool, own = self.pool, queries.score[:, 0]
        # A stratum's ends lie beyond.
        max_distance = min(pool.max_distance, np.finfo(np.float64).max)
        right, (start, end) = self.positions(queries), self._ends(queries)
        pending, best, parts = np.arange(len(queries)), np.empty((0, len(queries))), []
        walked, steps, stride = 0, 0, 4 * k if len(pool.widths) else k
        while len(pending) and steps <= (_STEPS_PER_QUERY + 8 * k) * len(queries):
            ahead = np.arange(walked, walked + stride)
            places = right + np.concatenate([-1 - ahead, ahead])[:, None]
            np.clip(places, start, end, out=places)
            distance = np.abs(self.values[places] - own)
            if len(pool.widths):
                distance = np.where(self._admits(queries, pending, places), distance, np.inf)
            best = np.vstack([best, distance])
            best = best.min(axis=0, keepdims=True) if k == 1 else np.sort(best, axis=0)[:k]
            limit = np.minimum(best[-1] * TIED, max_distance)
            query, row = np.divmod(np.flatnonzero((distance <= limit).T), len(places))
            entries = row * len(pending) + query
            point = self.point[places.take(entries)]
            parts.append(Candidates(pending[query], point, distance.take(entries)))

            walked, stride, steps = walked + stride, walked + stride, steps + places.size
            beyond = np.minimum(
                own - self.values[np.maximum(right - 1 - walked, start)],
                self.values[np.minimum(right + walked, end)] - own,
            )
            rest = np.flatnonzero(beyond <= limit)
            pending, own, right, start, end = (a[rest] for a in (pending, own, right, start, end))
            best = best[:, rest]
        found = Candidates.join(parts)
        if len(pending):
            rest_found = self._fallback().search(queries.take(pending), k).renumbered(pending)
            found = Candidates.join([found.take(~np.isin(found.query, pending)), rest_found])
        return found.closest(len(queries), k)

    def _admits(self, queries: Points, query: np.ndarray, places: np.ndarray) -> np.ndarray:
        """``Pool.admits``, but reading the calipers in sorted order, which is quicker."""
        allowed = np.ones(places.shape, bool)
        for column, width in enumerate(self.pool.widths):
            own = queries.calipers[:, column][query]
            allowed &= np.abs(self._calipers[column][places] - own) <= width
        if self.pool.has_repeats:
            step, asker = np.divmod(np.flatnonzero(self._is_merged[places]), len(query))
            point = self.point[places[step, asker]]
            allowed[step, asker] = self.pool.admits(queries, query[asker], point)
        return allowed
