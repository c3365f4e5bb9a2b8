"""What an offline W&B run holds."""

import json

import numpy as np
import pandas as pd
import pytest
from fit_helpers import SMALL, metrics, run, wandb_records

from nsm.dashboard import LOGGED_KEYS


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def summary_of(records):
    return values(item for record in records for item in record.summary.update)


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    home = tmp_path_factory.mktemp("wandb")
    options = ["--wandb.log_checkpoint", "true", "--matching.every_n_epochs", 2]
    with pytest.MonkeyPatch.context() as patch:
        for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR"):
            patch.setenv(name, str(home / "wandb-home"))
        folder = run(home / "runs", "fit", *SMALL, *options, plain=False)
        return folder, wandb_records(folder)


def test_wandb_holds_the_config_curves_summary_table_plot_and_checkpoint(logged):
    folder, records = logged
    config = values(item for record in records for item in record.config.update)
    assert config["data"]["init_args"]["rows"] == 503
    history = pd.DataFrame([values(record.history.item) for record in records])
    assert history["train/loss"].count() == history["val/auroc"].count() == 3
    assert history["in_sample/nn_layer1/imbalance"].count() == 2
    summary = values(item for record in records for item in record.summary.update)
    expected = {key: value for key, value in metrics(folder).items() if "/" in key}
    assert {key: summary[key] for key in expected} == expected
    assert expected["bounds/mmd_covariates_after"] ** 2 == pytest.approx(
        expected["in_sample/nn_layer1/imbalance"], rel=1e-4
    )
    table = json.loads(next(folder.rglob("balance_*.table.json")).read_text())
    balance = pd.DataFrame(table["data"], columns=table["columns"]).query("split == 'hold_out'")
    imbalance = np.square(balance["difference_nn_layer1"]).sum()
    assert imbalance == pytest.approx(expected["hold_out/nn_layer1/imbalance"])
    assert len(list(folder.rglob("scores*.png"))) == 1
    (model,) = (record.artifact for record in records if record.artifact.type == "model")
    assert [entry.path for entry in model.manifest.contents] == ["last.ckpt"]
    assert [record.exit.exit_code for record in records if record.HasField("exit")] == [0]


def test_wandb_holds_the_study_and_all_that_the_dashboard_shows(logged):
    folder, records = logged
    history = values(item for record in records for item in record.history.item)
    assert {key.split(".")[0] for key in history} >= LOGGED_KEYS
    assert not [key for key in history if key.startswith("bounds/")]
    assert history["train/learning_rate"] == pytest.approx(0.003)
    written, summary = json.loads((folder / "summary.json").read_text()), summary_of(records)
    for key in ("estimate", "ci_low", "ci_high"):
        assert summary[f"effect/{key}"] == written[key]
    table = json.loads(next(folder.rglob("smd_*.table.json")).read_text())
    worst = dict(zip(table["columns"], table["data"][0], strict=True))
    assert abs(worst["smd_after"]) == pytest.approx(written["max_abs_smd_after"])
    page = next(folder.glob("wandb/**/report_*.html")).read_text()
    assert "<h2>Effect</h2>" in page and "in the space of the score" not in page


def test_a_resumed_run_continues_the_same_wandb_run(logged, tmp_path):
    folder, records = logged
    options = ["--trainer.max_epochs", 4, "--study.enabled", "false", "--matching.bounds", "false"]
    options += ["--wandb.log_checkpoint", "false"]
    resumed = wandb_records(run(tmp_path, "fit", "--ckpt_path", folder, *options, plain=False))
    first, second = (
        {r.run.run_id for r in each if r.HasField("run")} for each in (records, resumed)
    )
    assert first == second


def test_the_summarys_loss_is_that_of_the_restored_weights(tmp_path):
    options = ["--optimizer.lr", 0.05, "--trainer.max_epochs", 50, "--model.patience", 2]
    options += ["--study.enabled", "false", "--matching.bounds", "false"]
    folder = run(tmp_path, "fit", *SMALL, *options, plain=False)
    records = wandb_records(folder)
    curve = pd.DataFrame([values(record.history.item) for record in records])["val/loss"].dropna()
    assert curve.iloc[-1] > curve.min()
    assert summary_of(records)["val/loss"] == curve.min()
    assert curve.min() == pytest.approx(metrics(folder)["val/final_loss"], rel=1e-5)
