import numpy as np
import pytest
from scipy import sparse, stats

from nsm.defaults import Defaults, Shape
from nsm.inference import crossfit
from nsm.inference.additive import AdditiveRegression
from nsm.inference.ensemble import Ensemble
from nsm.inference.sensitivity import e_values, rosenbaum_bounds


def surface(x):
    return np.sin(x[:, 0]) + np.abs(x[:, 1]) + x[:, 2] * x[:, 3]


def test_additive_regression_finds_curves_and_a_pure_interaction():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 2000, 20))
    y = surface(x) + rng.normal(size=2000)
    errors = [
        np.std(AdditiveRegression(interactions=asked).fit(x, y).predict(new) - surface(new))
        for asked in (True, False)
    ]
    assert errors[0] < 0.35
    assert errors[1] > 0.9


def test_a_wide_sparse_model_finds_the_columns_that_matter():
    rng = np.random.default_rng(0)
    x = sparse.csr_array(rng.poisson(0.1, (1500, 800)).astype(np.float32))
    truth, group = 3 * x[:, [5, 700]].sum(axis=1), np.arange(1500) < 1000
    ensemble = Ensemble(x, 0, ~group, Defaults.choose(Shape(*x.shape), 500, 1000), 0)
    fit = crossfit.cross_fit(x, truth + rng.normal(size=1500), group, ensemble.stacked, seed=0)
    assert np.std(fit.prediction - truth) < 0.3 * truth.std()


def test_a_large_table_is_still_predicted_out_of_fold():
    x = np.arange(400.0)[:, None]

    def learner(train, stopping, seed):
        return lambda rows: rows + 1000 * np.isin(rows, train.x)

    fit = crossfit.cross_fit(
        x, x[:, 0], np.arange(400) % 3 > 0, learner, seed=0, folds=2, averaging=False
    )
    np.testing.assert_array_equal(fit.prediction, x[:, 0])


def test_e_values_equal_the_published_example():
    # VanderWeele and Ding (2017): a risk ratio of 3.9 (1.8 to 8.7) has E-values of 7.26 and 3.0.
    assert e_values(3.9, 1.8, 8.7) == pytest.approx((7.26, 3.0), abs=0.005)
    assert e_values(1 / 3.9, 1 / 8.7, 1 / 1.8) == pytest.approx((7.26, 3.0), abs=0.005)
    assert e_values(1.2, 0.9, 1.6)[1] == 1


def test_rosenbaum_bound_equals_a_simulation_of_the_worst_case():
    rng = np.random.default_rng(0)
    differences = rng.normal(0.4, 1, 200)
    ranks = stats.rankdata(np.abs(differences))
    tilted = (rng.random((40_000, 200)) < 2 / 3) @ ranks
    simulated = np.mean(tilted >= ranks[differences > 0].sum())
    assert 0.01 < simulated < 0.9
    assert rosenbaum_bounds(differences, [2])[0]["p_high"].item() == pytest.approx(
        simulated, abs=0.015
    )


def test_binary_pairs_get_mcnemars_exact_test():
    differences = np.repeat([1.0, -1.0, 0.0], [3, 1, 9])
    table, critical = rosenbaum_bounds(differences, [2])
    assert table["p_high"].item() == pytest.approx(4 * (2 / 3) ** 3 / 3 + (2 / 3) ** 4)
    assert critical == 1


def test_rosenbaum_tests_the_direction_of_the_estimate():
    few_large_gains = np.r_[np.linspace(29, 31, 24), np.linspace(-1, -2, 176)]
    assert rosenbaum_bounds(few_large_gains, [1])[0]["p_high"].item() > 0.99


def test_a_large_additive_model_keeps_real_bends_and_finds_a_product_behind_a_logit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(24_000, 25))
    product = x[:, 20] * x[:, 21]
    truth = x[:, :12].sum(axis=1) + np.abs(x[:, 1]) + product
    x[:, 24] = 0.4 * x[:, 0] + 0.7 * product + 0.1 * x[:, 24]
    model = AdditiveRegression(large=True).fit(x[:20_000], truth[:20_000] + rng.normal(size=20_000))
    assert np.std(model.predict(x[20_000:]) - truth[20_000:]) < 0.09
