"""The data sets whose confounding hides in many dimensions."""

import numpy as np
import pandas as pd
import pytest

from nsm import NsmError, bench, datamodules
from nsm.data import simulate_wide


def raw_bias(cohort):
    return cohort.mu0[cohort.treatment].mean() - cohort.mu0[~cohort.treatment].mean()


@pytest.mark.parametrize(
    ("kind", "rows", "columns", "bias"),
    [
        ("directions", 20_000, 100, 1.6),
        ("factors", 20_000, 300, 1.6),
        ("claims", 10_000, 2000, 0.069),
    ],
)
def test_simulated_cohorts_have_the_documented_width_and_bias(kind, rows, columns, bias):
    cohort = datamodules.SimulatedDataModule(kind=kind, rows=rows).raw()
    assert cohort.covariates.shape == (rows, columns)
    assert raw_bias(cohort) == pytest.approx(bias, rel=0.15)


def test_a_hidden_label_confounds_and_is_not_kept():
    labels = np.arange(20_000) % 50
    cohort = simulate_wide.hidden_label_cohort(np.zeros((20_000, 1)), labels)
    assert raw_bias(cohort) == pytest.approx(0.7, abs=0.06)
    assert pd.Series(cohort.mu0).groupby(labels).nunique().max() == 1
    assert cohort.true_att() == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("ACIC2017", (4302, 58)),
        ("ACIC2019", (1000, 200)),
        ("USPS", (9298, 256)),
        ("Banking77", (10_003, 1)),
    ],
)
def test_files_are_read_without_their_labels(name, shape, data_dir):
    cohort = getattr(datamodules, f"{name}DataModule")(data_dir=data_dir).raw()
    assert cohort.covariates.shape == shape
    assert 0.1 < cohort.treatment.mean() < 0.9


@pytest.mark.parametrize("name", ["ACIC2017", "ACIC2019", "USPS", "Banking77"])
def test_a_missing_file_is_named(name, tmp_path):
    with pytest.raises(NsmError, match=f"{name}.* is missing"):
        getattr(datamodules, f"{name}DataModule")(data_dir=tmp_path).raw()


def test_a_benchmark_hands_over_texts(tmp_path):
    (tmp_path / "Banking77").mkdir()
    topics = np.array(["lost card", "late transfer", "wrong fee", "new address"])[
        np.arange(300) % 4
    ]
    texts = [f"about my {topic} number {number}" for number, topic in enumerate(topics)]
    pd.DataFrame({"text": texts, "category": topics}).to_csv(tmp_path / "Banking77/queries.csv")
    methods = {"pca": {"match": {"score": "pca"}, "effect": {"adjust": "none"}}}
    config = {"extends": "accuracy_banking", "methods": methods}
    plan = bench.load_plan(config, draws=1, methods=["pca"], data_dir=tmp_path)
    assert bench.run(plan, tmp_path / "text").summary()["mean"]["pca", "all", "att_error"] < 0.4
