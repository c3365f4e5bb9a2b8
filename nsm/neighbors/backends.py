"""Choose the way of searching that suits the score, the constraints and the back end."""

import functools
import threading
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import sparse

from nsm.neighbors.brute import BruteIndex
from nsm.neighbors.cells import CellIndex, Scanner, scan_with_numpy
from nsm.neighbors.index import Index
from nsm.neighbors.kdtree import KDTreeIndex
from nsm.neighbors.points import Points
from nsm.neighbors.pool import Pool
from nsm.neighbors.sorted_index import SortedIndex

SomeIndex = TypeVar("SomeIndex", bound=Index)

BACKENDS = ("faiss", "kdtree", "approximate")

_ALWAYS_TREE_COLUMNS = 10  # up to this width the tree is faster on any data
_MAX_TREE_COLUMNS = 64
_SMALL_CELLS = 1 << 16  # queries times points up to which no index is built
_FEWEST_TO_APPROXIMATE = 2000
# A matrix product compares a pair in about this share of the time that a scan of cells takes.
_PRODUCT_COST = 0.25


def build_index(
    pool: Pool, queries: Points, k: int, backend: str, *, removes_points: bool = False
) -> Index:
    """An index for these queries. ``removes_points`` says that points will be removed from it."""
    score = pool.points.score
    width, is_plain = score.shape[1], not (removes_points or pool.constrains(queries))
    brute = _once(lambda: BruteIndex(pool))
    cells = _once(lambda: CellIndex(pool, queries, _scanner(backend)))
    if width == 1 and not (removes_points and len(pool.widths)):
        return SortedIndex(pool, cells)
    if sparse.issparse(score) or len(pool) * len(queries) <= _SMALL_CELLS:
        return brute()
    if backend == "kdtree" and is_plain and width <= _ALWAYS_TREE_COLUMNS:
        return KDTreeIndex(pool, cells)

    def tree_is_faster() -> bool:
        if width <= _ALWAYS_TREE_COLUMNS or width > _MAX_TREE_COLUMNS:
            return width <= _ALWAYS_TREE_COLUMNS
        sample = queries.take(np.arange(0, len(queries), len(queries) // 64 + 1))
        start, stop = pool.stratum_span(sample.strata)
        product_cost = _PRODUCT_COST * (stop - start).mean() / len(pool) * (1 if is_plain else 3)
        return cells().share_scanned(sample, k) < product_cost

    if backend != "kdtree" and not removes_points:
        from nsm.neighbors import faiss_search

        if backend == "approximate" and len(pool) >= _FEWEST_TO_APPROXIMATE:
            return faiss_search.ApproximateIndex(pool, queries, k, brute)
        if is_plain and faiss_search.has_gpu():
            return faiss_search.FlatIndex(
                pool, queries, cells if width <= _ALWAYS_TREE_COLUMNS else brute
            )
        if is_plain:
            return cells() if tree_is_faster() else faiss_search.FlatIndex(pool, queries, brute)
    return cells() if tree_is_faster() else brute()


def _scanner(backend: str) -> Scanner:
    if backend == "kdtree":
        return scan_with_numpy
    from nsm.neighbors.faiss_search import scan_with_faiss

    return scan_with_faiss


def _once(build: Callable[[], SomeIndex]) -> Callable[[], SomeIndex]:
    """Build an index when it is first needed, by whichever thread needs it."""
    lock, cached = threading.Lock(), functools.cache(build)

    def get() -> SomeIndex:
        with lock:
            return cached()

    return get
