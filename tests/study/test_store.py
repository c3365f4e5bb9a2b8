import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nsm
from nsm import NsmError


def assert_same(loaded, m):
    pd.testing.assert_frame_equal(loaded.pairs, m.pairs)
    pd.testing.assert_series_equal(loaded.weights, m.weights)
    pd.testing.assert_frame_equal(loaded.balance(), m.balance())
    pd.testing.assert_frame_equal(loaded.matched_data(), m.matched_data())
    assert loaded.summary() == m.summary()


@pytest.mark.parametrize(
    "options",
    [
        {"caliper": [0.3, {"age": 5}], "exact": "site", "replace": False, "trim": True},
        {"score": "euclidean", "method": "cem", "bins": 3, "id": None},
    ],
)
def test_a_match_comes_back_whole(options, run, cohort, tmp_path):
    table = cohort.assign(
        seen=pd.date_range("2020-01-01", periods=400, tz="UTC"),
        mixed=[1, "a", None, 2.5] * 100,
        band=pd.Categorical(np.arange(400) % 3, ordered=True),
        bmi=cohort["bmi"].mask(cohort.index < 9),
        y=cohort["y"].mask(cohort.index == 20),
    ).rename(columns={"sbp": 7})
    table.index = pd.MultiIndex.from_arrays([["u", "v"] * 200, range(400)], names=["arm", None])
    m = run(table, covariates=["age", "bmi", 7, "seen", "band"], drop_missing=True, **options)
    loaded = nsm.load(m.save(tmp_path / "m.nsm"))
    assert_same(loaded, m)
    pd.testing.assert_frame_equal(loaded.bounds(), m.bounds())
    assert_same(nsm.load(loaded.save(tmp_path / "again.nsm")), m)


def test_a_sparse_match_comes_back_whole(tmp_path):
    rng = np.random.default_rng(0)
    x = sparse.csr_array(rng.poisson(0.05, (200, 400)))
    m = nsm.match(x, rng.random(200) < 0.4, rng.normal(size=200), score="euclidean")
    loaded = nsm.load(m.save(tmp_path / "m.nsm"))
    assert_same(loaded, m)
    assert "400 covariates" in loaded.report(tmp_path / "report.html").read_text()


def test_nothing_is_overwritten_unasked(run, tmp_path):
    m, path = run(), tmp_path / "kept"
    path.write_text("mine")
    for write in (m.save, m.report):
        with pytest.raises(NsmError, match="already exists"):
            write(path)
    assert path.read_text() == "mine"
    assert len(nsm.load(m.save(path, overwrite=True)).pairs) == 118


def test_damaged_and_future_files_are_refused(run, tmp_path):
    path = run().save(tmp_path / "m.nsm")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(NsmError, match="damaged"):
        nsm.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("match.json", json.dumps({"format_version": 99}))
    with pytest.raises(NsmError, match="format version 99"):
        nsm.load(path)
    with pytest.raises(NsmError, match="No such file"):
        nsm.load(tmp_path / "absent")


def test_a_file_of_format_1_still_opens(oracles):
    m = nsm.load(oracles.parent / "stored" / "match_format_1.nsm")
    expected = pd.read_csv(oracles / "matchit_effects.csv", index_col="case")["difference"]
    assert m.effect(adjust="none").estimate == pytest.approx(expected["score_exact_site"])
    assert m.matched_data()["id"].iloc[0] == "p001"
    assert list(m.balance().index) == ["age", "bmi", "sbp", "smoker"]
