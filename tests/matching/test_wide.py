"""Matching on wide scores, against a plain loop."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from nsm.matching import Caliper, match_units
from nsm.neighbors import backends, shortlist
from nsm.progress import silence


def clustered(seed, rows=2400, columns=70):
    rng = np.random.default_rng(seed)
    score = rng.normal(size=(12, columns))[rng.integers(12, size=rows)]
    return score + 0.7 * rng.normal(size=score.shape), rng.random(rows) < 0.3, rng


def plain_loop(table, order, k, replace):
    table, pairs = table.copy(), set()
    for _ in range(k):
        for unit in order:
            if np.isfinite(table[unit, other := table[unit].argmin()]):
                pairs.add((unit, other))
                table[unit if replace else slice(None), other] = np.inf
    return pairs


@pytest.mark.parametrize("seed", range(12))
def test_the_shortlist_gives_the_pairs_of_a_plain_loop(seed, monkeypatch):
    blocks, search = [], shortlist.ShortlistIndex._search_block
    monkeypatch.setattr(
        shortlist.ShortlistIndex, "_search_block", lambda *args: blocks.append(1) or search(*args)
    )
    score, treated, rng = clustered(seed)
    # Far-off groups are more than float32 can resolve.
    score += [0, 1e9, 1e6 * rng.integers(2, size=(len(score), 1))][seed % 3]
    k, replace = 1 + seed % 2, seed >= 8
    strata = rng.integers(1 + 2 * (seed % 4 == 0), size=len(score))
    calipers = [Caliper(rng.random(len(score)), width) for width in (0.2, 0.01)[: seed % 4]]
    order = None if replace else rng.random(len(score))
    found = match_units(
        score, treated, k=k, replace=replace, order=order, strata=strata, calipers=calipers
    )
    table, allowed = cdist(score, score), (strata[:, None] == strata) & ~treated
    for caliper in calipers:
        allowed &= np.abs(caliper.values[:, None] - caliper.values) <= caliper.width
    turns = np.arange(len(score)) if replace else np.argsort(order)
    expected = plain_loop(np.where(allowed, table, np.inf), turns[treated[turns]], k, replace)
    assert blocks
    assert set(zip(found.unit, found.match, strict=True)) == expected


@pytest.mark.parametrize("seed", range(2))
def test_approximate_search_without_replacement_reports_its_recall(seed):
    rng = np.random.default_rng(seed)
    score, treated, order = rng.normal(size=(7000, 16)), rng.random(7000) < 0.3, rng.random(7000)
    found = match_units(score, treated, replace=False, order=order, backend="approximate")
    assert sorted(found.unit) == list(np.flatnonzero(treated))
    assert len(set(found.match)) == len(found.match) and not treated[found.match].any()
    free, hits = ~treated, []
    for pair in np.argsort(order[found.unit]):
        distances = cdist(score[found.unit[pair]][None], score)[0]
        assert found.distance[pair] == pytest.approx(distances[found.match[pair]])
        hits.append(distances[found.match[pair]] == distances[free].min())
        free[found.match[pair]] = False
    assert 0.95 <= np.mean(hits) < 1
    assert found.recall == pytest.approx(np.mean(hits), abs=0.025)


@pytest.mark.parametrize(
    ("layout", "advice"), [(np.array, "--backend approximate"), (sparse.csr_array, "--score")]
)
def test_a_slow_search_names_the_faster_choice(layout, advice, monkeypatch, capsys):
    score, treated, _ = clustered(0, 1500)
    match_units(layout(score), treated)
    monkeypatch.setattr(backends, "_FLAT_CELLS", 0)
    monkeypatch.setattr(backends, "_SLOW_SECONDS", 0)
    with silence():
        match_units(layout(score), treated)
    assert capsys.readouterr().err == ""
    match_units(layout(score), treated)
    said = capsys.readouterr().err
    assert f"{treated.sum() * (~treated).sum():,} pairs" in said and advice in said
