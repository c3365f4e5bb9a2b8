"""Exact search over an inverted file whose cells are the leaves of a forest.

A query first scans the cell that it falls in, which gives it a radius. It then scans only the cells
whose boxes reach into that radius and into its calipers, and the radius shrinks as it goes. FAISS
scans the cells in float32. Whatever comes within rounding error of the radius is measured again
in float64, which decides.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nsm.neighbors.arrays import group_order, ranges
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.forest import CELL_SIZE, KDForest
from nsm.neighbors.index import Index
from nsm.neighbors.points import Points, squared_norms
from nsm.neighbors.pool import Pool
from nsm.neighbors.transform import EPSILON32, Float32Transform

# (queries (n, d), vectors (m, d), ids (n, CELL_SIZE)) -> squared distances (n, CELL_SIZE), float32.
Scanner = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_BRANCHES_PER_ROUND = 1 << 15
_NEIGHBOURS_PER_CELL = 4  # neighbours that a single cell can be expected to give
_CELLS_PER_SCAN = 1 << 13
_UNBOUNDED = 1e18  # above any transformed distance; its square fits float32


def scan_with_numpy(queries: np.ndarray, vectors: np.ndarray, ids: np.ndarray) -> np.ndarray:
    differences = vectors.take(ids, axis=0)
    differences -= queries[:, None]
    return np.einsum("ijk,ijk->ij", differences, differences)


class CellIndex(Index):
    """``queries`` are all that will be asked; the transform is fitted to them too."""

    batch_size = 8192
    use_threads = True

    def __init__(self, pool: Pool, queries: Points, scanner: Scanner) -> None:
        super().__init__(pool)
        self.scanner = scanner
        self.transform = Float32Transform(pool.points.score, queries.score, rotate=True)
        low = high = self.coordinates(pool.points)
        width = pool.points.score.shape[1]
        if pool.has_repeats and len(pool.widths):
            high = np.hstack([low[:, :width], pool.highest])
        self.forest = KDForest(low, high, pool.points.strata, pool.widths)
        # FAISS reads the vectors in the order of the cells. An empty place is infinitely far.
        self.point_at = self.forest.cells.ravel()
        self.vectors = low[:, :width].astype(np.float32).take(self.point_at, axis=0, mode="clip")
        self.vectors[self.point_at == len(pool)] = np.inf
        self._place_of = np.empty(len(pool) + 1, np.int64)
        self._place_of[self.point_at] = np.arange(len(self.point_at))
        self.point_at = np.minimum(self.point_at, len(pool) - 1)

    def coordinates(self, points: Points) -> np.ndarray:
        transformed = self.transform.apply(points.score)
        return np.hstack([transformed, points.calipers]) if len(self.pool.widths) else transformed

    def visiting_order(self, queries: Points) -> np.ndarray:
        cells = np.empty(len(queries), np.int64)
        for start in range(0, len(queries), 1 << 15):
            rows = np.arange(start, min(start + (1 << 15), len(queries)))
            part = queries.take(rows)
            cells[rows] = self.forest.nearest_cells(self.coordinates(part), part.strata)
        return group_order(cells)

    def remove(self, points: np.ndarray) -> None:
        super().remove(points)
        self.vectors[self._place_of[points]] = np.inf
        self.forest.remove(points)

    def search(self, queries: Points, k: int) -> Candidates:
        return self.search_each(queries, np.full(len(queries), k))

    def search_each(self, queries: Points, counts: np.ndarray) -> Candidates:
        return _Search(self, queries, counts).run()

    def share_scanned(self, queries: Points, k: int) -> float:
        """How much of the pool the average one of these queries has to scan."""
        search = _Search(self, queries, np.full(len(queries), k))
        search.run()
        return search.cells_scanned / len(queries) / len(self.forest.cells)


class _Branches(NamedTuple):
    """Nodes that queries have yet to enter, with their squared distances from the boxes."""

    query: np.ndarray
    node: np.ndarray
    bound: np.ndarray

    @classmethod
    def join(cls, parts: list["_Branches"]) -> "_Branches":
        return cls(
            *(
                map(np.concatenate, zip(*parts, strict=True))
                if parts
                else np.empty((3, 0), np.int64)
            )
        )

    def where(self, mask: np.ndarray) -> "_Branches":
        entries = mask.nonzero()[0]
        return _Branches(self.query[entries], self.node[entries], self.bound[entries])


class _Search:
    def __init__(self, index: CellIndex, queries: Points, k: np.ndarray) -> None:
        self._index, self._forest, self._queries, self._k = index, index.forest, queries, k
        self._coordinates = index.coordinates(queries)
        self._width = queries.score.shape[1]
        transformed = self._coordinates[:, : self._width]
        self._vectors = transformed.astype(np.float32)
        self._box_errors = index.transform.errors(transformed, float(np.finfo(np.float64).eps))
        self._scan_errors = index.transform.errors(transformed, EPSILON32)
        # The transformed radius is never less than the distance to the k-th nearest point.
        self._radius = np.full(len(queries), _UNBOUNDED)
        self._shrink(min(index.pool.max_distance * index.transform.scale, _UNBOUNDED))
        self._near: list[Candidates] = []  # places for points, and float32 squared distances
        self._unranked, self._is_ranked = 0, False
        self.cells_scanned = 0

    def run(self) -> Candidates:
        query, node = np.arange(len(self._queries)), self._forest.roots(self._queries.strata)
        branches = _Branches(query, node, self._bounds(query, node))
        if self._k.max() > _NEIGHBOURS_PER_CELL:
            branches = self._scan_first_k(branches)
        waiting = [branches]
        while waiting:
            # Newest first and a limited number at a time, which bounds the memory.
            branches = waiting.pop()
            if len(branches.query) > _BRANCHES_PER_ROUND:
                waiting.append(_Branches(*(part[:-_BRANCHES_PER_ROUND] for part in branches)))
                branches = _Branches(*(part[-_BRANCHES_PER_ROUND:] for part in branches))
            if len(branches.query):
                waiting.append(self._descend(branches))
        query, place, _ = Candidates.join(self._near)
        found = self._index.pool.measure(self._queries, query, self._index.point_at[place])
        return found.closest(len(self._queries), self._k)

    def _shrink(self, radius: np.ndarray | float) -> None:
        np.minimum(self._radius, radius, out=self._radius)
        relative, absolute = self._box_errors
        self._box_limit = (self._radius * (1 + relative) + absolute) ** 2
        relative, absolute = self._scan_errors
        self._scan_limit = ((self._radius * (1 + relative) + absolute) ** 2).astype(np.float32)

    def _bounds(self, query: np.ndarray, node: np.ndarray) -> np.ndarray:
        """Squared distances to boxes; infinite for a box that is empty or outside a caliper."""
        own = self._coordinates.take(query, axis=0)
        gap = self._forest.high.take(node, axis=0)
        np.minimum(gap, own, out=gap)
        np.maximum(gap, self._forest.low.take(node, axis=0), out=gap)
        gap -= own
        bound = squared_norms(gap[:, : self._width])
        for column, width in enumerate(self._index.pool.widths, self._width):
            np.putmask(bound, np.abs(gap[:, column]) > width, np.inf)
        return bound

    def _children(self, query: np.ndarray, left: np.ndarray) -> tuple[_Branches, _Branches]:
        """The nearer and the farther of the nodes ``left`` and ``left + 1``."""
        bound = self._bounds(np.concatenate([query, query]), np.concatenate([left, left + 1]))
        to_left, to_right = bound[: len(query)], bound[len(query) :]
        right_first = to_right < to_left
        return (
            _Branches(query, left + right_first, np.minimum(to_left, to_right)),
            _Branches(query, left + ~right_first, np.maximum(to_left, to_right)),
        )

    def _descend(self, branches: _Branches) -> _Branches:
        """Follow each branch through the nearer child to a leaf and scan it. Give those passed."""
        ended, passed = [], []
        while True:
            left = self._forest.child[branches.node]
            within, is_leaf = branches.bound <= self._box_limit[branches.query], left < 0
            ended.append(branches.where(within & is_leaf))
            going = (within & ~is_leaf).nonzero()[0]
            if not len(going):
                break
            branches, farther = self._children(branches.query[going], left[going])
            passed.append(farther.where(farther.bound <= self._box_limit[farther.query]))
        query, leaf, _ = _Branches.join(ended)
        self._scan(query, self._forest.first_cell[leaf])
        return _Branches.join(passed)

    def _scan_first_k(self, branches: _Branches) -> _Branches:
        """A first descent that scans whole nodes on its way, until they hold k points."""
        forest, wanted = self._forest, self._k + self._k // 4
        ended, passed = [], []
        while True:
            left = forest.child[branches.node]
            stops = (left < 0) | (forest.size[branches.node] < 2 * wanted[branches.query])
            ended.append(branches.where(stops))
            going = (~stops).nonzero()[0]
            if not len(going):
                break
            query = branches.query[going]
            nearer, farther = self._children(query, left[going])
            size = forest.size[nearer.node]
            too_few = size < wanted[query]
            wanted[query] -= size * too_few
            ended.append(nearer.where(too_few))
            passed.append(farther.where(~too_few))
            node = np.where(too_few, farther.node, nearer.node)
            branches = _Branches(query, node, np.where(too_few, farther.bound, nearer.bound))
        nodes = _Branches.join(ended)
        query, node, _ = nodes.where(nodes.bound <= self._box_limit[nodes.query])
        entry, cell = ranges(
            forest.first_cell[node], forest.last_cell[node] - forest.first_cell[node]
        )
        occupied = forest.size[forest.leaves[cell]] > 0
        self._scan(query[entry[occupied]], cell[occupied])
        return _Branches.join(passed)

    def _scan(self, query: np.ndarray, cell: np.ndarray) -> None:
        self.cells_scanned += len(cell)
        parts = [
            self._scan_cells(
                query[start : start + _CELLS_PER_SCAN], cell[start : start + _CELLS_PER_SCAN]
            )
            for start in range(0, len(cell), _CELLS_PER_SCAN)
        ]
        self._near += parts
        self._unranked += sum(len(part.query) for part in parts)
        # Rank again after k / 2 new candidates a query. A single neighbour needs no ranking.
        if self._unranked > (self._k.sum() // 2 if self._is_ranked and self._k.max() > 1 else 0):
            near = Candidates.join(self._near)
            self._shrink_to(near.kth_distance(len(self._queries), self._k))
            self._near = [near.take(near.distance <= self._scan_limit[near.query])]
            self._unranked, self._is_ranked = 0, True

    def _scan_cells(self, query: np.ndarray, cell: np.ndarray) -> Candidates:
        index, k = self._index, self._k
        places = (cell * CELL_SIZE)[:, None] + np.arange(CELL_SIZE)
        squared = index.scanner(self._vectors.take(query, axis=0), index.vectors, places)
        has_calipers = len(index.pool.widths) > 0
        if k.max() <= _NEIGHBOURS_PER_CELL and not self._near:
            if has_calipers:
                allowed = index.pool.admits(self._queries, query[:, None], index.point_at[places])
                np.putmask(squared, ~allowed, np.inf)
            kth = np.full(len(self._queries), np.inf, np.float32)
            np.minimum.at(kth, query, np.sort(squared, axis=1)[:, k.max() - 1])
            self._shrink_to(kth)
            has_calipers = False
        entries = np.flatnonzero(squared <= self._scan_limit[query][:, None])
        near = Candidates(query[entries // CELL_SIZE], places.take(entries), squared.take(entries))
        if has_calipers:
            near = near.take(
                index.pool.admits(self._queries, near.query, index.point_at[near.point])
            )
        return near

    def _shrink_to(self, scanned: np.ndarray) -> None:
        """Take as radius the most that these float32 squared distances can truly be."""
        relative, absolute = self._scan_errors
        self._shrink((np.sqrt(scanned, dtype=np.float64) + absolute) / (1 - relative))
