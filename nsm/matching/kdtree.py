"""Search with SciPy's KD-tree, for where FAISS cannot be loaded."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from nsm.matching.candidates import Candidates
from nsm.matching.index import Index, widen_until_proven
from nsm.matching.points import Points
from nsm.matching.pool import Pool


class KDTreeIndex(Index):
    """For a pool without strata or calipers. Queries with many ties go to the fallback."""

    shares_cores = True

    def __init__(self, pool: Pool, fallback: Callable[[], Index]) -> None:
        super().__init__(pool)
        self._tree = KDTree(pool.points.score, balanced_tree=False)
        self._fallback = fallback

    def search(self, queries: Points, k: int) -> Candidates:
        counts = [k + 1, k + 32]
        return widen_until_proven(self.pool, queries, k, self._propose, counts, self._fallback)

    def _propose(self, queries: Points, count: int) -> tuple[np.ndarray, np.ndarray]:
        distances, points = self._tree.query(queries.score, count)
        points[points == len(self.pool)] = -1
        return points, distances[:, -1] * (1 - 1e-13)  # its sums may round otherwise than ours
