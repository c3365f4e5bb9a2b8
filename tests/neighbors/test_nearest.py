"""``nearest`` against a float64 brute force."""

import subprocess
import sys
import tracemalloc

import faiss
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from nsm.errors import NsmError
from nsm.neighbors import cells, measure_recall, nearest
from nsm.neighbors.device import searching_on


def clusters(rng, n, d):
    """Float32 cannot tell the points of a cluster apart, wherever the centre is put."""
    return rng.normal(size=(n, d)) * 1e-3 + 1e7 * rng.integers(0, 3, (n, 1))


def low_rank(rng, n, d):
    return (np.exp(rng.normal(size=(n, d))) * 0.1 ** np.arange(d)) @ rng.normal(size=(d, d))


SCORES = {
    "normal": lambda rng, n, d: rng.normal(size=(n, d)),
    "offset": lambda rng, n, d: rng.normal(size=(n, d)) + 1e9,
    "huge": lambda rng, n, d: rng.normal(size=(n, d)) * 1e100,
    "tiny": lambda rng, n, d: rng.normal(size=(n, d)) * 1e-100,
    "heavy_tails": lambda rng, n, d: rng.standard_cauchy((n, d)) ** 5,
    "clusters": clusters,
    "low_rank": low_rank,
    "binary": lambda rng, n, d: (rng.random((n, d)) < 0.3) * 1.0,
    "rounded": lambda rng, n, d: rng.normal(size=(n, d)).round(1),
    "near_ties": lambda rng, n, d: rng.integers(0, 3, (n, d)) + rng.normal(size=(n, d)) * 1e-8,
    "constant": lambda rng, n, d: np.ones((n, d)),
}


def check_exact(queries, pool, distances, indices):
    table = cdist(queries, pool)
    k = distances.shape[1]
    np.testing.assert_allclose(distances, np.sort(table, axis=1)[:, :k], rtol=1e-11)
    np.testing.assert_allclose(distances, np.take_along_axis(table, indices, 1), rtol=1e-13)
    assert (np.diff(distances) >= 0).all()
    assert (np.diff(np.sort(indices)) > 0).all()


@pytest.mark.parametrize(
    ("width", "k"), [(1, 1), (1, 4), (2, 50), (5, 1), (9, 2), (20, 3), (70, 1)]
)
@pytest.mark.parametrize("kind", SCORES)
def test_exact_back_ends_equal_brute_force_and_each_other(kind, width, k):
    score = SCORES[kind](np.random.default_rng(width), 1400, width)
    queries, pool = score[:200], score[200:]
    distances, indices = nearest(queries, pool, k)
    check_exact(queries, pool, distances, indices)
    np.testing.assert_array_equal(nearest(queries, pool, k, backend="kdtree")[1], indices)


@pytest.mark.parametrize("width", [1, 5, 80])
def test_many_batches_on_threads(width, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    rng = np.random.default_rng(0)
    queries, pool = rng.normal(1000, 1, (20_000, width)), rng.normal(1000, 1, (3000, width))
    distances, indices = nearest(queries, pool, 2)
    check_exact(queries[::50], pool, distances[::50], indices[::50])


def test_dense_scalar_score_where_float32_fails():
    rng = np.random.default_rng(0)
    queries, pool = rng.normal(size=30_000), rng.normal(size=200_000)
    indices = nearest(queries, pool)[1][::300, 0]
    assert indices.tolist() == [np.abs(pool - query).argmin() for query in queries[::300]]


def test_far_queries_with_few_branches_at_a_time(monkeypatch):
    monkeypatch.setattr(cells, "_BRANCHES_PER_ROUND", 100)
    monkeypatch.setattr(cells, "_CELLS_PER_SCAN", 37)
    rng = np.random.default_rng(0)
    queries, pool = rng.normal(30, 5, (300, 6)), rng.normal(size=(3000, 6))
    check_exact(queries, pool, *nearest(queries, pool, 3))


def test_search_within_a_group_finds_each_unit_first():
    pool = low_rank(np.random.default_rng(0), 3000, 7)
    distances, indices = nearest(pool[:500], pool, 2)
    check_exact(pool[:500], pool, distances, indices)
    np.testing.assert_array_equal(indices[:, 0], np.arange(500))


@pytest.mark.parametrize("k", [1, 3])
def test_each_query_draws_evenly_among_tied_rows(k):
    # Two points tie, one with 2 rows and one with 10; they are equally far only up to rounding.
    pool = np.array([0.1] * 2 + [0.3] * 10 + [0.5] * 5)
    indices = nearest(np.full(12_000, 0.2), pool, k)[1]
    counts = np.bincount(indices.ravel())
    assert len(counts) == 12
    assert np.abs(counts - 1000 * k).max() < 4.5 * np.sqrt(1000 * k * (1 - k / 12))
    assert (nearest(np.full(12_000, 0.2), pool, k, seed=1)[1] != indices).any()


@pytest.mark.parametrize("width", [1, 6])
def test_a_share_of_the_queries_gets_the_answers_of_the_whole(width):
    score = np.random.default_rng(0).integers(0, 4, (4000, width))
    queries, pool = score[:1000], score[1000:]
    whole = nearest(queries, pool, 3, seed=7)[1]
    for share in (np.arange(1, 1000, 2), np.array([999, 4])):
        part = nearest(queries[share], pool, 3, seed=7, query_keys=share)[1]
        np.testing.assert_array_equal(part, whole[share])


def test_identical_scores_do_not_list_their_ties():
    score = np.random.default_rng(0).integers(0, 2, (300_000, 3))
    distances, indices = nearest(score[:100_000], score[100_000:])  # 2.5 billion tied pairs
    assert not distances.any()
    assert np.bincount(indices[:, 0]).max() < 12


def test_sparse_input_equals_dense():
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.03, (900, 100))
    expected = nearest(counts[:300], counts[300:], 3)
    check_exact(counts[:300], counts[300:], *expected)
    for queries in (sparse.coo_matrix(counts[:300]), counts[:300]):
        found = nearest(queries, sparse.csc_array(counts[300:]), 3)
        np.testing.assert_array_equal(found, expected)


