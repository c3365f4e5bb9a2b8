"""Our results against those of the paper's authors and of the ACIC competition."""

import numpy as np
import pandas as pd
import pytest

from nsm import bench

KEY = ["dataset", "draw", "method", "split", "metric"]


@pytest.fixture(scope="module")
def published(data_dir):
    return pd.read_csv(data_dir / "published" / "paper_baselines.csv").set_index(KEY)["value"]


def ours_and_theirs(published, name, methods, data_dir, folder, **narrowing):
    plan = bench.load_plan(name, methods=methods, data_dir=data_dir, **narrowing)
    ours = bench.run(plan, folder).runs.groupby(KEY)["value"].mean()
    theirs = published.loc[[name], plan.draws, methods]
    return ours[theirs.index], theirs


@pytest.mark.parametrize(("name", "draws"), [("acic2016", 100), ("ihdp", 50)])
def test_euclidean_and_no_matching_agree_on_every_draw(published, data_dir, tmp_path, name, draws):
    methods = ["euclidean", "no_matching"]
    ours, theirs = ours_and_theirs(published, name, methods, data_dir, tmp_path, seeds=1)
    assert len(theirs) == draws * 6
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6)


def test_the_other_baselines_agree_on_average_on_ihdp(published, data_dir, tmp_path):
    methods = ["random", "logistic", "pca", "pca_logistic"]
    both = ours_and_theirs(published, "ihdp", methods, data_dir, tmp_path, seeds=4)
    np.testing.assert_allclose(*(side.groupby(KEY[2:]).mean() for side in both), rtol=0.15)


@pytest.mark.parametrize("name", ["acic2016", "ihdp", "news"])
def test_the_figures_in_the_configs_are_the_authors_means(published, name):
    shipped = bench.load_plan(name, methods=["pca"]).published
    for (method, split, metric), mean in published[name].groupby(KEY[2:]).mean().items():
        assert shipped[method][metric][split == "hold_out"] == round(mean, 3)


@pytest.mark.parametrize(
    ("name", "chosen"),
    [("accuracy_acic4", "setting == 4 and draw == 7"), ("accuracy_acic77", "setting == 7")],
)
def test_the_competition_is_scored_on_the_same_draws(data_dir, tmp_path, name, chosen):
    quick = {"match": {"score": "pca"}, "effect": {"adjust": "none"}}
    config = {"extends": name, "methods": {"default": quick, "double": None}}
    results = bench.run(bench.load_plan(config, draws=[7], data_dir=data_dir), tmp_path)
    cells = results.tables()[-1].cells.set_index("method")

    entries = pd.read_csv(data_dir / "published" / "acic_competition.csv").query(chosen).dropna()
    setting, draw = entries[["setting", "draw"]].iloc[0]
    source = pd.read_csv(data_dir / f"ACIC2016/dgp_data/setting{setting}_dataset{draw}.csv")
    truth = (source["mu.1"] - source["mu.0"])[source["z"] == 1].mean()
    assert len(cells) == len(entries) + 1
    for entry in entries.itertuples():
        row = cells.loc[f"{entry.method} (ACIC)"]
        assert row["ATT error"] == f"{abs(entry.estimate - truth):.3f}"
        assert row["bias"] == f"{entry.estimate - truth:.3f}"
        assert row["coverage"] == ("100%" if entry.lower <= truth <= entry.upper else "0%")
        assert row["interval length"] == f"{entry.upper - entry.lower:.3f}"
