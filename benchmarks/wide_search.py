"""Search in wide scores, as text and images bring, against FAISS's own indexes."""

from collections.abc import Iterator
from functools import partial

import faiss
import numpy as np
from scipy.special import expit

from benchmarks.harness import Case, Stopwatch, require
from benchmarks.search import MILLION, Scores, check_turns
from nsm.matching import match_units, measure_recall, nearest

_CLUSTERS = 100
_RECALL = 0.95


def clustered_scores(columns: int, rows: int) -> Scores:
    """Normal clusters that differ in their share of treated units, which averages a third."""
    rng = np.random.default_rng(0)
    cluster = rng.integers(0, _CLUSTERS, rows)
    score = rng.normal(size=(_CLUSTERS, columns))[cluster] + 0.7 * rng.normal(size=(rows, columns))
    logit = -0.8 + 0.6 * rng.normal(size=_CLUSTERS)[cluster]
    return Scores(score, logit, rng.random(rows) < expit(logit))


def flat_index(columns: int, rows: int, stopwatch: Stopwatch) -> None:
    score, _, treated = clustered_scores(columns, rows)
    queries, pool = (score[side].astype(np.float32) for side in (treated, ~treated))
    with stopwatch:
        index = faiss.IndexFlatL2(columns)
        index.add(pool)
        index.search(queries, 1)


def hnsw_index(columns: int, rows: int, stopwatch: Stopwatch) -> None:
    """With 32 links, and the shallowest search that reaches the recall."""
    score, _, treated = clustered_scores(columns, rows)
    queries, pool = (score[side].astype(np.float32) for side in (treated, ~treated))
    with stopwatch:
        index = faiss.IndexHNSWFlat(columns, 32)
        index.add(pool)
    truth = faiss.knn(queries[:500], pool, 1)[1]
    while (index.search(queries[:500], 1)[1] == truth).mean() < _RECALL:
        index.hnsw.efSearch += 8
    with stopwatch:
        index.search(queries, 1)


def exact_search(columns: int, rows: int, stopwatch: Stopwatch) -> None:
    score, _, treated = clustered_scores(columns, rows)
    queries, pool = score[treated], score[~treated]
    with stopwatch:
        distances, _ = nearest(queries, pool)
    require(measure_recall(queries, pool, distances) == 1, "every neighbour is the nearest")


def without_replacement(backend: str, columns: int, rows: int, stopwatch: Stopwatch) -> None:
    score, logit, treated = clustered_scores(columns, rows)
    with stopwatch:
        matches = match_units(score, treated, replace=False, order=-logit, backend=backend)
    share = check_turns(matches, score, treated, -logit, units=200)
    print(f"  {share:.1%} of 200 units got the nearest row that was left", flush=True)
    least = _RECALL if backend == "approximate" else 1
    require(share >= least, f"that share is at least {least:.0%}")


def cases() -> Iterator[Case]:
    for columns in (32, 128, 384):
        against = partial(Case, rows=MILLION // 5, baseline=partial(flat_index, columns))
        yield against(f"wide, {columns}: exact search", partial(exact_search, columns), ratio=1.1)
        job = partial(without_replacement, "faiss", columns)
        yield against(f"wide, {columns}: without replacement", job, ratio=1.8)
    job, graph = partial(without_replacement, "approximate", 64), partial(hnsw_index, 64)
    yield Case("approximate, 64: without replacement", job, MILLION, graph, 2, scales=True)