def test_wide_sparse_input_is_never_made_dense(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    score = sparse.random_array((4000, 20_000), density=0.002, rng=0, format="csr")
    tracemalloc.start()
    distances, indices = nearest(score[:1000], score[1000:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # the queries alone would take 160 MB
    for row in range(5):
        squared = (score[1000:] - score[[row] * 3000]).power(2).sum(axis=1)
        assert indices[row, 0] == squared.argmin()
        assert distances[row, 0] == pytest.approx(np.sqrt(squared.min()))


def test_approximate_search_reports_its_true_recall():
    rng = np.random.default_rng(0)
    queries, pool = rng.normal(size=(1500, 24)), rng.normal(size=(4000, 24))
    distances, indices = nearest(queries, pool, backend="approximate")
    table = cdist(queries, pool)
    np.testing.assert_allclose(distances, np.take_along_axis(table, indices, 1))
    recall = np.mean(indices[:, 0] == table.argmin(axis=1))
    assert 0.9 < recall < 1
    assert measure_recall(queries, pool, distances) == pytest.approx(recall, abs=0.03)
    assert measure_recall(queries, pool, distances + 1) == 0


def test_default_back_end_scans_with_faiss(monkeypatch):
    calls, scan = [], faiss.fvec_L2sqr_by_idx
    monkeypatch.setattr(faiss, "fvec_L2sqr_by_idx", lambda *args: calls.append(scan(*args)))
    score = np.random.default_rng(0).normal(size=(20_000, 5))
    nearest(score[:500], score[500:])
    assert calls


@pytest.mark.parametrize("kind", ["normal", "clusters", "binary"])
def test_gpu_index_is_used_where_there_is_one(kind, monkeypatch):
    """A CPU index stands in for the GPU's, so this covers our side of the hand-over only."""
    moved = []
    monkeypatch.setattr(faiss, "StandardGpuResources", object, raising=False)
    monkeypatch.setattr(faiss, "get_num_gpus", lambda: 4)
    monkeypatch.setattr(
        faiss, "index_cpu_to_gpus_list", lambda index, gpus: moved.append(gpus) or index
    )
    monkeypatch.setattr(faiss.cvar, "distance_compute_blas_threshold", 1)
    score = SCORES[kind](np.random.default_rng(0), 2000, 16)
    for device in (("cuda", 2), ("cpu", None)):
        with searching_on(*device):
            check_exact(score[:500], score[500:], *nearest(score[:500], score[500:], 2))
        assert moved == [[2]]


def test_kdtree_back_end_loads_no_faiss_torch_or_pandas():
    script = """
import sys, numpy as np
from nsm.matching import Caliper, match_units, nearest
x = np.random.default_rng(0).normal(size=(1000, 70))
for width in (1, 5, 20, 70):
    nearest(x[:300, :width], x[300:, :width], backend="kdtree")
    for replace in (True, False):
        match_units(x[:, :width], x[:, 0] > 0.5, replace=replace, backend="kdtree",
                    calipers=[Caliper(x[:, 1], 0.01)])
print(sorted({"faiss", "torch", "pandas"} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr


def test_no_queries_and_the_whole_pool():
    assert nearest(np.empty((0, 2)), np.ones((3, 2)), 2)[1].shape == (0, 2)
    distances, indices = nearest([0], [3, -1, 2], 3)
    assert distances.tolist() == [[1, 2, 3]]
    assert indices.tolist() == [[1, 2, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"queries": [0, np.nan]}, "'queries' is missing.* 1 row, first at position 1"),
        ({"pool": sparse.csr_array([[0, 1], [0, np.inf]])}, "'pool' is missing.*position 1"),
        ({"pool": ["a", "b"]}, "'pool' must hold numbers"),
        ({"pool": np.ones((2, 2, 2))}, r"'pool' has shape \(2, 2, 2\)"),
        ({"pool": np.ones((2, 3))}, "1 column and the pool has 3"),
        ({"pool": []}, "more than the pool's 0 rows"),
        ({"k": 3}, "k=3 is more than the pool's 2 rows"),
        ({"k": 1.5}, "'k' must be a whole number"),
        ({"seed": -1}, "'seed' must be a whole number"),
        ({"backend": "fais"}, "Did you mean 'faiss'"),
        ({"query_keys": [1]}, "'query_keys' must hold one integer for each of 2"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(NsmError, match=message):
        nearest(**{"queries": [0, 1], "pool": [0, 1], **arguments})
