"""Exact search with FAISS. Import this module late: the KD-tree back end must not load it."""

from collections.abc import Callable
from typing import Any

import faiss
import numpy as np

from nsm.neighbors.candidates import Candidates
from nsm.neighbors.device import chosen_gpu
from nsm.neighbors.index import Index, search_until_exact
from nsm.neighbors.points import Points, squared_norms
from nsm.neighbors.pool import Pool
from nsm.neighbors.transform import EPSILON32, Float32Transform

MOST_PROPOSALS = 1024  # what every GPU index can return


def scan_with_faiss(queries: np.ndarray, vectors: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Squared distances (n, m) from each query to ``vectors[ids]``, summed from differences."""
    squared = np.empty(ids.shape, np.float32)
    pointers = map(faiss.swig_ptr, (squared, queries, vectors, ids))
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)  # for this thread only; the batches already run in parallel
    try:
        # By name, because FAISS's type stubs leave it out.
        vars(faiss)["fvec_L2sqr_by_idx"](*pointers, vectors.shape[1], *ids.shape)
    finally:
        faiss.omp_set_num_threads(threads)
    return squared


def has_gpu() -> bool:
    gpu = chosen_gpu()
    return gpu is not None and hasattr(faiss, "StandardGpuResources") and faiss.get_num_gpus() > gpu


def on_gpu_if_any(index: Any) -> Any:
    return faiss.index_cpu_to_gpus_list(index, gpus=[chosen_gpu() or 0]) if has_gpu() else index


class FlatIndex(Index):
    """FAISS compares every pair in float32; what that leaves in doubt goes to the fallback."""

    def __init__(self, pool: Pool, queries: Points, fallback: Callable[[], Index]) -> None:
        super().__init__(pool)
        self._fallback = fallback
        # FAISS uses its quick matrix product only on batches of enough values.
        self.batch_size = max(1024, (1 << 18) // pool.points.score.shape[1])
        self._transform = Float32Transform(pool.points.score, queries.score, rotate=False)
        self._index = on_gpu_if_any(faiss.IndexFlatL2(pool.points.score.shape[1]))
        self._index.add(self._transform.apply(pool.points.score, np.float32))

    def search(self, queries: Points, k: int) -> Candidates:
        counts = [count for count in (k + 3, 2 * k + 62) if count <= MOST_PROPOSALS]
        return search_until_exact(self.pool, queries, k, self._propose, counts, self._fallback)

    def _propose(self, queries: Points, count: int) -> tuple[np.ndarray, np.ndarray]:
        transformed = self._transform.apply(queries.score)
        squared, points = self._index.search(transformed.astype(np.float32), count)
        last = np.maximum(squared[:, -1], 0).astype(np.float64)
        # FAISS may expand |q - p|^2 into |q|^2 + |p|^2 - 2 q.p, whose error grows with the norms.
        # A point nearer than the last has |p| <= |q| + distance.
        norms = 2 * np.sqrt(squared_norms(transformed)) + np.sqrt(last)
        beyond = np.sqrt(np.maximum(last - (transformed.shape[1] + 8) * EPSILON32 * norms**2, 0))
        relative, absolute = self._transform.errors(transformed, EPSILON32)
        beyond = (beyond * (1 - relative) - absolute) / self._transform.scale
        return points, np.where(count >= len(self.pool), np.inf, beyond)
