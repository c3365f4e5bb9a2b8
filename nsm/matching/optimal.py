"""Matching without replacement with the least total distance, on SciPy's assignment solvers."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from nsm.errors import NsmError, counted
from nsm.matching.greedy import match_greedily
from nsm.matching.pairing import PairMatcher
from nsm.neighbors.arrays import group_order, hash_seed, offsets_of, order_within
from nsm.neighbors.backends import build_index
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.points import Points, pair_distances, take_rows
from nsm.neighbors.pool import Limits, Pool
from nsm.neighbors.search import match_with_replacement
from nsm.progress import progress

MAX_DENSE_CELLS = 10_000_000
MAX_PAIRS = 100_000  # in one stratum; the sparse solver's time grows with the square
_SPARE_NEIGHBOURS = 20
_CELLS_PER_STEP = 1 << 18
_COST_STEPS = 1e7


class Optimal(PairMatcher):
    accepts = ("k", "replace", "caliper", "exact", "sample_weight")

    def check(self) -> None:
        if self.options.estimand == "ate":
            raise NsmError(
                "estimand='ate' cannot be combined with method='optimal': every unit of both "
                "groups needs a match. Use nearest matching, or estimate the ATT or ATC."
            )
        if self.options.replace:
            raise NsmError(
                "method='optimal' needs replace=False: with replacement, the nearest matches "
                "already have the least total distance."
            )

    def describe(self, score: str) -> str:
        return (
            f"optimal {self.options.k}:1 matching, which minimises the total distance, on {score}"
        )

    def pair(
        self, queries: Points, rows: Points, k: int, limits: Limits, order: np.ndarray | None
    ) -> tuple[Candidates, list[str], None]:
        backend, seed = self.options.backend, hash_seed(self.options.seed)
        return *_match_optimally(queries, rows, k, limits, backend=backend, seed=seed), None


def _match_optimally(
    queries: Points, rows: Points, k: int, limits: Limits, *, backend: str, seed: int
) -> tuple[Candidates, list[str]]:
    """As many pairs as can be, first matches before second ones, with the least total distance.

    Also gives a note if a stratum was too large for the result to be surely the least.
    """
    rng = np.random.default_rng(seed)
    n_strata = max(queries.strata.max(), rows.strata.max()) + 1
    by_stratum = [_shuffled_strata(side.strata, n_strata, rng) for side in (queries, rows)]
    strata = [pair for pair in zip(*by_stratum, strict=True) if all(map(len, pair))]
    for units, others in strata:
        if k * len(units) > MAX_PAIRS and k * len(units) * len(others) > MAX_DENSE_CELLS:
            raise NsmError(
                f"method='optimal' takes at most {MAX_PAIRS:,} pairs in a stratum, and this match "
                f"asks for {k * len(units):,}. Split the rows with exact strata, or use "
                "method='nearest'."
            )
    parts, n_approximate = [], 0
    with progress("Matching", sum(len(units) for units, _ in strata)) as advance:
        for units, others in strata:
            sides, most = (queries.take(units), rows.take(others)), min(k, len(others))
            if most * len(units) * len(others) <= MAX_DENSE_CELLS:
                found = _assign_dense(distance_table(*sides, limits), most)
            else:
                edges, is_complete = _likely_pairs(*sides, most, limits, backend, seed)
                found = _assign_sparse(edges, len(units), most)
                n_approximate += 0 if is_complete else len(units)
            parts.append(Candidates(units[found.query], others[found.point], found.distance))
            advance(len(units))
    note = (
        f"For {counted(n_approximate, 'unit')} there were too many pairs to weigh them all, so "
        f"optimal matching chose among each unit's {k + _SPARE_NEIGHBOURS} nearest and the pairs "
        "of greedy matches. A smaller total distance, or under a caliper more pairs, may exist."
    )
    return Candidates.join(parts), [note] if n_approximate else []


def _shuffled_strata(
    strata: np.ndarray, n_strata: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """The solvers break ties by position, so each stratum's rows go to them in a random order."""
    order = group_order(strata, rng.permutation(len(strata)))
    return np.split(order, offsets_of(np.bincount(strata, minlength=n_strata))[1:-1])


