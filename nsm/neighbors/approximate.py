"""Approximate search with FAISS's inverted file."""

from collections.abc import Callable
from typing import Any

import faiss
import numpy as np

from nsm.neighbors import faiss_search
from nsm.neighbors.candidates import TIED, Candidates
from nsm.neighbors.index import Index
from nsm.neighbors.points import Points
from nsm.neighbors.pool import Pool
from nsm.neighbors.transform import Float32Transform

_TUNING_RECALL = 0.975  # on a sample, so that 0.95 holds for all
_TUNING_QUERIES = 256
_RETUNINGS, _RETUNING_QUERIES = 40, 48
_POINTS_PER_CENTROID = 40  # FAISS warns below 39


class ApproximateIndex(Index):
    """An inverted file on k-means cells, probed as widely as a sample of the queries needs.

    Distances and constraints are exact. A query that finds too few admissible points is searched
    exactly, so that approximation drops no unit. Neighbours grow farther as points are removed,
    so the probing is then tuned again from time to time.
    """

    batch_size = 4096
    scans_everything = True

    def __init__(
        self, pool: Pool, queries: Points, k: int, exact: Callable[[], Index], removes_points: bool
    ) -> None:
        super().__init__(pool)
        self._exact, self._rng = exact(), np.random.default_rng(pool.seed ^ 3)
        self._transform = Float32Transform(pool.points.score, queries.score, rotate=False)
        vectors = self._transform.apply(pool.points.score, np.float32)
        n_cells = max(1, min(int(np.sqrt(len(pool))), len(pool) // _POINTS_PER_CENTROID))
        index: Any = faiss.index_factory(vectors.shape[1], f"IVF{n_cells},Flat")
        index.cp.seed, index.cp.max_points_per_centroid = pool.seed % 2**31, 64
        index.train(vectors)
        index.add(vectors)
        # Only the CPU's index can pass over removed points.
        self._index = index if removes_points else faiss_search.on_gpu_if_any(index)
        self._options: Any = faiss.SearchParametersIVF()
        self._most_probes = min(n_cells, faiss_search.MOST_PROPOSALS)
        self._tuning_interval = len(queries) * k // _RETUNINGS
        self._until_tuning = 0 if removes_points else np.inf
        if removes_points:
            self._free_bits = np.packbits(pool.free, bitorder="little")
            bits = len(self._free_bits), faiss.swig_ptr(self._free_bits)
            self._options.sel = self._selector = faiss.IDSelectorBitmap(*bits)
        else:
            self._tune(queries, k, _TUNING_QUERIES)

    def remove(self, points: np.ndarray) -> None:
        self._exact.remove(points)
        self._free_bits[:] = np.packbits(self.pool.free, bitorder="little")
        self._until_tuning -= len(points)

    def search(self, queries: Points, k: int) -> Candidates:
        return self.search_each(queries, np.full(len(queries), k))

    def search_each(self, queries: Points, counts: np.ndarray) -> Candidates:
        if self._until_tuning <= 0:
            self._tune(queries, int(np.median(counts)), _RETUNING_QUERIES)
            self._until_tuning = self._tuning_interval
        return self._probe(queries, counts)

    def _tune(self, queries: Points, k: int, size: int) -> None:
        sample = queries.take(self._rng.choice(len(queries), min(len(queries), size), False))
        truth = self._exact.search(sample, k)
        limit = truth.kth_distance(len(sample), k) * TIED
        wanted = _TUNING_RECALL * np.minimum(np.diff(truth.offsets(len(sample))), k).sum()
        probes = max(1, 3 * self._options.nprobe // 4)
        while True:
            self._options.nprobe = probes
            found = self._probe(sample, np.full(len(sample), k))
            hits = np.bincount(found.query[found.distance <= limit[found.query]])
            if probes == self._most_probes or np.minimum(hits, k).sum() >= wanted:
                return
            probes = min(self._most_probes, probes + (probes + 2) // 3)

    def _probe(self, queries: Points, counts: np.ndarray) -> Candidates:
        pool, k = self.pool, int(counts.max())
        count = min(faiss_search.MOST_PROPOSALS, 4 * k + 60 if pool.constrains(queries) else k + 3)
        vectors = self._transform.apply(queries.score, np.float32)
        _, points = self._index.search(vectors, count, params=self._options)
        same_stratum = pool.points.strata[points] == queries.strata[:, None]
        query, column = np.nonzero((points >= 0) & same_stratum)
        found = pool.measure(queries, query, points[query, column]).closest(len(queries), counts)
        is_short = np.diff(found.offsets(len(queries))) < counts
        if not is_short.any():
            return found
        short = np.flatnonzero(is_short)
        exact = self._exact.search_each(queries.take(short), counts[short]).renumbered(short)
        return Candidates.join([found.take(~is_short[found.query]), exact]).sorted()
