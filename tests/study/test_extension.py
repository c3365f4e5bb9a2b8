"""A score, a method and an outcome from outside the package."""

import json

import numpy as np
import pandas as pd
import pytest
import toys
from scipy.special import expit

import nsm
from nsm import NsmError, bench, registry
from nsm.cli.main import main
from nsm.datamodules import SimulatedDataModule

COVARIATES = ["age", "bmi", "sbp", "smoker"]


@pytest.fixture
def registered(monkeypatch):
    for names in (registry.SCORES, registry.METHODS, registry.OUTCOMES):
        monkeypatch.setattr(names, "_named", dict(names._named))
    registry.SCORES.register("mean_difference", toys.MeanDifference)
    registry.METHODS.register("quartiles", toys.Quartiles)
    registry.OUTCOMES.register("count", toys.Count)


def by_hand(x, treated, y):
    """The toy score and method: the treated-weighted mean of the quartiles' differences."""
    score = x @ (x[treated].mean() - x[~treated].mean())
    means = y.groupby([pd.qcut(score, 4, labels=False), treated]).agg(["mean", "size"]).unstack()
    return np.average(means["mean", True] - means["mean", False], weights=means["size", True])


def expected(cohort):
    x = cohort[COVARIATES].copy()
    x.iloc[:, :3] = (x - x.mean()).div(x.std(ddof=0)).iloc[:, :3]
    return by_hand(x, cohort["treated"] == 1, cohort["y"])


@pytest.mark.parametrize(
    ("score", "method"),
    [
        ("mean_difference", "quartiles"),
        ("toys.MeanDifference", "toys.Quartiles"),
        (toys.MeanDifference, toys.Quartiles),
    ],
)
def test_they_reach_the_estimate_and_the_report(score, method, registered, run, cohort, tmp_path):
    m = run(score=score, method=method)
    assert m.effect().unadjusted == pytest.approx(expected(cohort))
    page = m.report(tmp_path / "report.html").read_text()
    assert "we used quartiles of the projection on the difference in means." in page


def test_a_saved_match_opens_without_their_classes(registered, run, tmp_path):
    m = run(score="mean_difference", method="quartiles")
    path, summary = m.save(tmp_path / "m.nsm"), m.summary()
    del registry.SCORES._named["mean_difference"], registry.METHODS._named["quartiles"]
    assert nsm.load(path).summary() == summary
    assert "quartiles of" in nsm.load(path).report(tmp_path / "report.html").read_text()


def test_the_command_takes_them(registered, oracles, cohort, tmp_path, capsys):
    command = ["match", str(oracles / "cohort.csv"), "--treatment", "treated", "--outcome", "y"]
    command += ["--covariates", *COVARIATES, "--out", str(tmp_path)]
    assert main([*command, "--score", "toys.MeanDifference", "--method", "quartiles"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["unadjusted"] == pytest.approx(expected(cohort))
    assert main(["match", "--help"]) == 0
    assert "mean_difference" in capsys.readouterr().out


def test_the_benchmark_takes_them_and_a_network(tmp_path):
    data = {"kind": "interaction", "rows": 400, "columns": 5}
    network = {"class_path": "toys.Linear", "init_args": {"width": 3}}
    methods = {
        "toy": {"match": {"score": "toys.MeanDifference", "method": "toys.Quartiles"}},
        "paper": {"baseline": "toys.MeanDifference"},
        "net": {"match": {"network": network, "defaults": {"steps": 20}}},
    }
    config = {"dataset": "toy", "draws": 1, "splits": ["all"], "methods": methods}
    config["data"] = {"class_path": "SimulatedDataModule", "init_args": data}
    results = bench.run(bench.load_plan(config), tmp_path)
    found = results.runs.set_index(["method", "metric"])["value"]

    cohort = SimulatedDataModule(**data, draw=1).raw()
    x, t, y = pd.DataFrame(cohort.covariates.astype(float)), cohort.treatment, cohort.outcome
    estimate = by_hand((x - x.mean()) / x.std(ddof=0), t, pd.Series(y))
    assert found["toy", "unadjusted_error"] == pytest.approx(abs(estimate - 2))
    score = (x @ (x[t].mean() - x[~t].mean())).to_numpy()
    nearest = np.abs(score[t, None] - score[~t]).argmin(axis=1)
    assert found["paper", "att_error"] == pytest.approx(
        abs(y[t].mean() - y[~t][nearest].mean() - 2)
    )
    assert set(results.tables()[-1].cells["method"]) == {"toy", "net"}


def test_an_option_that_a_method_does_not_list_is_refused(run):
    for option in ({"k": 2}, {"caliper": 0.2}, {"exact": "site"}, {"replace": False}):
        with pytest.raises(NsmError, match=r"method='toys\.Quartiles' cannot be combined"):
            run(method="toys.Quartiles", **option)
    with pytest.raises(NsmError, match="used rows that were trimmed"):
        run(method=toys.InversePropensity, trim=True)
    with pytest.raises(NsmError, match=r"must be a subclass of nsm\.scores\.Scorer"):
        run(score="toys.Quartiles")
    with pytest.raises(NsmError, match="already a score 'pca'"):
        registry.SCORES.register("pca", toys.MeanDifference)


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_weights_without_pairs_give_the_weighted_difference_and_an_honest_error(estimand):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(800, 2))
    treated = rng.random(800) < expit(0.7 * x[:, 0] - 0.4)
    m = nsm.match(x, treated, score="logistic", method=toys.InversePropensity, estimand=estimand)
    y, w = rng.normal(size=800), m.weights.to_numpy()
    shares = [w[group] / w[group].sum() for group in (treated, ~treated)]
    effect = m.effect(y, adjust="none")
    assert effect.estimate == pytest.approx(shares[0] @ y[treated] - shares[1] @ y[~treated])
    assert effect.se == pytest.approx(np.sqrt(sum(each @ each for each in shares)), rel=0.12)
    assert m.pairs.empty


def test_a_kind_of_outcome_adds_its_scale(registered, run, cohort):
    visits = np.random.default_rng(0).poisson(2 + cohort["treated"])
    m = run(cohort.assign(y=visits))
    summary, weights, treated = m.summary(adjust="none"), m.weights, cohort["treated"] == 1
    means = [np.average(visits[group], weights=weights[group]) for group in (treated, ~treated)]
    assert summary["mean_ratio"] == pytest.approx(means[0] / means[1])
    assert summary["mean_ratio_ci_low"] < 1.5 < summary["mean_ratio_ci_high"]
    assert "Mean ratio" in m.describe() and "the number of 'y'" in m.describe()
