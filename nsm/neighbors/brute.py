"""Compare each query with its whole stratum, a block at a time: for wide and sparse scores."""

import numpy as np
from scipy import sparse

from nsm.neighbors.arrays import group_order
from nsm.neighbors.candidates import TIED, Candidates
from nsm.neighbors.index import Index
from nsm.neighbors.points import Points, squared_norms, take_rows
from nsm.neighbors.pool import Pool

_BLOCK_CELLS = 1 << 22
_BLOCK_QUERIES = 256


class BruteIndex(Index):
    """A float64 matrix product shortlists the pairs, allowing for its rounding error."""

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self._order = group_order(pool.points.strata)
        self._score = take_rows(pool.points.score, self._order)
        self._is_sparse = sparse.issparse(self._score)
        if self._is_sparse:
            self._transposed = sparse.csr_array(self._score.T)
        else:
            self._centre = self._score.mean(axis=0)
            self._score -= self._centre
            self._transposed = self._score.T
        self._norms = squared_norms(self._score)
        self._rounding = 2 * (self._score.shape[1] + 8) * np.finfo(np.float64).eps
        largest = np.diff(pool.stratum_offsets).max()
        # Every point may tie, so a batch is no larger than a block.
        self.batch_size = int(np.clip(_BLOCK_CELLS // largest, 1, _BLOCK_QUERIES))
        self.use_threads = self._is_sparse  # BLAS has threads of its own

    def search(self, queries: Points, k: int) -> Candidates:
        order = self.visiting_order(queries)
        start, stop = self.pool.stratum_span(queries.strata[order])
        parts, first = [], 0
        while first < len(order):
            widths = stop[first : first + self.batch_size] - start[first]
            cells = widths * np.arange(1, len(widths) + 1)
            last = first + max(1, int(np.searchsorted(cells, _BLOCK_CELLS, "right")))
            if stop[last - 1] > start[first]:
                rows, columns = order[first:last], slice(start[first], stop[last - 1])
                parts.append(self._search_block(queries.take(rows), columns, k).renumbered(rows))
            first = last
        return Candidates.join(parts).sorted()

    def _search_block(self, queries: Points, columns: slice, k: int) -> Candidates:
        pool, points, norms = self.pool, self._order[columns], self._norms[columns]
        score = queries.score if self._is_sparse else queries.score - self._centre
        if len(points) == len(pool):
            table = (-2 * score) @ self._transposed
        else:
            table = (-2 * score) @ self._score[columns].T
        table = table.toarray() if self._is_sparse else table
        # With the query's own norm added, this bounds the squared distance from above.
        table += norms * (1 + self._rounding)
        if pool.constrains(queries) or not pool.free.all():
            allowed = pool.admits(queries, np.arange(len(queries))[:, None], points[None, :])
            allowed &= queries.strata[:, None] == pool.points.strata[points]
            np.putmask(table, ~allowed, np.inf)
        rank = min(k, len(points)) - 1
        kth = np.partition(table, rank, axis=1)[:, rank] if rank else table.min(axis=1)
        own = squared_norms(score)
        limit = (kth + own * (1 + self._rounding)) * TIED**2 - own * (1 - self._rounding)
        table -= norms * (2 * self._rounding)  # and now from below
        limit = np.minimum(limit, np.finfo(np.float64).max)
        query, column = np.divmod(np.flatnonzero(table <= limit[:, None]), len(points))
        return pool.measure(queries, query, points[column]).closest(len(queries), k)
