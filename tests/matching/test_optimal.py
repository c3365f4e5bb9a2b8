"""Optimal matching against a dense solver and against trying every assignment."""

from itertools import permutations

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from nsm.errors import NsmError
from nsm.matching import Caliper, match_units, optimal

OPTIMAL = {"method": "optimal", "replace": False}


def least_total(score, treated, k=1):
    table = np.tile(cdist(score[treated], score[~treated]), (k, 1))
    return table[linear_sum_assignment(table)].sum()


@pytest.mark.parametrize(("width", "k", "share"), [(1, 1, 0.4), (4, 1, 0.7), (3, 3, 0.2)])
def test_total_equals_a_dense_solver(width, k, share):
    rng = np.random.default_rng(0)
    score, treated = rng.normal(size=(300, width)), rng.random(300) < share
    matches = match_units(score, treated, k=k, **OPTIMAL)
    assert matches.distance.sum() == pytest.approx(least_total(score, treated, k), rel=1e-12)
    assert len(set(matches.match)) == len(matches.match) == min(k * treated.sum(), (~treated).sum())
    assert matches.notes == ()


@pytest.mark.parametrize("dense_cells", [optimal.MAX_DENSE_CELLS, 0])
@pytest.mark.parametrize("seed", range(12))
def test_constrained_optimum_equals_the_best_of_all_assignments(seed, dense_cells, monkeypatch):
    monkeypatch.setattr(optimal, "MAX_DENSE_CELLS", dense_cells)
    rng = np.random.default_rng(seed)
    score, age, k = rng.normal(size=(8, 1 + seed % 2)), rng.normal(size=8), 1 + seed // 6
    strata = rng.random(8) < 0.2
    allowed = (abs(age[:, None] - age) <= 1) & (strata[:, None] == strata)
    table = np.where(allowed & (abs(score[:, :1] - score[:, 0]) <= 2), cdist(score, score), np.inf)

    table[:, 0] = np.inf  # row 0 is treated, so below it stands for no match

    def merit(pairs):
        return -len({unit for unit, _ in pairs}), -len(pairs), sum(table[pair] for pair in pairs)

    best = min(
        merit([pair for pair in zip([0, 1, 2] * k, rows, strict=True) if table[pair] < np.inf])
        for rows in permutations([3, 4, 5, 6, 7, 0], 3 * k)
    )
    calipers = [Caliper(age, 1), Caliper(score[:, 0], 2)]
    matches = match_units(score, np.arange(8) < 3, k=k, calipers=calipers, strata=strata, **OPTIMAL)
    assert merit(list(zip(matches.unit, matches.match, strict=True))) == pytest.approx(best)
    assert matches.notes == ()


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shift", [0, 3])
def test_large_problems_go_sparse_and_say_so(shift, container, monkeypatch):
    monkeypatch.setattr(optimal, "MAX_DENSE_CELLS", 1000)
    rng = np.random.default_rng(0)
    treated = np.arange(700) < 300
    score = rng.normal(size=(700, 3)) + shift * treated[:, None]
    matches = match_units(container(score), treated, **OPTIMAL)
    assert len(set(matches.unit)) == len(set(matches.match)) == 300
    least = least_total(score, treated)
    greedy = match_units(score, treated, replace=False).distance.sum()
    assert least - 1e-9 <= matches.distance.sum() < min(greedy, 1.02 * least)
    assert "A smaller total distance" in matches.notes[0]


def test_too_large_a_stratum_is_refused():
    with pytest.raises(NsmError, match=r"at most 100,000 pairs.*asks for 100,002"):
        match_units(np.arange(150_003), np.arange(150_003) % 3 == 0, k=2, **OPTIMAL)
