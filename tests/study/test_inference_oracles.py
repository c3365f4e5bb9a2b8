"""Against R's survival, cmprsk, sandwich, survey and mice. oracles/write.R made the figures."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import nsm
from nsm.inference import Interval
from nsm.inference.effects import interval

pytestmark = pytest.mark.filterwarnings("ignore::nsm.NsmWarning")
DESIGNS = {
    "score_no_replace": {"replace": False},
    "score_no_replace_k2_caliper": {"replace": False, "k": 2, "caliper": 0.2},
    "score_replace": {},
    "score_replace_k3": {"k": 3},
}
VARIANCES = {
    "sets": {},
    "cluster": {"cluster": "hospital"},
    "survey": {"sample_weight": "w"},
    "survey_cluster": {"sample_weight": "w", "cluster": "hospital"},
}


@pytest.mark.parametrize("variance", VARIANCES)
@pytest.mark.parametrize("design", DESIGNS)
def test_estimates_and_errors_agree_with_r(design, variance, oracles):
    table = pd.read_csv(oracles / "cohort.csv").merge(pd.read_csv(oracles / "follow_up.csv"))
    options = {"covariates": ["age", "bmi"], "score_columns": "score", "id": "id"}

    def match(outcome, **more):
        return nsm.match(
            table, "treated", outcome, **options, **DESIGNS[design], **VARIANCES[variance], **more
        )

    def logarithm(scale):
        return math.log(scale.estimate), scale.se

    alone = match("died", time="days").survival(20)
    competing = match("cause", time="days", event_level=1).survival(20)
    difference = match("y").effect(adjust="none")
    control = alone.curves.query("group == 'control' and time <= 20").iloc[-1]
    ours = {
        "log_hazard_ratio": (math.log(alone.hazard_ratio), alone.log_hazard_ratio_se),
        "risk": (alone.risk_difference, alone.risk_difference_se),
        "lost": (-alone.rmst_difference, alone.rmst_difference_se),
        "risk_competing": (competing.risk_difference, competing.risk_difference_se),
        "lost_competing": (-competing.rmst_difference, competing.rmst_difference_se),
        "cuminc_difference": (competing.risk_difference, None),
        "control_survival": (control["survival"], control["se"]),
        "difference": (difference.estimate, difference.se),
        "log_odds_ratio": logarithm(match("died").effect(adjust="none").scales["odds_ratio"]),
        "log_rate_ratio": logarithm(
            match("visits", exposure="days").effect(adjust="none").scales["rate_ratio"]
        ),
    }
    expected = pd.read_csv(oracles / "inference.csv").query(
        "case == @design and variance == @variance"
    )
    assert len(expected) >= 2 and competing.hazard_ratio == alone.hazard_ratio
    for name, estimate, se in expected[["name", "estimate", "se"]].to_numpy():
        if name == "zph_p":  # ours has a robust variance, and R's the model's
            assert alone.proportional_hazards_p == pytest.approx(estimate, abs=0.08)
            continue
        assert ours[name][0] == pytest.approx(estimate, abs=1e-6), name
        assert np.isnan(se) or ours[name][1] == pytest.approx(se, rel=1e-5), name


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_subclasses_equal_matchits(estimand, oracles):
    table = pd.read_csv(oracles / "cohort.csv").assign(score=lambda frame: expit(frame["score"]))
    m = nsm.match(
        table, "treated", "y", id="id", score_columns="score", method="subclass", estimand=estimand
    )
    expected = pd.read_csv(oracles / "matchit_subclass.csv").query("estimand == @estimand")
    np.testing.assert_allclose(m.weights, expected["weight"], atol=1e-9)
    assert (m.matched_data()["subclass"] + 1).tolist() == expected["subclass"].tolist()


def test_pooling_agrees_with_mice(oracles):
    table, effects = pd.read_csv(oracles / "mice.csv"), []
    for estimate, se in table[["estimates", "errors"]].to_numpy():
        found = interval(estimate, se**2, 60, 0.95)
        names = (
            "estimate se ci_low ci_high",
            "unadjusted unadjusted_se unadjusted_ci_low unadjusted_ci_high",
        )
        figures = {
            name: value for each in names for name, value in zip(each.split(), found, strict=True)
        }
        labels = {
            "outcome": "y",
            "estimand": "att",
            "adjust": "auto",
            "level": 0.95,
            "population": False,
        }
        effects.append(
            nsm.Effect(
                **labels, **figures, n_units=61, scales={"odds_ratio": Interval(*found).exp()}
            )
        )
    pooled, expected = nsm.pool(effects), table.iloc[0]
    assert (pooled.estimate, pooled.se, pooled.ci_high) == pytest.approx(
        tuple(expected[["estimate", "se", "ci_high"]]), abs=1e-6
    )
    assert (pooled.odds_ratio, pooled.odds_ratio_ci_high) == pytest.approx(
        np.exp(expected[["estimate", "ci_high"]].to_numpy(float))
    )
