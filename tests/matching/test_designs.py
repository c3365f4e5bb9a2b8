"""Full and cardinality matching against brute force, and weights against their definitions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse
from scipy.spatial.distance import cdist
from scipy.special import expit

import nsm
from nsm.matching import Caliper, full, match_units

pytestmark = pytest.mark.filterwarnings("ignore::nsm.NsmWarning")


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for place in range(len(rest)):
            yield [*rest[:place], [items[0], *rest[place]], *rest[place + 1 :]]


@pytest.mark.parametrize("seed", range(24))
def test_full_matching_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    score, treated = rng.normal(size=(7, 1 + seed % 3)), np.arange(7) < 2 + seed % 3
    score = score.round() if seed % 2 else score  # ties
    distance = cdist(score, score) * np.outer(treated, ~treated)

    def total(sets):
        return sum(distance[np.ix_(rows, rows)].sum() for rows in sets)

    valid = (
        sets
        for sets in partitions([*range(7)])
        if all(0 < treated[rows].mean() < 1 for rows in sets)
    )
    matches = match_units(score, treated, method="full")
    assert (matches.subclass >= 0).all() and "is optimal" in matches.notes[0]
    assert total(pd.Series(range(7)).groupby(matches.subclass).agg(list)) == pytest.approx(
        min(map(total, valid))
    )


@pytest.mark.parametrize("limit", [0, 10**7])
@pytest.mark.parametrize("seed", range(4))
def test_full_matching_keeps_everyone_with_an_admissible_match(limit, seed, monkeypatch):
    monkeypatch.setattr(full, "MAX_OPTIMAL_CELLS", limit)
    rng = np.random.default_rng(seed)
    score, treated, strata = (
        rng.normal(size=(300, 3)),
        rng.random(300) < 0.3,
        rng.integers(3, size=300),
    )
    matches = match_units(
        score, treated, method="full", strata=strata, calipers=[Caliper(score[:, 0], 0.1)]
    )
    allowed = (
        (strata[:, None] == strata)
        & (treated[:, None] != treated)
        & (cdist(score[:, :1], score[:, :1]) <= 0.1)
    )
    np.testing.assert_array_equal(matches.subclass >= 0, allowed.any(axis=1))
    assert ("generalised" in matches.notes[0]) == (limit == 0)
    longest = np.where(allowed, cdist(score, score), np.inf).min(axis=1)[allowed.any(axis=1)].max()
    for number in range(matches.subclass.max() + 1):
        rows = matches.subclass == number
        assert len(set(strata[rows])) == 1 and 0 < treated[rows].mean() < 1
        assert cdist(score[rows], score[rows]).max() <= 4 * longest  # Savje et al.'s guarantee


def test_equal_scores_make_even_sets():
    matches = match_units(np.zeros(12), np.arange(12) < 4, method="full")
    assert np.bincount(matches.subclass).tolist() == [3, 3, 3, 3]


@pytest.mark.parametrize("seed", range(10))
def test_cardinality_matching_equals_brute_force(seed):
    rng, k = np.random.default_rng(seed), 1 + seed % 2
    treated = np.arange(14) < 5
    x = rng.normal(size=(14, 2)) + 0.3 * treated[:, None]
    z = x / x[treated].std(axis=0, ddof=1)

    def is_possible(size):
        means = [
            np.mean([*itertools.combinations(z[g], n)], axis=1)
            for g, n in ((treated, size), (~treated, k * size))
        ]
        return cdist(*means, "chebyshev").min() <= 0.2

    largest = max(size for size in range(1, 9 // k + 1 if k > 1 else 6) if is_possible(size))
    m = nsm.match(x, treated, score="euclidean", method="cardinality", tolerance=0.2, k=k)
    assert m.pairs["unit"].nunique() == largest and len(m.pairs) == k * largest
    assert m.balance()["smd_after"].abs().max() <= 0.2 and any(
        "proven optimal" in n for n in m.notes
    )


def test_cardinality_matching_says_when_time_ran_out():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 25))
    treated = rng.random(600) < expit(x.sum(axis=1) / 3)
    try:
        m = nsm.match(x, treated, score="pca", method="cardinality", tolerance=0.001, time_limit=1)
    except nsm.NsmError as error:
        assert "time_limit" in str(error)
    else:
        assert any("not proven optimal" in note for note in m.notes)


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(400, 3)) * [1, 1e4, 1], columns=["a", "pay", "c"])
    return table.assign(site=rng.choice([*"xyz"], 400), t=rng.random(400) < expit(table["a"] - 0.5))


@pytest.mark.parametrize(
    ("method", "estimand"), [("ipw", "att"), ("ipw", "atc"), ("ipw", "ate"), ("overlap", "att")]
)
def test_propensity_weights_follow_their_formulas(method, estimand, study):
    m = nsm.match(study, "t", score="logistic", method=method, estimand=estimand, trim=0.1)
    p = m.propensity
    tilt = p * (1 - p) if method == "overlap" else {"att": p, "atc": 1 - p, "ate": 1}[estimand]
    expected = (tilt / p.where(study["t"], 1 - p)).where(p.between(0.1, 0.9))
    np.testing.assert_allclose(
        m.weights, (expected / expected.groupby(study["t"]).transform("mean")).fillna(0)
    )
    assert m.settings["estimand"] == ("ato" if method == "overlap" else estimand)


def test_overlap_weights_balance_a_logistic_models_means(study):
    assert (
        nsm.match(study, "t", score="logistic", method="overlap").balance()["smd_after"].abs().max()
        < 1e-4
    )


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_entropy_weights_balance_exactly_and_are_the_most_even(estimand, study):
    m = nsm.match(study, "t", score="logistic", method="entropy", estimand=estimand)
    assert m.balance()["raw_difference_after"].abs().max() < 1e-6
    x = pd.get_dummies(study.drop(columns="t"), drop_first=True).to_numpy(float) / [1, 1e4, 1, 1, 1]
    side = (study["t"] == (estimand == "atc")).to_numpy()
    z = x[side] - x[side | ~side if estimand == "ate" else ~side].mean(axis=0)
    best = np.exp(
        z @ optimize.minimize(lambda b: np.log(np.exp(z @ b).sum()), np.zeros(5), tol=1e-10).x
    )
    np.testing.assert_allclose(m.weights[side], best / best.mean(), rtol=1e-4)


def test_entropy_weights_on_wide_sparse_counts():
    rng = np.random.default_rng(0)
    x = sparse.csr_array(rng.poisson(0.1, (6000, 520)))
    m = nsm.match(x, np.arange(6000) < 1500, score="logistic", method="entropy")
    assert m.balance()["smd_after"].abs().max() < 1e-6


def test_entropy_balancing_on_lalonde(data_dir):
    table = nsm.read_table(data_dir / "studies/lalonde_psid.csv")
    m = nsm.match(table, "treat", "re78", score="logistic", method="entropy")
    assert m.effect(adjust="none").estimate == pytest.approx(2425, abs=0.5)
    assert m.balance()["raw_difference_after"].abs().max() < 1e-6
    assert any("entropy" in warning for warning in nsm.match(table, "treat", "re78").warnings)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            "c = c + 20 * t",
            {"method": "cardinality"},
            "No sample with every SMD within 0.05 exists.*'c'.*tolerance",
        ),
        ("c = c + 20 * t", {"method": "entropy"}, "No weights can balance 'c'.*overlap"),
        (
            "c = a + 0.5 * t",
            {"method": "entropy"},
            "all 6 covariates at once; '[ac]' is the hardest",
        ),
        ("c = c + 4 * t", {"method": "subclass"}, "Subclass . of 6.*no controls.*fewer subclasses"),
        ("c = c", {"method": "overlap", "estimand": "ate"}, "has its own"),
        ("c = c", {"estimand": "ato"}, "only to method='overlap'"),
        ("c = c", {"subclasses": 4}, "only to method='subclass'"),
        ("c = c", {"method": "cardinality", "tolerance": -1}, "'tolerance' must be a number"),
        ("c = c", {"method": "ipw", "trim": 0.7}, "'trim' must be"),
        (
            "c = c",
            {"method": "ipw", "score": "neural", "score_columns": "a"},
            "needs a score of probabilities",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_with_a_way_forward(change, options, message, study):
    with pytest.raises(nsm.NsmError, match=message):
        nsm.match(study.eval(change), "t", **{"score": "logistic"} | options)


def test_extreme_weights_are_warned_of(study):
    p = expit(study["a"] - 0.5).mask(study.index == study["t"].idxmin(), 0.999)
    m = nsm.match(study.assign(p=p), "t", score_columns="p", method="ipw")
    assert any("extreme" in text and "1 control" in text and "trim=" in text for text in m.warnings)
    assert not nsm.match(study, "t", score="logistic", method="ipw").warnings


@pytest.mark.parametrize("estimand", ["att", "ate"])
def test_a_tolerance_lets_entropy_weights_pass_a_level_with_no_controls(estimand, study):
    study["site"] = study["site"].mask(study.index == study["t"].idxmax(), "rare")
    options = {"score": "logistic", "method": "entropy", "estimand": estimand}
    with pytest.raises(nsm.NsmError, match=r"'site=rare'.*tolerance"):
        nsm.match(study, "t", **options)
    assert (
        0.05
        < nsm.match(study, "t", **options, tolerance=0.15).balance()["smd_after"].abs().max()
        <= 0.15
    )
