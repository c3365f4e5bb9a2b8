"""Random problems with every mix of constraints, against plain loops over a full table."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from nsm.matching import Caliper, match_units
from nsm.neighbors import backends

SEEDS = range(60)


@pytest.fixture(autouse=True)
def index_even_small_problems(monkeypatch):
    monkeypatch.setattr(backends, "_SMALL_CELLS", 0)


def random_problem(seed):
    """Options for ``match_units``, and the (n, n) distances, infinite for inadmissible pairs."""
    rng = np.random.default_rng(seed)
    n, width = rng.choice([40, 300, 700]), [1, 2, 1, 5, 14, 70][seed % 6]
    treated = rng.permutation(n) < n * rng.choice([0.2, 0.5, 0.6])
    score = rng.normal(size=(n, width)) + rng.choice([0, 2]) * treated[:, None]
    if rng.random() < 0.5:
        score = score.round() if width < 5 else (score > 1) * 1.0
    choices = [
        Caliper(score[:, 0], rng.choice([0.05, 1.0])),
        Caliper(rng.integers(20, 60, n), rng.choice([0, 2])),
        Caliper(rng.normal(size=n), rng.choice([0.02, 0.5])),
    ]
    options = {
        "score": sparse.csr_array(score) if rng.random() < 0.15 else score,
        "treated": treated,
        "k": rng.choice([1, 1, 2, 4]),
        "calipers": [caliper for caliper in choices if rng.random() < 0.4],
        "strata": rng.integers(0, rng.choice([1, 1, 3, 50]), n) * rng.choice([1, -1000]),
        "eligible": rng.random(n) < rng.choice([0.8, 1]),
        "seed": seed,
    }
    allowed = (treated[:, None] != treated) & (options["strata"][:, None] == options["strata"])
    allowed &= options["eligible"][:, None] & options["eligible"]
    for caliper in options["calipers"]:
        allowed &= np.abs(caliper.values[:, None] - caliper.values) <= caliper.width
    return options, np.where(allowed, cdist(score, score), np.inf)


def units_of(treated, estimand):
    return np.flatnonzero({"att": treated, "atc": ~treated, "ate": treated | True}[estimand])


def check_invariants(matches, table, treated):
    unit, match, n = matches.unit, matches.match, len(table)
    np.testing.assert_allclose(matches.distance, table[unit, match], rtol=1e-13)
    assert len(set(zip(unit, match, strict=True))) == len(unit)
    assert (np.lexsort((matches.distance, unit)) == np.arange(len(unit))).all()
    np.testing.assert_allclose(np.bincount(unit, matches.weight, n)[unit], 1)
    assert set(np.flatnonzero(matches.weights)) == {*unit, *match}
    if len(unit):
        # The pairs and the weights give the same estimate.
        outcome = np.random.default_rng(0).normal(size=n)
        signs = np.where(treated[unit], 1, -1)
        by_pairs = np.average(signs * (outcome[unit] - outcome[match]), weights=matches.weight)
        means = [np.average(outcome[g], weights=matches.weights[g]) for g in (treated, ~treated)]
        assert by_pairs == pytest.approx(means[0] - means[1])
        for group in (treated, ~treated):
            assert matches.weights[group & (matches.weights > 0)].mean() == pytest.approx(1)


@pytest.mark.parametrize("seed", SEEDS)
def test_with_replacement_no_nearer_admissible_row_is_missed(seed):
    options, table = random_problem(seed)
    options["estimand"] = ["att", "atc", "ate"][seed // 6 % 3]
    drawn, shared = match_units(**options), match_units(**options, ties="all")
    for matches in (drawn, shared):
        check_invariants(matches, table, options["treated"])
        assert (matches.subclass == -1).all()
    units = units_of(options["treated"], options["estimand"])
    best = np.sort(table[units], axis=1)[:, : options["k"]]
    np.testing.assert_array_equal(drawn.unit, np.repeat(units, np.isfinite(best).sum(axis=1)))
    np.testing.assert_allclose(drawn.distance, best[np.isfinite(best)], rtol=1e-11)
    unit, match = np.nonzero(np.isfinite(table[units]) & (table[units] <= best[:, -1:] + 1e-12))
    assert {*zip(shared.unit, shared.match, strict=True)} == {*zip(units[unit], match, strict=True)}
    np.testing.assert_array_equal(match_units(**options, backend="kdtree").match, drawn.match)


@pytest.mark.parametrize("seed", SEEDS)
def test_without_replacement_each_turn_takes_the_nearest_free_row(seed):
    options, table = random_problem(seed)
    estimand, priority = ["att", "atc"][seed // 6 % 2], np.arange(len(table)) * 7 % 11
    options |= {"replace": False, "order": priority, "estimand": estimand}
    matches = match_units(**options)
    check_invariants(matches, table, options["treated"])
    assert len(set(matches.match)) == len(matches.match)
    np.testing.assert_array_equal(matches.subclass[matches.unit], matches.subclass[matches.match])
    assert len(set(matches.subclass) - {-1}) == len(set(matches.unit))
    np.testing.assert_array_equal(matches.subclass >= 0, matches.weights > 0)
    np.testing.assert_array_equal(match_units(**options, backend="kdtree").match, matches.match)

    # Replay the turns. Among a unit's equally near matches, the order is not on record, so the
    # match with one round fewer tells which came first.
    turns = sorted(units_of(options["treated"], estimand), key=priority.__getitem__)
    earlier = set()
    for k in range(1, options["k"] + 1):
        so_far = matches if k == options["k"] else match_units(**{**options, "k": k})
        pairs = set(zip(so_far.unit, so_far.match, strict=True))
        assert earlier <= pairs
        taken = dict(pairs - earlier)
        assert len(taken) == len(pairs - earlier)
        for unit in turns:
            if unit in taken:
                assert table[unit, taken[unit]] <= table[unit].min() + 1e-12 < np.inf
                table[:, taken[unit]] = np.inf
            else:
                assert np.isinf(table[unit]).all()
        earlier = pairs


@pytest.mark.parametrize("by_score", [True, False])
@pytest.mark.parametrize("scales", [[1], [1, 0.001, 0.001], [1, 0.3, 0.1, 0.01], [1] * 5])
def test_poor_overlap_gives_the_plain_greedy_pairs(scales, by_score):
    rng = np.random.default_rng(0)
    score = rng.normal(size=(4000, len(scales))) * scales
    treated = rng.random(4000) < 1 / (1 + np.exp(0.1 - 3 * score[:, 0]))
    order = -score[:, 0] if by_score else np.arange(4000)
    matches = match_units(score, treated, replace=False, order=order)

    controls, expected = np.flatnonzero(~treated), {}
    for unit in sorted(np.flatnonzero(treated), key=order.__getitem__)[: len(controls)]:
        best = cdist(score[[unit]], score[controls]).argmin()
        expected[unit], controls = controls[best], np.delete(controls, best)
    assert dict(zip(matches.unit, matches.match, strict=True)) == expected
