"""Choose the way of searching that suits the score, the constraints and the back end."""

from scipy import sparse

from nsm.matching.brute import BruteIndex
from nsm.matching.index import Index
from nsm.matching.kdtree import KDTreeIndex
from nsm.matching.line import LineIndex
from nsm.matching.points import Points
from nsm.matching.pool import Pool

BACKENDS = ("faiss", "kdtree", "approximate")


def build_index(
    pool: Pool, queries: Points, k: int, backend: str, *, shrinking: bool = False
) -> Index:
    if pool.points.score.shape[1] == 1 and not (shrinking and len(pool.widths)):
        return LineIndex(pool, lambda: BruteIndex(pool))
    if (
        shrinking
        or pool.is_constrained
        or sparse.issparse(pool.points.score)
        or pool.points.score.shape[1] > 16
    ):
        return BruteIndex(pool)
    return KDTreeIndex(pool, lambda: BruteIndex(pool))
