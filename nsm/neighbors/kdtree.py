"""Search with SciPy's KD-tree: for two or three columns, or where FAISS cannot be loaded."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from nsm.neighbors.arrays import group_order
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.index import Index, search_until_exact
from nsm.neighbors.points import Points
from nsm.neighbors.pool import Pool


class KDTreeIndex(Index):
    """For a pool without strata or calipers. Queries with many ties go to the fallback."""

    use_threads = True

    def __init__(self, pool: Pool, fallback: Callable[[], Index]) -> None:
        super().__init__(pool)
        self._tree = KDTree(pool.points.score, 32, balanced_tree=False, compact_nodes=False)
        self._fallback = fallback

    def visiting_order(self, queries: Points) -> np.ndarray:
        """By the cells of a grid on the first two columns."""
        first, second = (
            np.searchsorted(np.sort(column[:: len(column) // 255 + 1]), column)
            for column in queries.score.T[:2]
        )
        return group_order(first // 2 << 8 | second)

    def search(self, queries: Points, k: int) -> Candidates:
        counts = [k + 1, k + 32]
        return search_until_exact(self.pool, queries, k, self._propose, counts, self._fallback)

    def _propose(self, queries: Points, count: int) -> tuple[np.ndarray, np.ndarray]:
        distances, points = self._tree.query(queries.score, count)
        points[points == len(self.pool)] = -1
        return points, distances[:, -1] * (1 - 1e-13)  # its sums may round otherwise than ours
