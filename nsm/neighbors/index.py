"""What the ways of searching have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from nsm.neighbors.arrays import group_order
from nsm.neighbors.candidates import TIED, Candidates
from nsm.neighbors.points import Points
from nsm.neighbors.pool import Pool

# (queries, count) -> points (n, count), -1 for none, and (n,) distances that no other point beats.
Proposer = Callable[[Points, int], tuple[np.ndarray, np.ndarray]]


class Index(ABC):
    """A search over a pool's free points."""

    batch_size = 16_384
    use_threads = False  # whether batches should run on several threads
    scans_everything = False  # so that many neighbours cost no more than one

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        # A search lists every tie, so many duplicates need small batches.
        self.batch_size = min(self.batch_size, max(16, (1 << 23) // pool.max_duplicates))

    @abstractmethod
    def search(self, queries: Points, k: int) -> Candidates:
        """Each query's k nearest admissible points and their ties, by query and distance."""

    def search_each(self, queries: Points, counts: np.ndarray) -> Candidates:
        """Like ``search``, with a k for each query."""
        return self.search(queries, int(counts.max())).closest(len(queries), counts)

    def visiting_order(self, queries: Points) -> np.ndarray:
        """An order of the queries in which neighbours read the same memory."""
        return group_order(queries.strata)

    def remove(self, points: np.ndarray) -> None:
        """Leave these points out of later searches."""
        self.pool.free[points] = False


def search_until_exact(
    pool: Pool,
    queries: Points,
    k: int,
    propose: Proposer,
    counts: list[int],
    fallback: Callable[[], Index],
) -> Candidates:
    """Ask for more and more proposals, until nothing left out can be among a query's k nearest.

    Queries that are still unproven after the last of ``counts`` go to the fallback.
    """
    parts, pending = [], np.arange(len(queries))
    for count in counts:
        batch = queries.take(pending)
        points, beyond = propose(batch, count)
        query, column = np.nonzero(points >= 0)
        found = pool.measure(batch, query, points[query, column]).closest(len(batch), k)
        needed = np.minimum(found.kth_distance(len(batch), k), pool.max_distance) * TIED
        proven = (needed < beyond) | np.isposinf(beyond)
        parts.append(found.take(proven[found.query]).renumbered(pending))
        pending = pending[~proven]
        if not len(pending):
            break
    else:
        parts.append(fallback().search(queries.take(pending), k).renumbered(pending))
    return Candidates.join(parts).sorted()
