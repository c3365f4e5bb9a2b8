import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

from nsm.data.components import Components
from nsm.diagnostics.chance import beyond_chance
from nsm.diagnostics.confounding import RemainingBias, confounding_warning, remaining_bias


def check(x, treated, residual, weights=None, **options):
    z = Components.fit(x)(x)
    weights = np.ones(len(treated)) if weights is None else weights
    return remaining_bias(x, lambda rows: z[rows], treated, weights, residual, **options)


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
@pytest.mark.parametrize("most", [4000, 2500])
def test_the_bias_of_no_match_is_measured(clusters, estimand, most):
    x, treated, value = clusters
    y = value + 5 * treated + np.random.default_rng(1).normal(size=len(value))
    truth = value[treated].mean() - value[~treated].mean()
    for finding in check(
        x, treated, y, estimand=estimand, max_rows=most, max_rows_for_neighbours=most
    ):
        assert finding.bias == pytest.approx(truth, rel=0.6 if "trees" in finding.probe else 0.35)


def test_hidden_directions_are_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 100))
    u = x.sum(axis=1) / 10
    treated = rng.random(5000) < expit(-1.3 + 0.45 * u**2)
    message = confounding_warning(check(x, treated, u**2 + rng.normal(size=5000)), 0.05)
    assert "too high" in message


def test_noise_gives_standard_normal_statistics(clusters):
    x, treated, rng = clusters[0][:600], clusters[1][:600], np.random.default_rng(2)
    weights = rng.exponential(size=600)
    z = [
        f.bias / f.se for _ in range(100) for f in check(x, treated, rng.normal(size=600), weights)
    ]
    assert abs(np.mean(z)) < 0.25
    assert 0.85 < np.std(z) < 1.15


def test_sparse_codes():
    rng = np.random.default_rng(3)
    x = sparse.csr_array(rng.random((3000, 400)) < 0.03, dtype=np.float32)
    count = x[:, :50].sum(axis=1)
    treated = rng.random(3000) < expit(-2 + 0.7 * count)
    assert confounding_warning(check(x, treated, count + rng.normal(size=3000)), 0.05)


def test_a_bias_must_be_both_sure_and_large():
    assert confounding_warning([RemainingBias("p", 0.01, 0.001)], 0.1) is None
    assert confounding_warning([RemainingBias("p", 0.2, 0.2)], 0.1) is None
    assert "too low by roughly 0.2" in confounding_warning([RemainingBias("p", -0.2, 0.02)], 0.1)


def test_one_probe_may_prove_a_bias_and_another_give_its_size():
    size = RemainingBias("broad", 0.15, 0.1)
    for proof, warns in ((0.05, True), (0.03, False), (-0.05, False)):
        found = [RemainingBias("narrow", proof, 0.01), size]
        assert bool(confounding_warning(found, 0.2)) == warns


def test_constant_covariates_and_tiny_groups_raise_no_alarm():
    treated, y = np.arange(200) < 80, np.random.default_rng(0).normal(size=200)
    assert confounding_warning(check(np.zeros((200, 3)), treated, y), 0.1) is None
    assert check(np.eye(20), treated[70:90], y[:20]) == []


def test_rare_words_under_uneven_weights_seldom_pass_chance():
    rng = np.random.default_rng(4)
    x = sparse.csr_array(rng.random((1276, 2000)) < np.geomspace(0.001, 0.3, 2000), dtype=float)
    alarms = [
        beyond_chance(x, rng.random(1276) < 0.2, rng.exponential(size=1276)).any()
        for _ in range(100)
    ]
    assert np.mean(alarms) <= 0.08


def test_a_real_difference_passes_chance():
    rng = np.random.default_rng(5)
    x, treated = rng.normal(size=(1000, 50)), np.arange(1000) < 300
    x[treated, 7] += 0.35
    marked = beyond_chance(x, treated, None)
    assert marked[7]
    assert marked.sum() <= 2
    assert beyond_chance(x[280:400], treated[280:400], None).all()  # too few to excuse anything


def test_less_evidence_is_asked_on_the_side_of_the_bias_that_was_removed():
    def warns(bias, **context):
        return bool(
            confounding_warning(
                [RemainingBias("similar units' outcomes", bias, 0.1)], 0.1, **context
            )
        )

    assert [warns(0.22), warns(0.22, removed=1), warns(-0.3), warns(-0.3, removed=1)] == [
        0,
        1,
        1,
        0,
    ]
    assert warns(0.15, removed=1, locality=1) and not warns(0.15, locality=1)
