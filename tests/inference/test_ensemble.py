"""The default outcome model, on confounding that is spread over many columns."""

import numpy as np
import pytest
from scipy import optimize, sparse

import nsm
from nsm.data.simulate_wide import directions_cohort
from nsm.inference import projection_pursuit
from nsm.inference.crossfit import blend
from nsm.inference.ensemble import with_summaries
from nsm.inference.projection_pursuit import ProjectionPursuit
from nsm.inference.reduction import Whitening

pytestmark = pytest.mark.filterwarnings("ignore::nsm.NsmWarning")


def pursue(curve, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((4000, 40), dtype=np.float32)
    axes = np.linalg.qr(rng.normal(size=(40, 3)))[0]
    truth = curve(*(z @ axes).T)
    y = truth + rng.normal(size=4000)
    truth, y = (truth - y.mean()) / y.std(), (y - y.mean()) / y.std()
    model = ProjectionPursuit.fit(
        z[:2500], y[:2500], np.zeros(40, int), (z[2500:3000], y[2500:3000])
    )
    return model, z[3000:], truth[3000:], axes


@pytest.mark.parametrize(
    "curve",
    [
        lambda a, b, c: a + b**2 + a * c,
        lambda a, b, c: 2 * np.tanh(2 * a) + 2 * np.abs(b),
        lambda a, b, c: 2 * np.cos(1.5 * a) + b * c,
    ],
)
def test_dense_directions_are_recovered(curve):
    model, z, truth, axes = pursue(curve)
    assert np.var(model.predict(z) - truth) < 0.1 * truth.var()
    assert np.linalg.norm(np.linalg.qr(model.directions)[0].T @ axes[:, 1]) > 0.97


def test_noise_gets_a_flat_model():
    model, z, _, _ = pursue(lambda a, b, c: 0 * a)
    assert model.predict(z).var() < 0.03


def test_the_slopes_equal_finite_differences():
    model, z, _, _ = pursue(lambda a, b, c: a + np.abs(b) * 2 + a * c)
    u = model.indices(z[:20]).astype(np.float64)
    for j, step in enumerate(1e-5 * np.eye(u.shape[1])):
        rise = projection_pursuit._features(u + step) - projection_pursuit._features(u - step)
        np.testing.assert_allclose(
            model._slopes(u)[:, j], rise @ model.coefficients / 2e-5, atol=1e-4
        )


@pytest.mark.parametrize("seed", range(5))
def test_the_blend_equals_a_general_solvers(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=200)
    variants = y[:, None] * rng.uniform(0, 1.5, 3) + rng.normal(size=(200, 3)) * rng.uniform(
        0.1, 2, 3
    )
    best = optimize.minimize(
        lambda shares: np.mean((variants @ shares - y) ** 2),
        np.ones(3) / 3,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        tol=1e-14,
    )
    np.testing.assert_allclose(blend(variants, y), best.x, atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_whitened_components_are_uncorrelated_with_variance_one(form):
    rng = np.random.default_rng(0)
    x = rng.poisson(0.3, (500, 12)).astype(np.float32)
    x = form(np.column_stack([x, x[:, 0] + x[:, 1]]))
    np.testing.assert_allclose(np.cov(Whitening.fit(x, 0)(x).T), np.eye(12), atol=1e-3)


def test_sparse_rows_are_summarised_by_their_number_of_entries():
    x, added = with_summaries(sparse.csr_array(np.tri(3, dtype=np.float32)), np.zeros(3))
    assert added == 1
    np.testing.assert_allclose(x.toarray()[:, -1], np.array([-1, 0, 1]) * 1.5**0.5, rtol=1e-6)


def test_hidden_directions_are_corrected_for_or_else_warned_of():
    cohort = directions_cohort(3000, columns=30, seed=100)
    study = {"df": cohort.covariates, "treatment": cohort.treatment, "outcome": cohort.outcome}
    m = nsm.match(**study, score="logistic")
    assert m.effect().estimate == pytest.approx(1, abs=0.15)
    linear = m.effect(adjust="linear")
    assert linear.estimate > 1.5
    assert any("Confounding remains" in warning for warning in linear.warnings)
