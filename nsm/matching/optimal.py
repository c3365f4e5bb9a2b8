"""Matching without replacement with the least total distance, on SciPy's assignment solvers."""

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from nsm.matching.arrays import group_order
from nsm.matching.backends import build_index
from nsm.matching.candidates import Candidates
from nsm.matching.greedy import match_greedily
from nsm.matching.points import Points, pair_distances
from nsm.matching.pool import Pool
from nsm.matching.search import match_with_replacement
from nsm.progress import progress

MAX_DENSE_CELLS = 10_000_000
SPARSE_NEIGHBOURS = 20
_SMALL_STRATA_CELLS = 1 << 14


def match_optimally(
    pool: Pool, queries: Points, rows: Points, k: int, backend: str
) -> tuple[Candidates, list[str]]:
    """As many pairs as can be, first matches first, with the least total distance; and notes.

    ``rows`` are those that the pool was made from.
    """
    n_strata = max(queries.strata.max(), rows.strata.max()) + 1
    n_units, n_others = (np.bincount(side.strata, minlength=n_strata) for side in (queries, rows))
    is_large = (k * n_units * n_others > MAX_DENSE_CELLS)[queries.strata]
    small, large = np.flatnonzero(~is_large), np.flatnonzero(is_large)
    found = match_dense(
        queries.take(small), rows, k, pool.widths, pool.reach, pool.salt
    ).renumbered(small)
    if not len(large):
        return found, []
    queries, listed = queries.take(large), SPARSE_NEIGHBOURS + k
    near = match_with_replacement(build_index(pool, queries, listed, backend), queries, listed)
    # The greedy pairs keep a full matching within reach where near neighbours are too few.
    greedy = match_greedily(pool, queries, np.arange(len(queries)), k, backend)
    best = match_sparse(Candidates.join([near, greedy]), len(queries), len(rows), k, pool.salt)
    note = f"Optimal matching considered each unit's {listed} nearest candidates, so it may not be optimal."
    return Candidates.join([found, best.renumbered(large)]), [note]


def match_dense(
    queries: Points, rows: Points, k: int, widths: np.ndarray, reach: float, salt: int
) -> Candidates:
    """The exact optimum, one stratum at a time. Give the pairs as (query, row, distance)."""
    rng = np.random.default_rng(salt)
    n_strata = max(queries.strata.max(initial=0), rows.strata.max(initial=0)) + 1
    parts = []
    groups = [_shuffled_strata(side.strata, n_strata, rng) for side in (queries, rows)]
    with progress("Matching", len(queries)) as advance:
        for units, others in zip(*groups, strict=True):
            if len(units) and len(others):
                query, row = np.repeat(units, len(others)), np.tile(others, len(units))
                table = pair_distances(queries.score, query, rows.score, row)
                table[table > reach] = np.inf
                for column, width in enumerate(widths):
                    gap = queries.calipers[query, column] - rows.calipers[row, column]
                    table[np.abs(gap) > width] = np.inf
                table = table.reshape(len(units), len(others))
                unit, other = _assign_dense(table, k)
                parts.append(Candidates(units[unit], others[other], table[unit, other]))
            advance(len(units))
    return Candidates.join(parts)


def _shuffled_strata(
    strata: np.ndarray, n_strata: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """The solver breaks ties by position, so each stratum's rows go to it in a random order."""
    order = rng.permutation(len(strata))
    order = order[group_order(strata[order])]
    return np.split(order, np.cumsum(np.bincount(strata, minlength=n_strata))[:-1])


def _assign_dense(table: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    n_units, n_others = table.shape
    k = min(k, n_others)
    allowed = np.isfinite(table)
    cost = np.tile(table, (k, 1))
    if not allowed.all() or (k > 1 and k * n_units > n_others):
        # Rewards above any total distance put the number of matches first, and first matches
        # ahead of second ones. A forbidden pair earns nothing, and stands for no match.
        reward = (table[allowed].max(initial=0) or 1.0) * (min(cost.shape) + 1)
        cost -= np.repeat(reward * np.arange(k, 0, -1), n_units)[:, None]
        cost[np.isinf(cost)] = 0
    copy, other = linear_sum_assignment(cost)
    real = allowed[copy % n_units, other]
    return copy[real] % n_units, other[real]


def match_sparse(edges: Candidates, n_queries: int, n_rows: int, k: int, salt: int) -> Candidates:
    """The optimum among the given pairs, which may hold repeats."""
    if not len(edges.query):
        return edges
    keys, first = np.unique(edges.query * n_rows + edges.point, return_index=True)
    edges = edges.take(first)
    # Whole-number costs: on fractions the solver can cycle for ever.
    steps = np.rint(edges.distance / (edges.distance.max() or 1.0) * 1e7) + 1
    copies = np.arange(k * n_queries)
    penalty = 1e7 * (len(copies) + 1) * (k - copies // n_queries)
    cost = np.concatenate([np.tile(steps, k), penalty])
    copy = np.concatenate([(edges.query + n_queries * np.arange(k)[:, None]).ravel(), copies])
    column = np.concatenate([np.tile(edges.point, k), n_rows + copies])
    graph = sparse.csr_array((cost, (copy.astype(np.int32), column.astype(np.int32))))
    copy, column = min_weight_full_bipartite_matching(graph)
    real = column < n_rows
    chosen = (copy[real].astype(np.int64) % n_queries) * n_rows + column[real]
    return edges.take(np.searchsorted(keys, chosen))
