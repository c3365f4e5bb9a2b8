"""Exact search in a wide dense score under strata, calipers or removal, which FAISS's flat lacks.

A float32 matrix product shortlists the pairs, with a margin for its rounding, and float64 decides.
"""

from collections.abc import Callable

import numpy as np

from nsm.neighbors.arrays import bisect, order_within
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.index import Index
from nsm.neighbors.points import Points, squared_norms
from nsm.neighbors.pool import Pool
from nsm.neighbors.transform import EPSILON32, Float32Transform

_TABLE_CELLS = 1 << 25
_BLOCK_QUERIES = 256
_GROUP = 32  # the most columns of the table that share a minimum
_ABSENT = 1e37  # above any transformed squared distance
_UNDERFLOW = 1e-30


class ShortlistIndex(Index):
    """Points are sorted by stratum and last caliper, so a query's admissible ones are adjacent."""

    batch_size = 2048
    scans_everything = True

    def __init__(self, pool: Pool, queries: Points, fallback: Callable[[], Index]) -> None:
        super().__init__(pool)
        points, self._fallback = pool.points, fallback
        self._transform = Float32Transform(points.score, queries.score, rotate=False)
        self._by_caliper = len(pool.widths) > 0 and not pool.has_repeats
        values = points.calipers[:, -1] if self._by_caliper else np.zeros(len(pool))
        self._point_at = order_within(points.strata, values)
        vectors = self._transform.apply(points.score, np.float32)
        self._vectors = np.column_stack([vectors, squared_norms(vectors)])[self._point_at]
        self._table = np.empty(max(_TABLE_CELLS, len(pool) + _GROUP), np.float32)
        self._compact()

    def _compact(self) -> None:
        pool, kept = self.pool, self.pool.free[self._point_at]
        if not kept.all():
            self._point_at, self._vectors = self._point_at[kept], self._vectors[kept]
        self._place_of = np.empty(len(pool), np.int64)
        self._place_of[self._point_at] = np.arange(len(self._point_at))
        self._strata, self._removed = pool.points.strata[self._point_at], 0
        self._calipers = pool.points.calipers[self._point_at, -1:].ravel()

    def remove(self, points: np.ndarray) -> None:
        super().remove(points)
        self._vectors[self._place_of[points], -1] = _ABSENT
        self._removed += len(points)
        if self._removed > len(self._point_at) // 20:
            self._compact()

    def _spans(self, queries: Points) -> tuple[np.ndarray, np.ndarray]:
        start, stop = (np.searchsorted(self._strata, queries.strata + step) for step in (0, 1))
        if not self._by_caliper:
            return start, stop
        within, width = (self._calipers, start, stop, queries.calipers[:, -1]), self.pool.widths[-1]
        return bisect(*within, -width), bisect(*within, np.nextafter(width, np.inf))

    def visiting_order(self, queries: Points) -> np.ndarray:
        return np.argsort(self._spans(queries)[0], kind="stable")

    def search(self, queries: Points, k: int) -> Candidates:
        return self.search_each(queries, np.full(len(queries), k))

    def search_each(self, queries: Points, counts: np.ndarray) -> Candidates:
        start, stop = self._spans(queries)
        order = np.argsort(start, kind="stable")
        order, parts = order[stop[order] > start[order]], []
        while len(order):
            rows = order[:_BLOCK_QUERIES]
            widths = np.maximum.accumulate(stop[rows]) - start[rows[0]] + _GROUP
            cells = widths * np.arange(1, len(rows) + 1)
            rows = rows[: np.searchsorted(cells, len(self._table), "right")]
            found = self._search_block(queries.take(rows), counts[rows], start[rows], stop[rows])
            parts.append(found.renumbered(rows))
            order = order[len(rows) :]
        return Candidates.join(parts).sorted()

    def _search_block(
        self, queries: Points, counts: np.ndarray, start: np.ndarray, stop: np.ndarray
    ) -> Candidates:
        rows, vectors = len(queries), self._transform.apply(queries.score)
        points = self._point_at[start[0] : stop.max()]
        # The k-th least of the groups' minima is no less than the k-th least entry.
        size = int(np.clip(len(points) // (8 * counts.max()), 1, _GROUP))
        groups = -(-len(points) // size)
        table = self._table[: rows * size * groups].reshape(rows, size, groups)
        self._fill(table.reshape(rows, -1), queries, vectors, start, stop)
        minima, most = table.min(axis=1), min(int(counts.max()), groups)
        least = np.sort(np.partition(minima, most - 1, axis=1)[:, :most], axis=1)
        limit = self._limit(least[np.arange(rows), np.minimum(counts, most) - 1], vectors)
        query, group = np.nonzero(minima <= limit[:, None])
        if len(query) > 8 * counts.sum() + 64 * rows:  # float32 cannot tell them apart
            return self._fallback().search_each(queries, counts)
        entry, member = np.nonzero(table[query, :, group] <= limit[query, None])
        found = self.pool.measure(queries, query[entry], points[member * groups + group[entry]])
        return found.closest(rows, counts)

    def _fill(
        self,
        table: np.ndarray,
        queries: Points,
        vectors: np.ndarray,
        start: np.ndarray,
        stop: np.ndarray,
    ) -> None:
        """``|p|^2 - 2 q.p`` for the points from ``start[0]`` on; huge where p is not admissible."""
        first, last = int(start[0]), int(stop.max())
        factors = np.column_stack([-2 * vectors, np.ones(len(vectors))]).astype(np.float32)
        products = np.matmul(factors, self._vectors[first:last].T, out=table[:, : last - first])
        for row, low, high in zip(table, start - first, stop - first, strict=True):
            row[:low] = row[high:] = _ABSENT
        if len(self.pool.widths) > self._by_caliper:
            pairs = np.arange(len(queries))[:, None], self._point_at[None, first:last]
            products[~self.pool.admits(queries, *pairs)] = _ABSENT

    def _limit(self, kth: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The largest entry that a point as near as the one with entry ``kth`` can have.

        An entry is off by at most ``rounding * (|q| + |p|)^2``, and ``|p| <= |q| + distance``.
        """
        own, rounding = squared_norms(vectors), (vectors.shape[1] + 8) * EPSILON32
        margin = 8 * rounding * own + _UNDERFLOW
        squared = (kth + own + margin) / (1 - 2 * rounding)
        return np.minimum(squared * (1 + 2 * rounding) + margin - own, _ABSENT / 2)
