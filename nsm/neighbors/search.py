"""Nearest neighbours, where a row of the pool may serve any number of queries."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nsm.errors import NsmError, check_choice, check_whole_number, counted
from nsm.neighbors.arrays import hash_seed, ranges, splitmix64
from nsm.neighbors.backends import BACKENDS, build_index
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.index import Index
from nsm.neighbors.points import Points, Score, as_score, take_rows
from nsm.neighbors.pool import Limits, Pool, distinct_queries
from nsm.neighbors.ties import TiedRows
from nsm.progress import progress
from nsm.threads import in_threads

MAX_TIED_PAIRS = 20_000_000
_PAIRS_PER_BATCH = 1 << 18


def nearest(
    queries: ArrayLike | Score,
    pool: ArrayLike | Score,
    k: int = 1,
    *,
    backend: str = "faiss",
    seed: int = 0,
    query_keys: ArrayLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Find each query's k nearest rows of the pool, by Euclidean distance in float64.

    Args:
        queries: (n,) or (n, d), dense or SciPy sparse.
        pool: (m,) or (m, d), likewise.
        k: How many neighbours; at most m.
        backend: ``"faiss"`` and ``"kdtree"`` are exact and give the same answer. ``"approximate"``
            may miss neighbours; see ``measure_recall``.
        seed: Seeds the draw that each query makes among tied rows.
        query_keys: (n,) integers that identify the queries in those draws; by default their
            positions. With its keys, a share of the queries gets the same answers as the whole.

    Returns:
        Distances and row positions in the pool, both (n, k), nearest first.

    Examples:
        >>> from nsm.neighbors import nearest
        >>> distances, rows = nearest([[0, 0]], [[3, 4], [9, 9], [0, 1]], k=2)
        >>> distances.tolist(), rows.tolist()
        ([[1.0, 5.0]], [[2, 0]])
    """
    check_choice("backend", backend, BACKENDS)
    check_whole_number("seed", seed, least=0)
    asking, offered = as_points(queries, pool, k)
    keys = np.arange(len(asking)) if query_keys is None else np.asarray(query_keys)
    if keys.shape != (len(asking),) or (keys.size and keys.dtype.kind not in "iu"):
        raise NsmError(f"'query_keys' must hold one integer for each of {len(asking):,} queries.")
    distances, indices = np.empty((len(asking), k)), np.empty((len(asking), k), np.int64)
    if len(asking):
        index = build_index(Pool(offered, seed=hash_seed(seed)), asking, k, backend)
        for rows, found in _draw_batches(index, asking, k, keys):
            distances[rows] = found.distance.reshape(-1, k)
            indices[rows] = found.point.reshape(-1, k)
    return distances, indices


def match_with_replacement(index: Index, queries: Points, k: int) -> Candidates:
    """Up to k rows of the pool for each query; a query's entries are adjacent and sorted."""
    batches = _draw_batches(index, queries, k, np.arange(len(queries)))
    return Candidates.join([found.renumbered(rows) for rows, found in batches])


def match_among_duplicates(
    pool: Pool, rows: Points, queries: Points, k: int, backend: str
) -> Candidates:
    """``match_with_replacement`` for a pool of ``rows`` in which many points are duplicates.

    Listing all those within the calipers would be quadratic. With the last caliper alone they
    merge, so we draw spare rows under that one, and keep the first k that meet the others. A query
    for which that keeps failing has few admissible duplicates, and lists them.
    """
    relaxed_rows, relaxed_queries = (
        replace(s, calipers=s.calipers[:, -1:]) for s in (rows, queries)
    )
    relaxed_pool = Pool(
        relaxed_rows, seed=pool.seed, limits=Limits(pool.widths[-1:], pool.max_distance)
    )
    index = build_index(relaxed_pool, relaxed_queries, k, backend)
    parts, is_pending = [], np.ones(len(queries), bool)
    for spare in (8 * k, 128 * k):
        pending = np.flatnonzero(is_pending)
        for batch, found in _draw_batches(index, relaxed_queries.take(pending), spare, pending):
            units = pending[batch]
            gaps = take_rows(rows.calipers, found.point) - take_rows(
                queries.calipers, units[found.query]
            )
            admissible = found.take((np.abs(gaps) <= pool.widths).all(axis=1))
            offsets = admissible.offsets(len(units))
            done = (np.diff(offsets) >= k) | (np.diff(found.offsets(len(units))) < spare)
            _, entries = ranges(offsets[:-1], np.minimum(np.diff(offsets), k) * done)
            parts.append(admissible.take(entries).renumbered(units))
            is_pending[units[done]] = False
    if len(pending := np.flatnonzero(is_pending)):
        rest = queries.take(pending)
        found = match_with_replacement(build_index(pool, rest, k, backend), rest, k)
        parts.append(found.renumbered(pending))
    return Candidates.join(parts)


def match_all_ties(index: Index, queries: Points, k: int) -> Candidates:
    """Like ``match_with_replacement``, with every row that ties with the k-th."""
    parts, total = [], 0
    for rows in _batches(index, queries, k):
        distinct, source = distinct_queries(index.pool, queries.take(rows))
        tied = TiedRows(index.pool, distinct, index.search(distinct, k), source)
        counts = tied.count_all(k)
        total += int(counts.sum())
        if total > MAX_TIED_PAIRS:
            raise NsmError(
                f"ties='all' would list more than {MAX_TIED_PAIRS:,} pairs, because so many units "
                "have the same score. Use ties='random', or method='cem', which weights whole "
                "groups of equal units without listing pairs."
            )
        parts.append(tied.take_all(counts).renumbered(rows))
    return Candidates.join(parts)


def _batches(index: Index, queries: Points, k: int) -> list[np.ndarray]:
    if not len(queries):
        return []
    order = index.visiting_order(queries)
    size = max(1, min(index.batch_size, _PAIRS_PER_BATCH // k))
    return [order[start : start + size] for start in range(0, len(order), size)]


def _draw_batches(
    index: Index, queries: Points, k: int, keys: np.ndarray
) -> Iterator[tuple[np.ndarray, Candidates]]:
    def draw(rows: np.ndarray) -> Candidates:
        pool = index.pool
        distinct, source = distinct_queries(pool, queries.take(rows))
        found = index.search(distinct, k)
        if not pool.has_repeats and found.tie_starts().all():
            return found
        return TiedRows(pool, distinct, found, source).draw(k, splitmix64(keys[rows], pool.seed))

    batches = _batches(index, queries, k)
    results = in_threads(draw, batches) if index.use_threads else map(draw, batches)
    with progress("Finding neighbours", len(queries)) as advance:
        for rows, found in zip(batches, results, strict=True):
            advance(len(rows))
            yield rows, found


def as_points(queries: ArrayLike | Score, pool: ArrayLike | Score, k: int) -> tuple[Points, Points]:
    check_whole_number("k", k, least=1)
    asking, offered = as_score(queries, "queries"), as_score(pool, "pool")
    if asking.shape[1] != offered.shape[1]:
        raise NsmError(
            f"The queries have {counted(asking.shape[1], 'column')} and the pool has "
            f"{offered.shape[1]:,}. Give both the same columns."
        )
    if k > offered.shape[0]:
        raise NsmError(
            f"k={k} is more than the pool's {counted(offered.shape[0], 'row')}. "
            "Lower k or give a larger pool."
        )
    if sparse.issparse(asking) or sparse.issparse(offered):
        asking, offered = sparse.csr_array(asking), sparse.csr_array(offered)
    return Points.unconstrained(asking), Points.unconstrained(offered)
