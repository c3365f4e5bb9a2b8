"""Everything that calls FAISS. Import this module late: the KD-tree back end must not load it."""

from collections.abc import Callable
from typing import Any

import faiss
import numpy as np

from nsm.neighbors.candidates import TIED, Candidates
from nsm.neighbors.device import chosen_gpu
from nsm.neighbors.index import Index, search_until_exact
from nsm.neighbors.points import Points, squared_norms
from nsm.neighbors.pool import Pool
from nsm.neighbors.transform import EPSILON32, Float32Transform

TARGET_RECALL = 0.95
_MOST_PROPOSALS = 1024  # what every GPU index can return
_TUNING_QUERIES = 256
_POINTS_PER_CENTROID = 40  # FAISS warns below 39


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


def _on_gpu_if_any(index: Any) -> Any:
    return faiss.index_cpu_to_gpus_list(index, gpus=[chosen_gpu() or 0]) if has_gpu() else index


class FlatIndex(Index):
    """FAISS compares every pair in float32; what that leaves in doubt goes to the fallback."""

    def __init__(self, pool: Pool, queries: Points, fallback: Callable[[], Index]) -> None:
        super().__init__(pool)
        self._fallback = fallback
        # FAISS uses its quick matrix product only on batches of enough values.
        self.batch_size = max(1024, (1 << 18) // pool.points.score.shape[1])
        self._transform = Float32Transform(pool.points.score, queries.score, rotate=False)
        self._index = _on_gpu_if_any(faiss.IndexFlatL2(pool.points.score.shape[1]))
        self._index.add(self._transform.apply(pool.points.score, np.float32))

    def search(self, queries: Points, k: int) -> Candidates:
        counts = [count for count in (k + 3, 2 * k + 62) if count <= _MOST_PROPOSALS]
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


class ApproximateIndex(Index):
    """An inverted file on k-means cells, probed as widely as a sample of the queries needs.

    Distances and constraints are exact. A query that finds too few admissible points is searched
    exactly, so that approximation drops no unit.
    """

    batch_size = 4096

    def __init__(self, pool: Pool, queries: Points, k: int, exact: Callable[[], Index]) -> None:
        super().__init__(pool)
        self._exact = exact
        self._transform = Float32Transform(pool.points.score, queries.score, rotate=False)
        vectors = self._transform.apply(pool.points.score, np.float32)
        n_cells = max(1, min(int(np.sqrt(len(pool))), len(pool) // _POINTS_PER_CENTROID))
        index: Any = faiss.index_factory(vectors.shape[1], f"IVF{n_cells},Flat")
        index.cp.seed, index.cp.max_points_per_centroid = pool.seed % 2**31, 64
        index.train(vectors)
        index.add(vectors)
        self._index = _on_gpu_if_any(index)
        self._parameters = faiss.GpuParameterSpace() if has_gpu() else faiss.ParameterSpace()
        self._tune(k, most=min(n_cells, _MOST_PROPOSALS), sample=self._tuning_sample(queries))

    def _tuning_sample(self, queries: Points) -> Points:
        rng = np.random.default_rng(self.pool.seed ^ 3)
        return queries.take(rng.choice(len(queries), min(len(queries), _TUNING_QUERIES), False))

    def _tune(self, k: int, most: int, sample: Points) -> None:
        truth = self._exact().search(sample, k)
        limit = truth.kth_distance(len(sample), k) * TIED
        wanted = TARGET_RECALL * np.minimum(np.diff(truth.offsets(len(sample))), k).sum()
        probes = 1
        while True:
            self._parameters.set_index_parameter(self._index, "nprobe", probes)
            found = self.search(sample, k)
            hits = np.bincount(found.query[found.distance <= limit[found.query]])
            if probes == most or np.minimum(hits, k).sum() >= wanted:
                return
            probes = min(most, probes + (probes + 1) // 2)

    def search(self, queries: Points, k: int) -> Candidates:
        pool = self.pool
        count = min(_MOST_PROPOSALS, 4 * k + 60 if pool.constrains(queries) else k + 3)
        _, points = self._index.search(self._transform.apply(queries.score, np.float32), count)
        same_stratum = pool.points.strata[points] == queries.strata[:, None]
        query, column = np.nonzero((points >= 0) & same_stratum)
        found = pool.measure(queries, query, points[query, column]).closest(len(queries), k)
        is_short = np.diff(found.offsets(len(queries))) < k
        if not is_short.any():
            return found
        short = np.flatnonzero(is_short)
        exact = self._exact().search(queries.take(short), k).renumbered(short)
        return Candidates.join([found.take(~is_short[found.query]), exact]).sorted()
