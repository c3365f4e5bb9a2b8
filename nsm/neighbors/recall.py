"""How many of an approximate search's neighbours are the true ones."""

import numpy as np
from numpy.typing import ArrayLike

from nsm.errors import NsmError, check_whole_number
from nsm.neighbors.arrays import hash_seed
from nsm.neighbors.brute import BruteIndex
from nsm.neighbors.candidates import TIED, Candidates
from nsm.neighbors.points import Points, Score, as_score, squared_norms
from nsm.neighbors.pool import Pool
from nsm.neighbors.search import as_points, match_with_replacement

_RECALL_SAMPLE = 500


def measure_recall(
    queries: ArrayLike | Score, pool: ArrayLike | Score, distances: ArrayLike, *, seed: int = 0
) -> float:
    """The share of neighbours that are truly among the k nearest, on up to 500 random queries.

    ``distances`` (n, k) are what ``nearest`` gave for these queries and this pool.
    """
    check_whole_number("seed", seed, least=0)
    given = as_score(distances, "distances")
    k = given.shape[1]
    asking, offered = as_points(queries, pool, k)
    if not len(asking) or len(given) != len(asking):
        raise NsmError("'distances' must have one row for each query, and at least one.")
    query = np.repeat(np.arange(len(asking)), k)
    found = Candidates(query, query, given.ravel())
    return sampled_recall(Pool(offered, seed=hash_seed(seed)), asking, found, k)


def sampled_recall(pool: Pool, queries: Points, found: Candidates, k: int) -> float:
    """Compare ``found`` with an exact search, for a sample of the queries."""
    rng = np.random.default_rng(pool.seed)
    sample = rng.choice(len(queries), min(len(queries), _RECALL_SAMPLE), replace=False)
    exact = match_with_replacement(BruteIndex(pool), queries.take(sample), k)
    if not len(exact.query):
        return 1.0
    farthest = np.full(len(queries), -np.inf)
    np.maximum.at(farthest, sample[exact.query], exact.distance)
    return float((found.distance <= farthest[found.query] * TIED).sum() / len(exact.query))


def recall_in_turn(pool: Pool, queries: Points, found: Candidates) -> float:
    """Of a sample of matches without replacement, the share that were the nearest row left.

    ``found`` lists them in the order in which they were made.
    """
    if not len(found.query):
        return 1.0
    point_of = np.empty(len(pool.members), np.int64)
    point_of[pool.members] = np.repeat(np.arange(len(pool)), pool.counts)
    last_turn = np.zeros(len(pool), np.int64)
    np.maximum.at(last_turn, point_of[found.point], np.arange(len(found.point)))
    last_turn[pool.free] = len(found.point)
    pool.free[:] = True
    turns = np.random.default_rng(pool.seed).permutation(len(found.query))[:_RECALL_SAMPLE]
    sample, given = queries.take(found.query[turns]), found.distance[turns] / TIED
    centre = sample.score.mean(axis=0)
    own, is_beaten = sample.score - centre, np.zeros(len(turns), bool)
    for points in np.array_split(np.arange(len(pool)), len(pool) // 4096 + 1):
        others = pool.points.score[points] - centre
        table = squared_norms(others) - 2 * own @ others.T
        query, column = np.nonzero(table < (given**2 - squared_norms(own))[:, None])
        point = points[column]
        rival = (last_turn[point] > turns[query]) & (
            pool.points.strata[point] == sample.strata[query]
        )
        nearer = pool.measure(sample, query[rival], point[rival])
        is_beaten[nearer.query[nearer.distance < given[nearer.query]]] = True
    return float(1 - is_beaten.mean())