def distance_table(queries: Points, rows: Points, limits: Limits) -> np.ndarray:
    """(queries, rows), infinite for a pair that the calipers forbid."""
    table = np.empty(len(queries) * len(rows))
    for start in range(0, len(table), _CELLS_PER_STEP):
        cells = np.arange(start, min(start + _CELLS_PER_STEP, len(table)))
        query, row = np.divmod(cells, len(rows))
        distance = pair_distances(queries.score, query, rows.score, row)
        gaps = np.abs(take_rows(queries.calipers, query) - take_rows(rows.calipers, row))
        allowed = (distance <= limits.max_distance) & (gaps <= limits.widths).all(axis=1)
        table[cells] = np.where(allowed, distance, np.inf)
    return table.reshape(len(queries), len(rows))


def _assign_dense(table: np.ndarray, k: int) -> Candidates:
    n_queries, n_rows = table.shape
    allowed = np.isfinite(table)
    cost = np.tile(table, (k, 1))
    if not allowed.all() or (k > 1 and k * n_queries > n_rows):
        # Rewards above any total distance put the number of pairs first, and first matches ahead
        # of second ones. A forbidden pair earns nothing, and stands for no match.
        reward = (table.max(initial=0, where=allowed) or 1.0) * (min(cost.shape) + 1)
        cost -= np.repeat(reward * np.arange(k, 0, -1), n_queries)[:, None]
        cost[np.isinf(cost)] = 0
    copy, row = linear_sum_assignment(cost)
    query = copy % n_queries
    return Candidates(query, row, table[query, row]).take(allowed[query, row])


def _likely_pairs(
    queries: Points, rows: Points, k: int, limits: Limits, backend: str, seed: int
) -> tuple[Candidates, bool]:
    """The pairs that the sparse solver may use, and whether they are all the admissible ones."""
    # All share one stratum; its code would only make the pool count up to it.
    queries, rows = (replace(side, strata=side.strata * 0) for side in (queries, rows))
    pool, listed = Pool(rows, seed=seed, limits=limits), k + _SPARE_NEIGHBOURS
    near = match_with_replacement(build_index(pool, queries, listed, backend), queries, listed)
    if np.bincount(near.query).max(initial=0) < listed:
        return near, True
    # Greedy pairs keep a full assignment feasible where near neighbours are too few. We take
    # two sets: in the given order, and with the units farthest out from the other group first.
    outwards = queries.score @ (queries.score.mean(axis=0) - rows.score.mean(axis=0))
    greedy = [
        match_greedily(Pool(rows, seed=seed, limits=limits), queries, order, k, backend)
        for order in (np.arange(len(queries)), order_within(None, -outwards))
    ]
    return Candidates.join([near, *greedy]), False


def _assign_sparse(edges: Candidates, n_queries: int, k: int) -> Candidates:
    if not len(edges.query):
        return edges
    rows, column = np.unique(edges.point, return_inverse=True)
    keys, first = np.unique(edges.query * len(rows) + column, return_index=True)
    edges, column = edges.take(first), column[first]
    # Costs are whole numbers above 0: the solver can cycle on fractions, and reads 0 as no edge.
    steps = np.rint(edges.distance / (edges.distance.max() or 1.0) * _COST_STEPS) + 1
    # Each of a query's k copies may stay unmatched, at a price above any total distance.
    copies = np.arange(k * n_queries)
    price = 2 * _COST_STEPS * len(copies) * (k - copies // n_queries)
    ends = (
        np.append(edges.query + n_queries * np.arange(k)[:, None], copies).astype(np.int32),
        np.append(np.tile(column, k), len(rows) + copies).astype(np.int32),
    )
    graph = sparse.csr_array((np.append(np.tile(steps, k), price), ends))
    copy, column = min_weight_full_bipartite_matching(graph)
    chosen = (copy.astype(np.int64) % n_queries * len(rows) + column)[column < len(rows)]
    return edges.take(np.searchsorted(keys, chosen))
