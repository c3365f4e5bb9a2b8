import itertools
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse, spatial, special, stats

from nsm import NsmError
from nsm import diagnostics as dg
from nsm.diagnostics import moments


def match_on(score, treated):
    controls = np.flatnonzero(~treated)
    nearest = spatial.KDTree(score[controls]).query(score[treated])[1]
    return treated + np.bincount(controls[nearest], minlength=len(treated)).astype(float)


def gaussian(seed, n=4000, width=6):
    """Correlated Gaussian covariates whose propensity depends on two linear scores."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, width)) @ (np.eye(width) + 0.3 * rng.normal(size=(width, width)))
    matrix = rng.normal(size=(2, width)) / np.sqrt(width)
    score = x @ matrix.T
    treated = rng.random(n) < special.expit(score @ [1.0, -0.5] - 1)
    return x, matrix, score + 3, treated


def diagnose(x, matrix, treated, max_units=80):
    score = x @ matrix.T
    weights = match_on(score, treated)
    return dg.score_diagnostics(
        x, score, treated, weights, weight_matrix=matrix, max_units=max_units
    )


def test_wasserstein_against_independent_solvers():
    rng = np.random.default_rng(0)
    x, t, w = rng.normal(size=(60, 3)), np.arange(60) < 30, rng.random(60)
    cost = spatial.distance.cdist(x[t], x[~t])
    expected = cost[optimize.linear_sum_assignment(cost)].mean()
    for given in (x, x + 1e6, sparse.csr_array(x)):
        assert dg.wasserstein(given, t) == (pytest.approx(expected), False)
    assert dg.wasserstein(x * 1e-12, t).distance * 1e12 == pytest.approx(expected)
    on_a_line = stats.wasserstein_distance(x[t, 0], x[~t, 0], w[t], w[~t])
    assert dg.wasserstein(x[:, 0], t, w).distance == pytest.approx(on_a_line)


def test_a_subsample_respects_weights_and_says_so():
    x = np.tile([0.0, 1.0], 2000)
    t = np.arange(4000) < 2000
    weights = np.where(t, x, 1 + 2 * x)
    assert dg.wasserstein(x, t, weights) == (pytest.approx(0.25, abs=0.06), True)
    found = dg.score_diagnostics(x, x, t, weights, max_units=100)
    assert found.metrics()["wasserstein_score_after"] == pytest.approx(0.25, abs=0.01)
    assert "at most 100 units" in found.notes[-1]


@pytest.mark.parametrize("rank_deficient", [False, True])
def test_figures_equal_the_papers_formulas(rank_deficient, monkeypatch):
    monkeypatch.setattr(moments, "_CELLS_PER_CHUNK", 200)
    x, matrix, _, t = gaussian(0, n=150)
    if rank_deficient:
        matrix = np.vstack([matrix, matrix.sum(axis=0)])
    score = (x @ matrix.T + 3).astype(np.float32)
    w = match_on(score, t)
    found = dg.score_diagnostics(x, score, t, w, weight_matrix=matrix)
    sigma = np.cov(x.T)
    inverse = sigma @ matrix.T @ np.linalg.pinv(matrix @ sigma @ matrix.T, 1e-12)
    gap = x[t].mean(axis=0) - np.average(x[~t], axis=0, weights=w[~t])
    in_score = np.linalg.norm(matrix @ gap)
    expected = {
        "mmd_covariates_after": np.linalg.norm(gap),
        "mmd_score_after": in_score,
        "mmd_lower_after": in_score / np.linalg.norm(matrix, 2),
        "mmd_upper_after": in_score * np.linalg.norm(inverse, 2),
        "mmd_unexplained_after": np.linalg.norm(gap - inverse @ matrix @ gap),
        "mmd_covariates_before": dg.linear_mmd(x, t),
        "wasserstein_covariates_after": dg.wasserstein(x, t, w).distance,
        "wasserstein_upper_before": dg.wasserstein(score, t).distance * np.linalg.norm(inverse, 2),
    }
    assert {key: found.metrics()[key] for key in expected} == pytest.approx(expected, rel=1e-4)
    assert found.table().loc["Linear MMD, after matching", "Upper bound"] == pytest.approx(
        expected["mmd_upper_after"], rel=1e-4
    )
    assert not any("subsample" in note for note in found.notes)


def test_where_the_theory_holds():
    alarms = 0
    for seed in range(12):
        x, matrix, _, t = gaussian(seed)
        found = diagnose(x, matrix, t)
        before, after = found.distances["mmd", "before"], found.distances["mmd", "after"]
        assert before.lower <= before.covariates <= before.upper * 1.1
        assert before.unexplained < 0.3 * before.covariates
        assert after.covariates < 0.5 * before.covariates
        transport = found.distances["wasserstein", "before"]
        assert transport.covariates == pytest.approx(transport.expected, rel=0.12)
        alarms += sum(
            any(word in note for word in ("suggests", "spread", "curve", "plainly"))
            for note in found.notes
        )
    assert alarms <= 3  # of 60 tests, each at the 1% level


def test_both_bounds_hold_without_noise():
    # Every score value meets every residual in both groups, as it would in the population.
    rng = np.random.default_rng(0)
    points = stats.norm.ppf((np.arange(12) + 0.5) / 12)
    grid = np.array(list(itertools.product(points, points[1::3], points[1::3])))
    mixing = np.eye(3) + 0.4 * rng.normal(size=(3, 3))
    x, t = np.vstack([grid, grid]) @ mixing, np.arange(2 * len(grid)) < len(grid)
    matrix = np.linalg.inv(mixing).T[:1]
    score = x @ matrix.T
    weights = special.expit(np.where(t, 1, -1) * score[:, 0])
    found = dg.score_diagnostics(x, score, t, weights, weight_matrix=matrix)
    for name in ("mmd", "wasserstein"):
        after = found.distances[name, "after"]
        assert 0 < after.lower < after.covariates == pytest.approx(after.upper)


def test_a_score_that_ignores_a_confounder_is_caught():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 5))
    t = rng.random(4000) < special.expit(0.5 * x[:, 0] + x[:, 1] - 1)
    found = diagnose(x, np.eye(5)[:1], t)
    after = found.distances["mmd", "after"]
    assert after.covariates > 20 * after.upper
    assert after.unexplained == pytest.approx(x[t, 1].mean() - x[~t, 1].mean(), rel=0.15)
    assert any(n.startswith("After") and "not a balancing score" in n for n in found.notes)


def test_a_difference_in_spread_escapes_the_mmd_but_not_wasserstein():
    rng = np.random.default_rng(0)
    t = np.arange(2000) < 800
    x = rng.normal(size=(2000, 2)) * np.where(t[:, None], [1, 4], 1)
    found = diagnose(x, np.eye(2)[:1], t, max_units=200)
    assert found.distances["mmd", "after"].p_value > 0.01
    assert found.distances["wasserstein", "after"].unexplained > 1
    assert any("differ in spread" in note for note in found.notes)


def test_covariates_that_are_not_elliptical_break_the_upper_bound():
    rng = np.random.default_rng(0)
    first = rng.normal(size=4000)
    x = np.c_[first, first**2 + rng.normal(size=4000)]
    t = rng.random(4000) < special.expit(2 * first - 3)
    found = diagnose(x, np.eye(2)[:1], t)
    before = found.distances["mmd", "before"]
    assert before.covariates > 1.2 * before.upper
    assert "follow a curve" in "".join(found.notes)
    assert "not Gaussian in 1 of 2 columns" in "".join(found.notes)


@pytest.mark.parametrize("seed", range(6))
def test_inequalities_that_need_no_assumption(seed):
    rng = np.random.default_rng(seed)
    x = rng.exponential(size=(200, 4 + 50 * seed)) ** 2
    t = rng.random(200) < special.expit(np.sin(x[:, 0]) + x[:, 1] - 2)
    found = diagnose(x, rng.normal(size=(1 + seed, x.shape[1])), t)
    for (name, _), distances in found.distances.items():
        assert distances.lower <= distances.covariates + 1e-9
        if name == "mmd":
            assert distances.covariates <= distances.upper + distances.unexplained + 1e-9


def test_degenerate_scores():
    x, _, _, t = gaussian(0, n=300)
    whole = diagnose(x, np.eye(6), t)
    assert whole.metrics()["mmd_upper_after"] == pytest.approx(
        whole.metrics()["mmd_covariates_after"]
    )
    assert len(whole.notes) == 1 and "subsample" in whole.notes[0]
    constant = dg.score_diagnostics(
        x, np.full(300, 0.1), t, np.ones(300), weight_matrix=np.zeros(6), max_units=50
    ).metrics()
    assert constant["mmd_upper_before"] == 0
    assert constant["mmd_unexplained_before"] == pytest.approx(dg.linear_mmd(x, t))
    pair = dg.score_diagnostics(x[:2], x[:2, 0], [0, 1], [1, 1])
    assert np.isfinite([*constant.values(), *pair.metrics().values()]).all()
    assert "Upper bound" not in pair.table()


def test_storage_does_not_change_the_answer(tmp_path):
    x, matrix, _, t = gaussian(1, n=500)
    x = np.maximum(x, 0).astype(np.float32)
    np.save(tmp_path / "x.npy", x)
    expected = diagnose(x.astype(float), matrix, t)
    for given in (sparse.csc_matrix(x), np.load(tmp_path / "x.npy", mmap_mode="r")):
        found = diagnose(given, matrix, t)
        assert found.metrics() == pytest.approx(expected.metrics(), abs=1e-7)
        assert found.notes == expected.notes


def test_wide_sparse_covariates_are_never_densified():
    rng = np.random.default_rng(0)
    n, width = 3000, 20_000  # dense, x would take 480 MB and its covariance 3.2 GB
    cells = rng.integers(0, n, 30_000), rng.integers(0, width, 30_000)
    x = sparse.csr_array((np.ones(30_000), cells), shape=(n, width))
    t = rng.random(n) < 0.3
    dg.wasserstein([0.0, 1.0], [0, 1])  # import the solver before measuring
    tracemalloc.start()
    diagnose(x, rng.normal(size=(3, width)), t)
    dg.standardised_differences(x, t, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def test_wrong_input_is_refused():
    x, matrix, score, t = gaussian(0, n=100)
    for changed, weight_matrix, message in [
        (np.maximum(score, 3), matrix, "before any activation"),
        (score, matrix.T, r"need \(2, 6\)"),
        (score[1:], None, "has 99 rows"),
        (score * np.nan, None, "missing or infinite"),
    ]:
        with pytest.raises(NsmError, match=message):
            dg.score_diagnostics(x, changed, t, np.ones(100), weight_matrix=weight_matrix)


def discrete_population():
    """Each of eight cells once per group, weighted by its exact probability."""
    cells = np.array(list(itertools.product([0, 1], repeat=3)))
    mass = np.random.default_rng(0).dirichlet(np.ones(8))
    propensity = np.array([0.1, 0.4, 0.7])[cells[:, 0] + cells[:, 1]]
    weights = np.r_[mass * propensity, mass * (1 - propensity)]
    return np.vstack([cells, cells]), np.arange(16) < 8, weights


@pytest.mark.parametrize("matched_to", [None, {0: 0, 1: 1, 2: 2}, {0: 0, 1: 1, 2: 1}])
def test_total_variation_is_the_same_in_x_and_in_a_balancing_score(matched_to):
    x, t, w = discrete_population()
    score = x[:, 0] + x[:, 1]
    if matched_to:
        population, w = w, np.where(t, w, 0)
        for source, target in matched_to.items():
            controls = population * (~t & (score == target))
            w = w + controls / controls.sum() * population[t & (score == source)].sum()
    by_hand = np.abs(w[t] / w[t].sum() - w[~t] / w[~t].sum()).sum() / 2
    assert (by_hand < 1e-12) == (matched_to == {0: 0, 1: 1, 2: 2})
    for values in (x, x[:, :2], score):
        assert dg.total_variation(values, t, w) == pytest.approx(by_hand)
        assert dg.total_variation_error(x, values, t, w) == pytest.approx(0)


def test_total_variation_needs_the_error_term_for_other_scores():
    x, t, w = discrete_population()
    in_x, in_score = dg.total_variation(x, t, w), dg.total_variation(x[:, 2], t, w)
    assert in_score + 0.05 < in_x <= in_score + dg.total_variation_error(x, x[:, 2], t, w) + 1e-12
    # One stratum; the groups sit on different cells, each half the mass from their mixture.
    assert dg.total_variation_error([0, 1], [5, 5], [0, 1]) == 1
    with pytest.raises(NsmError, match="function of x"):
        dg.total_variation_error([0, 0], [0, 1], [0, 1])


def test_choosing_a_score():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 12))
    t = rng.random(4000) < special.expit(x[:, 0] + x[:, 1] - 1.5)
    matrices = {"wide": np.eye(12), "blind": np.eye(12)[5:6], "true": np.eye(12)[:2]}
    candidates = {
        name: dg.Candidate(x @ m.T, match_on(x @ m.T, t), m) for name, m in matrices.items()
    }
    choice = dg.choose_score(candidates, x, t)
    assert choice.best == "true"
    assert choice.table.index.tolist() == ["true", "wide", "blind"]
    measured = dg.imbalance(x, t, candidates["true"].weights)
    assert choice.table.imbalance["true"] == pytest.approx(measured)
    assert choice.table.mmd_upper_with_error.idxmin() == "true"
    assert dg.choose_score(candidates, x, t, by="mmd_upper").best == "blind"
    candidates["deep"] = dg.Candidate(np.tanh(x), np.ones(4000))
    with pytest.raises(NsmError, match="needs a weight_matrix for 'deep'"):
        dg.choose_score(candidates, x, t, by="mmd_upper")


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_loadings_are_correlations(layout):
    x, _, score, _ = gaussian(0, n=200)
    found = dg.score_loadings(layout(np.c_[x, np.full(200, 0.1)]), score, names=list("abcdefg"))
    np.testing.assert_allclose(found[:6], np.corrcoef(x.T, score.T)[:6, 6:], atol=1e-12)
    assert found.loc["g"].tolist() == [0, 0]


def test_torch_is_not_imported():
    code = (
        "import os, sys, nsm.diagnostics as d; d.wasserstein([0., 1.], [0, 1]);"
        "sys.exit('torch' in sys.modules or 'POT_BACKEND_DISABLE_PYTORCH' in os.environ)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
