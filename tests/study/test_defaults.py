"""No cliffs: an empty column changes nothing, and one more row or column changes little."""

from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

import nsm
from nsm import NsmError
from nsm.data.encoding import Encoder
from nsm.defaults import Defaults, Shape, matches_per_unit, unscreened_products

BRIEF = {"steps": 30}


def counts(columns, rows=400):
    rng = np.random.default_rng(0)
    x = rng.poisson(rng.uniform(0.1, 0.3, 700), (rows, 700))[:, :columns].astype(float)
    return x, rng.random(rows) < expit(x[:, :20].sum(axis=1) / 3 - 2), rng.normal(size=rows)


@pytest.mark.parametrize("columns", [20, 256, 300])
@pytest.mark.parametrize("score", ["euclidean", "pca", "logistic", "neural"])
def test_a_constant_column_changes_nothing(score, columns):
    x, treated, y = counts(columns)
    padded = np.column_stack([np.zeros(len(x)), x, np.full(len(x), 7.0)])
    first, second = (nsm.match(z, treated, y, score=score, defaults=BRIEF) for z in (x, padded))
    assert first.pairs.equals(second.pairs)
    assert first.effect(adjust="linear") == second.effect(adjust="linear")
    assert first.settings["defaults"] == second.settings["defaults"]


def test_one_more_column_of_counts_never_rescales_the_others_by_much():
    x = counts(700)[0]
    x = x[:, x.max(axis=0) > 1]
    scales = [Encoder.fit(pd.DataFrame(x[:, :n])).scaling.scale[:120] for n in range(120, 270, 3)]
    np.testing.assert_allclose(scales[0], x[:, :120].std(axis=0))
    np.testing.assert_allclose(scales[-1], 1)
    assert np.abs(np.diff(np.log(scales), axis=0)).max() < 3 * 0.01


@pytest.mark.parametrize("columns", [20, 200, 300])
def test_how_the_data_is_stored_changes_no_distance(columns):
    x, treated, _ = counts(columns)
    pairs = nsm.match(x, treated, score="euclidean").pairs
    for data, form in ((sparse.csr_array(x), {}), (x, {"sparse": True}), (x, {"sparse": False})):
        other = nsm.match(data, treated, score="euclidean", defaults=form).pairs
        np.testing.assert_allclose(other["distance"], pairs["distance"])


def test_one_treated_unit_fewer_hardly_moves_the_caliper():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 10))
    x[:110, :3] += 1.2
    widths = []
    for first in range(66):
        m = nsm.match(x[first:], np.arange(first, 500) < 110, score="mahalanobis", caliper=0.2)
        widths.append(m.settings["caliper_width"])
    assert np.abs(np.diff(np.log(widths))).max() < 0.08


def test_numeric_defaults_move_in_small_steps():
    rows = np.unique(np.geomspace(100, 2e6, 4000).astype(int)).tolist()
    assert set(np.diff([matches_per_unit(n, n // 2) for n in rows])) == {-1, 0, 1}
    steps = [Defaults.choose(Shape(n, 50), n // 2, n // 2).steps for n in rows]
    assert 0 < np.diff(np.log(steps)).max() < 0.01
    assert np.abs(np.diff([unscreened_products(pairs, 5000) for pairs in range(500)])).max() <= 2


def test_defaults_are_recorded_saved_and_open_to_override(run, tmp_path):
    usual = run().settings["defaults"]
    assert usual == asdict(Defaults.choose(Shape(400, 4, 3), 118, 282))
    m = run(defaults={"outcome_folds": 3})
    assert m.summary()["settings"]["defaults"] == usual | {"outcome_folds": 3}
    assert m.effect().estimate != run().effect().estimate
    assert nsm.load(m.save(tmp_path / "m.nsm")).effect() == m.effect()


@pytest.mark.parametrize(
    ("defaults", "message"),
    [
        ({"step": 3}, "Did you mean 'steps'"),
        ({"steps": 2.5}, "a whole number, 1 or more"),
        ({"outcome_folds": 1}, "2 or more"),
        ({"sparse": "yes"}, "true or false"),
        ({"raw_counts": 2}, "from 0 to 1"),
        (["steps"], "must map names to values"),
    ],
)
def test_a_bad_override_is_refused(defaults, message, run):
    with pytest.raises(NsmError, match=message):
        run(defaults=defaults)
