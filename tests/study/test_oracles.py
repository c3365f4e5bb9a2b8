"""nsm.match against R's MatchIt 4.7.2 and Matching 4.10."""

import numpy as np
import pandas as pd
import pytest

ON_SCORE = {"score_columns": ["score"]}
CASES = {
    "score_replace": ON_SCORE,
    "score_replace_k3": {**ON_SCORE, "k": 3},
    "score_no_replace": {**ON_SCORE, "replace": False},
    "score_no_replace_k2_caliper": {**ON_SCORE, "replace": False, "k": 2, "caliper": 0.2},
    "score_exact_site": {**ON_SCORE, "exact": ["site"]},
    "score_age_caliper": {**ON_SCORE, "caliper": {"age": 2}},
    "score_atc": {**ON_SCORE, "estimand": "atc"},
    "mahalanobis_replace": {"score": "mahalanobis"},
}


def test_every_oracle_case_is_covered(oracles):
    assert set(pd.read_csv(oracles / "matchit_effects.csv")["case"]) == set(CASES)


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_matchit(case, run, cohort, oracles):
    def expected(name):
        table = pd.read_csv(oracles / f"matchit_{name}.csv")
        return table[table["case"] == case]

    m = run(**CASES[case])
    pairs = expected("pairs")
    assert sorted(zip(m.pairs["unit"], m.pairs["match"], strict=True)) == sorted(
        zip(pairs["unit"], pairs["match"], strict=True)
    )
    weights = expected("weights").set_index("id").loc[cohort["id"], "weight"]
    np.testing.assert_allclose(m.weights, weights, atol=1e-6)
    balance = expected("balance").set_index("covariate").drop(columns="case")
    np.testing.assert_allclose(m.balance().loc[balance.index, balance.columns], balance, atol=1e-6)
    summary, effect = m.summary(adjust="none"), expected("effects").iloc[0]
    assert summary["estimate"] == pytest.approx(effect["difference"], abs=1e-6)
    assert summary["ess_treated"] == pytest.approx(effect["ess_treated"], abs=1e-6)
    assert summary["ess_control"] == pytest.approx(effect["ess_control"], abs=1e-6)


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
@pytest.mark.parametrize("k", [1, 3])
def test_standard_errors_agree_with_matching(estimand, k, run, oracles):
    table = pd.read_csv(oracles / "abadie_imbens.csv").set_index(["estimand", "k"])
    effect = run(**ON_SCORE, estimand=estimand, k=k).effect(adjust="none")
    assert effect.estimate == pytest.approx(table.loc[(estimand, k), "estimate"], abs=1e-6)
    assert effect.se == pytest.approx(table.loc[(estimand, k), "se"], rel=1e-6)
