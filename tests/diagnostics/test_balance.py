import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from nsm import NsmError
from nsm import diagnostics as dg
from nsm.diagnostics import moments

LAYOUTS = [np.ascontiguousarray, np.asfortranarray, sparse.csr_matrix, sparse.coo_array]
NAMES = ["age", "bmi", "sbp", "smoker"]


def table(x, treated, weights, estimand="att"):
    names = list(map(str, range(x.shape[1])))
    return dg.balance_table(x, treated, weights, names=names, estimand=estimand)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_equals_matchit(oracles, layout):
    cohort = pd.read_csv(oracles / "cohort.csv", index_col="id")
    weights = pd.read_csv(oracles / "matchit_weights.csv", index_col=["case", "id"])["weight"]
    sizes = pd.read_csv(oracles / "matchit_effects.csv", index_col="case")
    cases = pd.read_csv(oracles / "matchit_balance.csv", index_col=["case", "covariate"])
    assert len(sizes) == 8
    for case in sizes.index:
        w, expected = weights[case][cohort.index], cases.loc[case]
        estimand = "atc" if case.endswith("atc") else "att"
        x = layout(cohort[NAMES].to_numpy())
        found = dg.balance_table(x, cohort.treated, w, names=NAMES, estimand=estimand)
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=0, atol=1e-10)
        size = dg.effective_sample_size(w[cohort.treated == 0])
        assert size == pytest.approx(sizes.ess_control[case])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(4))
def test_equals_the_obvious_calculation(layout, seed, monkeypatch):
    monkeypatch.setattr(moments, "_CELLS_PER_CHUNK", 1)
    rng = np.random.default_rng(seed)
    n = 120
    x = np.c_[
        rng.normal(size=n) * (rng.random(n) < 0.4), rng.integers(-2, 3, n), 1e6 + rng.random(n)
    ]
    t, w = rng.random(n) < 0.2 * (seed + 1), rng.integers(0, 4, n)
    given = layout(x.copy())
    found = table(given, t, w, "ate")
    np.testing.assert_array_equal(given.toarray() if sparse.issparse(given) else given, x)
    for values, row in zip(x.T, found.itertuples(), strict=True):
        a, b = values[t], values[~t]
        repeated = np.repeat(a, w[t]), np.repeat(b, w[~t])
        difference = repeated[0].mean() - repeated[1].mean()
        sd = np.sqrt((a.var(ddof=1) + b.var(ddof=1)) / 2)
        assert row.raw_difference_after == pytest.approx(difference, abs=1e-8)
        assert row.smd_after == pytest.approx(difference / sd, abs=1e-7)
        assert row.mean_control_before == pytest.approx(b.mean())
        assert row.variance_ratio_before == pytest.approx(a.var(ddof=1) / b.var(ddof=1))
        ratio = np.cov(a, aweights=w[t]) / np.cov(b, aweights=w[~t])
        assert row.variance_ratio_after == pytest.approx(ratio)
        assert row.ks_before == pytest.approx(stats.ks_2samp(a, b).statistic)
        assert row.ks_after == pytest.approx(stats.ks_2samp(*repeated).statistic)
    np.testing.assert_allclose(dg.standardised_differences(given, t, w, "ate"), found.smd_after)
    assert dg.imbalance(given, t, w) == pytest.approx((found.raw_difference_after**2).sum())
    assert dg.imbalance(given, t, None) == pytest.approx((found.raw_difference_before**2).sum())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_zero_denominator_hides_nothing(layout):
    t = np.arange(7) < 3
    x = np.c_[np.full(7, 0.1), np.where(t, 0.3, 0.7), [0, 0, 0, 1, 1, 0, 0], t * 1e-12]
    found = table(layout(x), t, np.arange(1, 8) / 3)
    assert found.smd_after.iloc[[0, 1, 3]].tolist() == [0, -np.inf, np.inf]
    assert found.smd_before["2"] == pytest.approx(-0.5 / np.sqrt(0.25 / 2))
    assert found.ks_before.tolist() == pytest.approx([0, 1, 0.5, 1])
    assert "'1' (no overlap)" in dg.balance_warning(found)


def test_one_treated_unit():
    found = table(np.array([[4.0], [1], [3]]), [1, 0, 0], [1, 0, 1])
    assert found.smd_after.item() == 1
    assert np.isnan(found.variance_ratio_after.item())


@pytest.mark.parametrize(
    ("x", "treated", "weights", "message"),
    [
        ([1, 2], [1, 1], [1, 1], "both treated units and controls"),
        ([1, 2], [1, 2], [1, 1], "only 0 and 1"),
        ([1, 2], [1, 0, 0], [1, 1], "treated has shape"),
        ([1, 2], [1, 0], [1, 0], "No control has a positive weight"),
        ([1, 2], [1, 0], [1, -1], "not negative"),
        ([1, np.nan], [1, 0], [1, 1], "missing or infinite"),
    ],
)
def test_bad_input(x, treated, weights, message):
    with pytest.raises(NsmError, match=message):
        table(np.array(x)[:, None], treated, weights)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_separation(layout):
    rng = np.random.default_rng(0)
    t = np.arange(2000) % 2 == 0
    nearly = t * 1.0
    nearly[-1] = 1
    x = np.c_[rng.normal(size=2000), t, nearly, t * (-1 - rng.random(2000)), np.ones(2000)]
    names = dg.separating_covariates(layout(x), t, list("abcde"))
    assert names == ["b", "d"]
    assert "no overlap: 'b', 'd' each separate" in dg.separation_warning(names)
    assert dg.separation_warning([]) is None


def test_reuse():
    assert dg.reuse([4, 4, 4, 9, 2, 2]) == dg.Reuse(6, 3, 2, 2.0, 3)
    assert dg.reuse([]) == dg.Reuse(0, 0, 0, 0.0, 0)


def test_overlap_warns_for_the_group_that_needs_matches():
    summary = dg.overlap([0.1, 0.6, 0.9, 0.97, 0.1, 0.3, 0.6], [1, 1, 1, 1, 0, 0, 0])
    assert summary == dg.Overlap(4, 3, (0.1, 0.97), (0.1, 0.6), 2, 0, 1, 0)
    assert "2 of 4 treated units (50%)" in dg.overlap_warning(summary, estimand="att")
    assert "2 of 4 treated units" in dg.overlap_warning(summary, estimand="ate")
    assert dg.overlap_warning(summary, estimand="atc") is None
    with pytest.raises(NsmError, match="probability"):
        dg.overlap([-1.2, 0.5], [0, 1])


def test_one_extreme_control_does_not_hide_poor_overlap():
    summary = dg.overlap([0.98] * 50 + [0.99] + [0.1] * 49, np.arange(100) < 50)
    assert "50 of 50 treated units (100%) had" in dg.overlap_warning(summary, estimand="att")


def test_balance_warning_names_the_worst():
    found = pd.DataFrame({"smd_after": [0.1, -0.4, 0.2]}, index=list("abc"))
    assert "2 of 3 covariates" in dg.balance_warning(found)
    assert "on 'b' (0.40), 'c' (0.20)." in dg.balance_warning(found)
    assert dg.balance_warning(found, threshold=0.5) is None


def test_sample_size_warning():
    t = np.arange(200) < 100
    weights = np.ones(200)
    assert dg.sample_size_warning(t, weights) is None
    weights[-1] = 99
    assert "100 matched controls carry as much information as 4.0" in dg.sample_size_warning(
        t, weights
    )
    assert "rests on 2 matched treated units" in dg.sample_size_warning(t[98:], np.ones(102))
