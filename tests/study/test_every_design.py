"""Every method, with every estimand, kind of outcome and way of sampling."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import nsm
from nsm.registry import ESTIMANDS

SAMPLING = {
    "plain": {},
    "cluster": {"cluster": "site"},
    "survey": {"sample_weight": "w", "cluster": "site"},
}
ROLES = {"number": {}, "event": {}, "count": {"exposure": "years"}, "death": {"time": "days"}}


@pytest.fixture(scope="module")
def table():
    """The effect on ``number`` is 1 + x, and the log hazard and rate ratios are 0.5."""
    rng, n = np.random.default_rng(0), 900
    x, z = rng.normal(size=(2, n))
    t, years = rng.random(n) < expit(0.6 * x - 0.7), rng.uniform(1, 3, n)
    death, end = rng.exponential(np.exp(-0.3 * x - 0.5 * t)), rng.uniform(0.5, 3, n)
    columns = {
        "x": x,
        "z": z,
        "t": t,
        "site": rng.integers(60, size=n),
        "w": np.exp(0.3 * x + 0.3 * rng.normal(size=n)),
    }
    columns |= {
        "number": x + t * (1 + x) + 0.5 * rng.normal(size=n),
        "event": rng.random(n) < expit(x + t),
    }
    columns |= {"count": rng.poisson(years * np.exp(0.3 * x + 0.5 * t)), "years": years}
    return pd.DataFrame(columns | {"death": death < end, "days": np.minimum(death, end)})


def refusal(method, estimand, sampling):
    if method == "cardinality" and sampling == "survey" and estimand != "ato":
        return "sample weights"
    is_pairs_only = method in ("optimal", "cardinality") and estimand == "ate"
    is_foreign = estimand in ("atc", "ate") if method == "overlap" else estimand == "ato"
    return f"estimand='{estimand}'" if is_pairs_only or is_foreign else None


@pytest.mark.parametrize("sampling", SAMPLING)
@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize(
    "method",
    ["nearest", "optimal", "cem", "subclass", "full", "cardinality", "ipw", "overlap", "entropy"],
)
def test_each_cell_gives_a_checked_answer_or_a_refusal_by_name(
    method, estimand, sampling, table, tmp_path
):
    options = {
        "covariates": ["x", "z"],
        "score": "logistic",
        "method": method,
        "estimand": estimand,
        **SAMPLING[sampling],
    }
    options["replace"] = method != "optimal"
    if reason := refusal(method, estimand, sampling):
        with pytest.raises(nsm.NsmError, match=reason) as refused:
            nsm.match(table, "t", "number", **options)
        assert method in str(refused.value)
        return
    for outcome, roles in ROLES.items():
        m = nsm.match(table, "t", outcome, **options, **roles)
        m = nsm.load(m.save(tmp_path / outcome)) if outcome == "death" else m
        t, w = table["t"], m.weights

        def means(column, t=t, w=w):
            return [np.average(table[column][group], weights=w[group]) for group in (t, ~t)]

        if outcome == "death":
            found = m.survival(0.4)  # nobody is censored by then
            treated, control = (np.average(table["days"][g] <= 0.4, weights=w[g]) for g in (t, ~t))
            assert found.risk_difference == pytest.approx(treated - control)
            assert abs(np.log(found.hazard_ratio) - 0.48) < 3.5 * found.log_hazard_ratio_se + 0.15
            continue
        plain, effect, (treated, control) = (
            m.effect(adjust="none"),
            m.effect(adjust="linear"),
            means(outcome),
        )
        assert plain.estimate == pytest.approx(treated - control)
        target = w * {"att": t, "atc": ~t}.get(effect.estimand, 1)
        if outcome == "count":
            times = means("years")
            assert plain.rate_ratio == pytest.approx(treated / times[0] / (control / times[1]))
            assert abs(np.log(effect.rate_ratio) - 0.5) < 3.5 * effect.scales["rate_ratio"].se
            continue
        x = table["x"]
        truth = np.average(
            1 + x if outcome == "number" else expit(x + 1) - expit(x), weights=target
        )
        assert abs(effect.estimate - truth) < 3.5 * effect.se < 0.7
        if outcome == "event":
            assert plain.odds_ratio == pytest.approx(
                treated / (1 - treated) / (control / (1 - control))
            )
            assert effect.number_needed_to_treat == pytest.approx(1 / effect.estimate)
