"""Nearest-neighbour matching, with replacement or greedily without."""

import numpy as np

from nsm.errors import NsmError
from nsm.matching.greedy import match_greedily
from nsm.matching.pairing import PairMatcher
from nsm.neighbors import search
from nsm.neighbors.arrays import hash_seed, order_within
from nsm.neighbors.backends import build_index
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.points import Points
from nsm.neighbors.pool import Limits, Pool
from nsm.neighbors.recall import recall_in_turn, sampled_recall
from nsm.types import is_csr

_MANY_DUPLICATES = 1000


class Nearest(PairMatcher):
    accepts = ("k", "replace", "caliper", "order", "ties", "backend", "exact", "sample_weight")

    def check(self) -> None:
        super().check()
        options = self.options
        if options.has_order and options.replace:
            raise NsmError(
                "'order' applies only to method='nearest' with replace=False; otherwise no unit "
                "goes before another. Leave it out."
            )
        if options.ties == "all" and not options.replace:
            raise NsmError(
                "ties='all' cannot be combined with replace=False: one unit would use up all its "
                "tied matches. Use ties='random', or match with replacement."
            )
        if options.backend == "approximate" and options.ties == "all":
            raise NsmError(
                "backend='approximate' cannot be combined with ties='all', which needs exact "
                "neighbours. Use backend='faiss'."
            )

    def describe(self, score: str) -> str:
        options = self.options
        replacement = "with" if options.replace else "without"
        ties = "Tied matches shared the weight" if options.ties == "all" else ""
        return (
            f"{options.k}:1 nearest-neighbour matching {replacement} replacement on {score}. "
            f"{ties or 'Ties were broken at random'}"
        )

    def pair(
        self, queries: Points, rows: Points, k: int, limits: Limits, order: np.ndarray | None
    ) -> tuple[Candidates, list[str], float | None]:
        options, backend = self.options, self.options.backend
        pool = Pool(rows, seed=hash_seed(options.seed), limits=limits)
        if not options.replace:
            match_order = np.arange(len(queries)) if order is None else order_within(None, order)
            found = match_greedily(pool, queries, match_order, k, backend)
            is_exact = backend != "approximate" or is_csr(rows.score)
            return found, [], None if is_exact else recall_in_turn(pool, queries, found)
        if options.ties == "random" and pool.max_duplicates > _MANY_DUPLICATES:
            found = search.match_among_duplicates(pool, rows, queries, k, backend)
        else:
            find = search.match_all_ties if options.ties == "all" else search.match_with_replacement
            found = find(build_index(pool, queries, k, backend), queries, k)
        is_exact = backend != "approximate"
        return found, [], None if is_exact else sampled_recall(pool, queries, found, k)
