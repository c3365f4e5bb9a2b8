import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor

import nsm
from nsm import NsmError


def simulate(n, seed, *, varying=0.0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    table["t"] = rng.random(n) < 1 / (1 + np.exp(0.7 - 0.8 * table["a"]))
    effect = 1 + varying * table["b"]
    table["y"] = 2 * table["a"] + table["c"] + effect * table["t"] + rng.normal(size=n)
    return table, effect


class TenTimesFirstColumn(RegressorMixin, BaseEstimator):
    def fit(self, x, y):
        return self

    def predict(self, x):
        return 10.0 * x[:, 0]


class Memoriser(RegressorMixin, BaseEstimator):
    """Predicts 1,000 for a row that it was trained on, and 0 for any other."""

    def fit(self, x, y):
        self.seen_ = {row.tobytes() for row in x}
        return self

    def predict(self, x):
        return np.array([1000.0 * (row.tobytes() in self.seen_) for row in x])


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_bias_correction_by_hand(estimand, run, cohort):
    m = run(estimand=estimand, k=2)
    rows, pairs = cohort.set_index("id"), m.pairs
    residual = rows["y"] - 10 * (rows["age"] - rows["age"].mean()) / rows["age"].std(ddof=0)
    gaps = residual[pairs["unit"]].to_numpy() - residual[pairs["match"]].to_numpy()
    expected = np.mean(gaps * (2 * rows["treated"][pairs["unit"]].to_numpy() - 1))
    assert m.effect(adjust=TenTimesFirstColumn()).estimate == pytest.approx(expected, abs=1e-5)


def test_no_unit_is_predicted_by_a_model_that_saw_it(run):
    effect = run(estimand="ate").effect(adjust=Memoriser())
    assert effect.estimate == pytest.approx(effect.unadjusted)


def test_a_users_regressor_is_seeded_and_left_unfitted(run):
    forest = RandomForestRegressor(5)
    assert run().effect(adjust=forest).estimate == run().effect(adjust=forest).estimate
    assert not hasattr(forest, "estimators_")


@pytest.mark.parametrize("adjust", ["auto", "linear"])
def test_correction_removes_the_bias_of_a_bad_match(adjust):
    table, _ = simulate(3000, 0)
    with pytest.warns(nsm.NsmWarning, match="rests on the outcome model"):
        effect = nsm.match(table, "t", "y", score="random").effect(adjust=adjust)
    assert effect.unadjusted > 2
    assert effect.estimate == pytest.approx(1, abs=0.15)


def test_pairs_get_the_paired_t_interval(run, cohort):
    m, y = run(replace=False), cohort.set_index("id")["y"]
    test = stats.ttest_rel(y[m.pairs["unit"]].to_numpy(), y[m.pairs["match"]].to_numpy())
    effect = m.effect(adjust="none", level=0.9)
    assert (effect.ci_low, effect.ci_high) == pytest.approx(test.confidence_interval(0.9))


def test_risk_ratio_of_pairs_by_hand(run, cohort):
    cohort = cohort.assign(y=np.where(cohort["y"] > cohort["y"].median(), "Yes", "no"))
    m, event = run(cohort, replace=False), cohort.set_index("id")["y"] == "Yes"
    first, second = (event[m.pairs[side]].to_numpy() for side in ("unit", "match"))
    effect, n = m.effect(adjust="none"), len(first)
    log_se = np.sqrt((first != second).sum() / (first.sum() * second.sum()) * n / (n - 1))
    assert effect.risk_ratio == pytest.approx(first.sum() / second.sum())
    upper = effect.risk_ratio * np.exp(stats.t.ppf(0.975, n - 1) * log_se)
    assert effect.risk_ratio_ci_high == pytest.approx(upper)
    assert run().effect().risk_ratio is None


def test_rare_events_are_flagged(run, cohort):
    effect = run(cohort.assign(y=cohort.index % 40 == 0)).effect()
    assert "rarer outcome" in " ".join(effect.warnings)


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_coarsened_matching_is_stratification(estimand, run, cohort):
    m = run(score_columns="smoker", exact="site", method="cem", estimand=estimand)
    cells = cohort.groupby(["smoker", "site", "treated"])["y"]
    means, sizes = cells.mean().unstack(), cells.size().unstack()
    weights = {"att": sizes[1], "atc": sizes[0], "ate": sizes.sum(axis=1)}[estimand]
    effect = m.effect(adjust="none")
    assert effect.estimate == pytest.approx(np.average(means[1] - means[0], weights=weights))
    by_cell = (cells.var().unstack() / sizes).sum(axis=1)
    assert effect.se == pytest.approx(np.sqrt(by_cell @ weights**2) / weights.sum(), rel=0.2)


def test_subgroups_and_units_add_up(run, cohort):
    m = run(exact="site")
    table, units = m.subgroup_effects(by="site"), m.unit_effects()
    assert units.mean() == pytest.approx(m.effect().estimate)
    by_site = units.groupby(cohort.set_index("id")["site"]).mean()
    np.testing.assert_allclose(table["estimate"], by_site[table.index])
    north = run(cohort[cohort["site"] == "north"], score_columns="score").effect(adjust="none")
    whole = run(score_columns="score", exact="site").subgroup_effects(by="site", adjust="none")
    assert tuple(whole.loc["north", ["estimate", "se"]]) == pytest.approx(
        (north.estimate, north.se)
    )
    with pytest.warns(nsm.NsmWarning, match="come from another subgroup"):
        run().subgroup_effects(by="site")


def test_sensitivity(run, cohort):
    m, y = run(replace=False), cohort.set_index("id")["y"]
    gaps = y[m.pairs["unit"]].to_numpy() - y[m.pairs["match"]].to_numpy()
    result = m.sensitivity(gammas=[1, 2])
    wilcoxon = stats.wilcoxon(gaps, alternative="greater", method="approx").pvalue
    assert result.rosenbaum.loc[1, "p_high"] == pytest.approx(wilcoxon, rel=1e-6, abs=0)
    at_the_edge = m.sensitivity(gammas=[result.critical_gamma]).rosenbaum
    assert at_the_edge["p_high"].item() == pytest.approx(0.05)
    assert result.e_value > result.e_value_interval > 1
    assert run().sensitivity(gammas=2).rosenbaum is None


def test_unmatched_rows_do_not_move_the_e_value(run, cohort):
    m = run(replace=False)
    moved = cohort["y"].mask(m.weights == 0, 500.0)
    assert m.sensitivity(moved, adjust="none").e_value == pytest.approx(
        m.sensitivity(adjust="none").e_value
    )


def test_a_subgroup_without_events_gets_no_interval(run, cohort):
    table = cohort.assign(y=(cohort["y"] > 15) & (cohort["site"] != "north"))
    with pytest.warns(nsm.NsmWarning, match="rarer outcome where 'site' is.*'north'"):
        effects = run(table, exact="site").subgroup_effects(by="site", adjust="none")
    assert effects["se"].isna().to_dict() == {site: site == "north" for site in effects.index}


def test_too_few_controls_for_a_model_is_said(run, cohort):
    effect = run(cohort.drop(cohort.index[cohort["treated"] == 0][8:])).effect()
    assert (effect.adjust, effect.se) == ("none", effect.unadjusted_se)
    assert "not bias-corrected" in effect.warnings[-1]


def test_the_outcomes_units_do_not_matter(run, cohort):
    effect, moved = run().effect(), run(cohort.assign(y=1e9 + 1e3 * cohort["y"])).effect()
    assert (moved.estimate, moved.se) == pytest.approx(
        (1e3 * effect.estimate, 1e3 * effect.se), rel=1e-2
    )


def test_sample_and_population_intervals_each_fit_their_target():
    errors = []
    for seed in range(120):
        table, effect = simulate(500, seed, varying=3.0)
        m = nsm.match(table, "t", "y", score="logistic", k=3)
        here, beyond = m.effect(adjust="linear"), m.effect(adjust="linear", population=True)
        truth = effect[table["t"]].mean()
        errors.append([(here.estimate - truth) / here.se, (beyond.estimate - 1) / beyond.se])
    assert np.sqrt(np.mean(np.square(errors), axis=0)) == pytest.approx([1, 1], abs=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": "trees"}, "Unknown adjust"),
        ({"adjust": RandomForestRegressor}, "scikit-learn regressor"),
        ({"level": 95}, "such as 0.95"),
        ({"outcome": "treated"}, "is the treatment"),
        ({"outcome": "yy"}, "Did you mean 'y'"),
    ],
)
def test_bad_effect_options(options, message, run):
    with pytest.raises(NsmError, match=message):
        run().effect(**options)
