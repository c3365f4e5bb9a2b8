"""The choice between a narrow score and a wide one, and its parts."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

import nsm
from nsm.data.components import ColumnGroup, Components
from nsm.scores import selection
from nsm.scores.kernel import KernelLogit

pytestmark = pytest.mark.filterwarnings("ignore::nsm.NsmWarning")


def bias(m, treated, value):
    return value[treated].mean() - np.average(value[~treated], weights=m.weights[~treated])


def test_clusters_get_a_wide_score_that_removes_what_a_narrow_one_leaves():
    rng = np.random.default_rng(0)
    label = rng.integers(200, size=4000)
    x = rng.normal(size=(200, 20))[label] + 0.4 * rng.normal(size=(4000, 20))
    value = rng.normal(size=200)[label]
    treated = rng.random(4000) < expit(-0.8 + 0.8 * value)
    wide = nsm.match(x, treated)
    assert wide.scores.shape[1] == 2 + 20
    assert abs(bias(wide, treated, value)) < 0.05
    assert bias(nsm.match(x, treated, defaults={"score_components": 0}), treated, value) > 0.1


def test_a_few_confounding_columns_keep_a_narrow_score_and_many_matches():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(4000, 40))
    m = nsm.match(x, rng.random(4000) < expit(-1 + x[:, 0] + 0.5 * x[:, 1] * x[:, 2]))
    assert m.scores.shape[1] <= 5 and m.settings["k"] == 10


def test_a_large_study_is_sampled_and_equal_rows_stay_tied(clusters, monkeypatch):
    for name, rows in (("_TRIAL_ROWS", 1500), ("_KERNEL_ROWS", 2000), ("_ROWS_PER_CHUNK", 700)):
        monkeypatch.setattr(selection, name, rows)
    x, treated = np.vstack([clusters[0][:1001]] * 3), np.tile(clusters[1][:1001], 3)
    scores = nsm.match(x, treated, defaults={"score_components": 6, "steps": 30}).scores.to_numpy()
    assert scores.shape[1] == 2 + 6
    np.testing.assert_array_equal(scores[:1001], scores[-1001:])


def test_the_users_k_is_kept_and_coarsening_gets_a_narrow_score(clusters):
    study, brief = (clusters[0][:1500], clusters[1][:1500]), {"defaults": {"steps": 30}}
    assert set(nsm.match(*study, k=7, **brief).pairs.groupby("unit").size()) == {7}
    assert nsm.match(*study, method="cem", **brief).scores.shape[1] <= 5


def test_the_kernel_model_finds_clusters_and_not_noise(clusters):
    x, treated, value = clusters
    z = Components.fit(x)(x)
    model = KernelLogit.fit(z, treated, n_landmarks=300)
    assert np.corrcoef(model(z), value)[0, 1] > 0.85
    shuffled = np.random.default_rng(0).permutation(treated)
    noise = KernelLogit.fit(z, shuffled, n_landmarks=300)
    assert noise(z).std() < 0.1
    assert np.mean((shuffled - noise.held_out) ** 2) > 0.995 * shuffled.var()


def test_units_and_empty_columns_do_not_change_distances(clusters):
    x = clusters[0][:200]
    other = np.column_stack([x * np.geomspace(1e-3, 1e6, 20) + 5, np.zeros(200)])
    first, second = (Components.fit(values)(values) for values in (x, other))
    np.testing.assert_allclose(first @ first.T, second @ second.T, atol=1e-4)


def test_blocks_count_equally_whatever_their_width(clusters):
    x = clusters[0]
    components = Components.fit(x, [ColumnGroup(np.arange(2)), ColumnGroup(np.arange(2, 20), True)])
    flat = np.column_stack([np.zeros((len(x), 2)), x[:, 2:]])
    assert components(x).var(axis=0).sum() == pytest.approx(1, abs=1e-3)
    assert components(flat).var(axis=0).sum() == pytest.approx(0.5, abs=1e-3)


def test_a_documents_length_moves_only_its_own_column():
    counts = sparse.random_array((200, 500), density=0.05, rng=0, format="csr")
    components = Components.fit(counts)
    moved = np.abs(components(counts) - components(3 * counts)) > 1e-5
    assert moved.any(axis=0).sum() == moved.all(axis=0).sum() == 1
