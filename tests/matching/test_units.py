"""Situations in which users of matching tools get hurt, and options that do not go together."""

import numpy as np
import pytest
from scipy import sparse

from nsm.errors import NsmError
from nsm.matching import Caliper, check_options, common_support, match_units
from nsm.neighbors import search


def pairs(matches):
    return list(zip(matches.unit.tolist(), matches.match.tolist(), strict=True))


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize(
    "options", [{}, {"replace": False}, {"replace": False, "method": "optimal"}]
)
def test_tied_controls_in_a_sorted_file_are_drawn_not_taken_in_order(options, width):
    treated, score = np.arange(2100) >= 2000, np.zeros((2100, width))
    first, again, other = (match_units(score, treated, seed=s, **options) for s in (0, 0, 1))
    assert 800 < first.match.mean() < 1200
    assert len(set(first.match)) > 90
    assert pairs(first) == pairs(again) != pairs(other)


@pytest.mark.parametrize("width", [1, 2])
def test_without_replacement_each_tied_row_has_the_same_chance(width):
    score = np.tile([0, -1, 1, 1, 1], 2000)[:, None] * np.ones(width)
    matches = match_units(score, score[:, 0] == 0, replace=False, strata=np.arange(10_000) // 5)
    np.testing.assert_allclose(np.bincount(matches.match % 5)[1:], 500, atol=75)


def test_all_ties_share_the_weight():
    matches = match_units([0.2, 0.9, 0.1, 0.3, 0.3, 1.0, 5.0], [1, 1, 0, 0, 0, 0, 0], ties="all")
    assert sorted(pairs(matches)) == [(0, 2), (0, 3), (0, 4), (1, 5)]
    np.testing.assert_allclose(matches.weight, [1 / 3, 1 / 3, 1 / 3, 1])
    np.testing.assert_allclose(matches.weights, [1, 1, 2 / 3, 2 / 3, 2 / 3, 2, 0])


def test_all_ties_refuses_a_quadratic_list():
    with pytest.raises(NsmError, match=r"more than 20,000,000 pairs.*ties='random'"):
        match_units(np.zeros(40_000), np.arange(40_000) % 2, ties="all")


def test_rows_in_another_order_get_the_same_matches():
    rng = np.random.default_rng(0)
    score, treated = rng.normal(size=(900, 4)), rng.random(900) < 0.3
    moved = rng.permutation(900)
    before = match_units(score, treated, replace=False, order=score[:, 0])
    after = match_units(score[moved], treated[moved], replace=False, order=score[moved, 0])
    np.testing.assert_array_equal(after.weights, before.weights[moved])
    assert sorted(zip(moved[after.unit], moved[after.match], strict=True)) == pairs(before)


@pytest.mark.parametrize("backend", ["faiss", "kdtree", "approximate"])
@pytest.mark.parametrize("width", [1, 3, 70])
@pytest.mark.parametrize("lonely", [0, 1])
def test_only_a_stratum_without_controls_is_dropped(lonely, width, backend):
    score, treated = np.random.default_rng(0).normal(size=(2400, width)), np.arange(2400) < 200
    strata = np.where(np.arange(2400) < 50, lonely, 1 - lonely)
    matches = match_units(score, treated, strata=strata, backend=backend)
    np.testing.assert_array_equal(matches.unit, np.arange(50, 200))
    assert not matches.weights[:50].any()


@pytest.mark.parametrize("width", [1, 2])
def test_with_too_few_controls_the_groups_are_not_swapped(width):
    score = np.array([1, 2, 3, 4, 1.1, 3.9])[:, None] * np.ones(width)
    matches = match_units(score, [1, 1, 1, 1, 0, 0], k=2, replace=False, order=-score[:, 0])
    assert pairs(matches) == [(2, 4), (3, 5)]
    assert matches.subclass.tolist() == [-1, -1, 0, 1, 0, 1]


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize(
    "options", [{}, {"replace": False}, {"replace": False, "method": "optimal"}]
)
def test_fifty_matches_each(options, width):
    score = np.random.default_rng(0).normal(size=(1010, width))
    matches = match_units(score, np.arange(1010) < 10, k=50, **options)
    assert [len(set(matches.match[matches.unit == unit])) for unit in range(10)] == [50] * 10


def test_a_distance_equal_to_the_caliper_is_allowed():
    age = np.array([50, 52, 53])
    for score in (age, [0, 9, 1], np.column_stack([age, age])):
        assert pairs(match_units(score, [1, 0, 0], k=2, calipers=[Caliper(age, 2)])) == [(0, 1)]


@pytest.mark.parametrize(
    "options",
    [{}, {"ties": "all"}, {"replace": False}, {"replace": False, "method": "optimal"}],
)
def test_no_admissible_pair_gives_an_empty_match(options):
    for limit in ({"strata": [0, 1]}, {"eligible": [1, 0]}, {"calipers": [Caliper([0, 5], 1)]}):
        matches = match_units([0, 1], [1, 0], **limit, **options)
        assert pairs(matches) == []
        assert matches.weights.tolist() == [0, 0]


def test_ate_weights_by_hand():
    matches = match_units([0, 10, 1, 2, 9], [1, 1, 0, 0, 0], estimand="ate")
    assert pairs(matches) == [(0, 2), (1, 4), (2, 0), (3, 0), (4, 1)]
    np.testing.assert_allclose(matches.weights, [3 / 2.5, 2 / 2.5, 1.2, 0.6, 1.2])


@pytest.mark.parametrize("width", [1, 2])
def test_heavy_ties_under_two_continuous_calipers(width, monkeypatch):
    rng = np.random.default_rng(0)
    score, treated = rng.integers(0, 2, (6000, width)), np.arange(6000) < 300
    age, income = rng.normal(size=6000), rng.standard_cauchy(6000)
    drawn, draw = [], search._draw_batches
    monkeypatch.setattr(search, "_draw_batches", lambda *a: drawn.append(a[2]) or draw(*a))
    matches = match_units(score, treated, k=2, calipers=[Caliper(income, 0.3), Caliper(age, 0.5)])
    assert drawn == [16, 256, 2]  # every stage had work
    for unit in range(300):
        allowed = ~treated & (abs(age - age[unit]) <= 0.5) & (abs(income - income[unit]) <= 0.3)
        distances = np.linalg.norm(score - score[unit], axis=1)
        given = matches.match[matches.unit == unit]
        assert allowed[given].all()
        assert len(set(given)) == len(given)
        np.testing.assert_allclose(distances[given], np.sort(distances[allowed])[:2])


def test_approximate_match_meets_its_constraints_and_reports_recall():
    rng = np.random.default_rng(0)
    score, treated = rng.normal(size=(4000, 20)), np.arange(4000) < 500
    age, strata = rng.normal(size=4000), rng.integers(0, 2, 4000)
    options = {"calipers": [Caliper(age, 0.5)], "strata": strata}
    exact = match_units(score, treated, **options)
    rough = match_units(score, treated, backend="approximate", **options)
    np.testing.assert_array_equal(rough.unit, exact.unit)
    assert (abs(age[rough.unit] - age[rough.match]) <= 0.5).all()
    np.testing.assert_array_equal(strata[rough.unit], strata[rough.match])
    assert 0.9 < rough.recall == np.mean(rough.match == exact.match) < 1
    assert f"{rough.recall:.1%}" in rough.notes[0]
    assert exact.recall is None


def test_common_support_keeps_the_range_of_both_groups():
    mask = common_support([0.1, 0.3, 0.6, 0.3, 0.5, 0.9], [0, 0, 0, 1, 1, 1])
    assert mask.tolist() == [False, True, True, True, True, False]


@pytest.mark.parametrize("replace", [True, False])
def test_the_callers_arrays_are_left_alone(replace):
    rng = np.random.default_rng(0)
    score, age, strata = rng.normal(size=(900, 3)), rng.normal(size=900), rng.integers(0, 2, 900)
    for array in (score, age, strata):
        array.setflags(write=False)
    options = {"calipers": [Caliper(age, 1)], "strata": strata, "replace": replace}
    assert len(match_units(score, age > 0.5, **options).unit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "ate", "replace": False}, "estimand='ate' cannot .* replace=False"),
        ({"estimand": "ate", "method": "optimal"}, "estimand='ate' cannot .* method='optimal'"),
        ({"method": "optimal"}, "method='optimal' needs replace=False"),
        ({"ties": "all", "replace": False}, "ties='all' cannot .* replace=False"),
        ({"has_order": True}, "'order' applies only to"),
        ({"bins": 4}, "'bins' applies only to method='cem'"),
        ({"method": "cem", "k": 2}, "method='cem' cannot .* k=2"),
        ({"method": "cem", "has_calipers": True}, "method='cem' cannot .* a caliper"),
        ({"method": "cem", "bins": [3, 0]}, "'bins' must be a whole number, 1 or more, not 0"),
        ({"backend": "approximate", "ties": "all"}, "'approximate' cannot .* ties='all'"),
        ({"estimand": "ATT"}, "Did you mean 'att'"),
        ({"k": True}, "'k' must be a whole number"),
        ({"replace": "no"}, "'replace' must be True or False"),
    ],
)
def test_conflicting_options_are_refused_by_name(options, message):
    with pytest.raises(NsmError, match=message):
        check_options(**options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"treated": [1, 1, 1]}, "no controls"),
        ({"treated": [0, 0, 0]}, "no treated units"),
        ({"treated": [1, 2, 1]}, "'treated' must hold only"),
        ({"treated": [1, 0]}, "one value for each of 3 rows"),
        ({"score": [0, 1, np.nan]}, "'score' is missing.*position 2"),
        ({"calipers": [Caliper([0, np.nan, 1], 1)]}, "'caliper' is missing.*position 1"),
        ({"calipers": [Caliper([0, 1], 1)]}, "'caliper' has shape"),
        ({"strata": [0.5, 1, 1]}, "'strata' must be integer codes"),
        ({"eligible": [0, 2, 1]}, "'eligible' must hold only"),
        ({"order": [0, 1, 2]}, "'order' applies only"),
        ({"method": "cem", "bins": [2, 2]}, "'bins' has 2 numbers and the score has 1 column"),
        ({"method": "cem", "score": sparse.eye_array(3)}, "cannot coarsen a sparse score"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(NsmError, match=message):
        match_units(**{"score": [0, 1, 2], "treated": [1, 0, 0], **arguments})


@pytest.mark.parametrize("width", [-1, np.nan, "2"])
def test_bad_caliper_width(width):
    with pytest.raises(NsmError, match="width must be a number, 0 or more"):
        Caliper([0, 1], width)
