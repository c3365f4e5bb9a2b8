"""Coarsened exact matching against hand calculations."""

import numpy as np
import pandas as pd
import pytest

from nsm.matching import match_units


@pytest.mark.parametrize(
    ("estimand", "weights"),
    [
        ("att", [1, 1 / 2, 1 / 2, 1, 1, 2, 0]),
        ("atc", [2, 1, 1, 1 / 2, 1 / 2, 1, 0]),
        ("ate", [3 / 2, 3 / 4, 3 / 4, 3 / 4, 3 / 4, 3 / 2, 0]),
    ],
)
def test_weights_by_hand(estimand, weights):
    score, treated = [0, 1, 2, 3, 4, 5, 9], [1, 0, 0, 1, 1, 0, 1]
    matches = match_units(score, treated, method="cem", bins=3, estimand=estimand)
    np.testing.assert_allclose(matches.weights, weights)
    assert matches.subclass.tolist() == [0, 0, 0, 1, 1, 1, -1]
    assert len(matches.unit) == len(matches.weight) == 0


def test_cells_cross_bins_and_strata_among_eligible_rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(size=500), "dose": rng.choice([0, 1, 100], 500)})
    site, treated, eligible = rng.integers(0, 4, 500), rng.random(500) < 0.3, frame.age < 1
    options = {"method": "cem", "bins": [5, 3], "strata": site, "eligible": eligible}
    matches = match_units(frame, treated, **options)

    kept = frame.assign(site=site, treated=treated, weight=matches.weights)[eligible]
    cells = kept.groupby([pd.cut(kept.age, 5), "dose", "site"], observed=True)
    mixed = cells.treated.transform("nunique") == 2
    np.testing.assert_array_equal(np.flatnonzero(matches.weights), kept.index[mixed])
    cell, subclass = cells.ngroup()[mixed], matches.subclass[kept.index[mixed]]
    assert len({*zip(cell, subclass, strict=True)}) == cell.nunique() == len(set(subclass))
    shares = kept[mixed].pivot_table("weight", cell, "treated", aggfunc="sum")
    np.testing.assert_allclose(
        shares[False] / shares[False].sum(), shares[True] / shares[True].sum()
    )


@pytest.mark.parametrize(("width", "bins"), [(1, 11), (5, 3), (12, 2)])
def test_default_bins_fall_with_the_number_of_columns(width, bins):
    score, treated = np.random.default_rng(0).normal(size=(1000, width)), np.arange(1000) % 2
    matches = match_units(score, treated, method="cem")
    assert f"at most {bins} bins" in matches.notes[0]
    explicit = match_units(score, treated, method="cem", bins=bins)
    np.testing.assert_array_equal(matches.subclass, explicit.subclass)
