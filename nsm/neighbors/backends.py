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
from nsm.neighbors.shortlist import ShortlistIndex
from nsm.neighbors.sorted_index import SortedIndex
from nsm.progress import notice
from nsm.threads import thread_count

SomeIndex = TypeVar("SomeIndex", bound=Index)

BACKENDS = ("faiss", "kdtree", "approximate")

_SCIPY_COLUMNS = 3  # up to this width SciPy's tree is faster than any other search
_ALWAYS_TREE_COLUMNS = 10  # up to this width a tree is faster than a product on any large data
_MAX_TREE_COLUMNS = 64
_SMALL_CELLS = 1 << 18  # queries times points up to which no index is built
_FLAT_CELLS = 1 << 22  # and up to which FAISS's flat index is as fast as a tree
_FEWEST_TO_APPROXIMATE = 2000
# A matrix product compares a pair in about this share of the time that a scan of cells takes.
_PRODUCT_COST = 0.05
_SLOW_SECONDS = 180


def build_index(
    pool: Pool, queries: Points, k: int, backend: str, *, removes_points: bool = False
) -> Index:
    """An index for these queries. ``removes_points`` says that points will be removed from it."""
    score, pairs = pool.points.score, len(pool) * len(queries)
    width, is_plain = score.shape[1], not (removes_points or pool.constrains(queries))
    brute = _once(lambda: BruteIndex(pool))
    cells = _once(lambda: CellIndex(pool, queries, _scanner(backend)))
    shortlist = _once(lambda: ShortlistIndex(pool, queries, brute))
    if width == 1 and not (removes_points and len(pool.widths)):
        return SortedIndex(pool, cells)
    if sparse.issparse(score) or pairs <= _SMALL_CELLS:
        _announce_if_slow(pool, queries)
        return brute()
    is_narrow, uses_faiss = width <= _ALWAYS_TREE_COLUMNS, backend != "kdtree"
    if backend == "approximate" and len(pool) >= _FEWEST_TO_APPROXIMATE:
        from nsm.neighbors.approximate import ApproximateIndex

        return ApproximateIndex(pool, queries, k, shortlist, removes_points)
    if is_plain and uses_faiss:
        from nsm.neighbors import faiss_search

        if pairs <= _FLAT_CELLS or faiss_search.has_gpu():
            return faiss_search.FlatIndex(pool, queries, cells if is_narrow else brute)
    if is_plain and width <= (_SCIPY_COLUMNS if uses_faiss else _ALWAYS_TREE_COLUMNS):
        return KDTreeIndex(pool, cells)
    if is_narrow or (width <= _MAX_TREE_COLUMNS and _cells_pay(pool, queries, k, backend)):
        return cells()
    _announce_if_slow(pool, queries)
    return faiss_search.FlatIndex(pool, queries, brute) if is_plain and uses_faiss else shortlist()


def _cells_pay(pool: Pool, queries: Points, k: int, backend: str) -> bool:
    """Judged on part of the pool. The share that a tree scans falls as the pool grows."""
    step = 1 if pool.constrains(queries) else len(pool) // 30_000 + 1
    if step > 1:
        pool = Pool(pool.points.take(np.arange(0, len(pool), step)), seed=0)
    sample = queries.take(np.arange(0, len(queries), len(queries) // 32 + 1))
    start, stop = pool.stratum_span(sample.strata)
    share = CellIndex(pool, sample, _scanner(backend)).share_scanned(sample, k) / step**0.3
    return share < _PRODUCT_COST * (stop - start).mean() / len(pool)


def _announce_if_slow(pool: Pool, queries: Points) -> None:
    """Before a search that compares every pair in a stratum."""
    start, stop = pool.stratum_span(queries.strata)
    score, pairs = pool.points.score, float((stop - start).sum())
    # Nanoseconds for a pair on one core, as benchmarks.wide_search finds them.
    cost = 20 if sparse.issparse(score) else 1.4 + 0.04 * score.shape[1]
    if (seconds := pairs * cost / 1e9 / thread_count()) > _SLOW_SECONDS:
        faster = "--backend approximate (backend='approximate'), which reports its recall"
        if sparse.issparse(score):
            faster = "a score of few columns, such as --score neural (score='neural')"
        notice(
            f"Exact search in {score.shape[1]:,} columns compares up to {pairs:,.0f} pairs, and "
            f"may take {seconds / 60:,.0f} minutes. A faster choice is {faster}."
        )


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
