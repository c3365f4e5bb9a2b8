import json
import signal
import sys

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from fit_helpers import SMALL, failure, first_layer, metrics, run, scores
from scipy.spatial.distance import cdist
from sklearn.metrics import log_loss, roc_auc_score

from nsm.cli.main import main
from nsm.data.simulate import demo_table
from nsm.datamodules import SimulatedDataModule


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return run(tmp_path_factory.mktemp("runs"), "fit", *SMALL)


@pytest.fixture(scope="module")
def cohort():
    return SimulatedDataModule(rows=503).prepared()


def test_scores_are_the_first_layer_before_its_activation_in_row_order(fitted, cohort):
    table = scores(fitted)
    assert table["unit"].tolist() == list(range(503))
    assert table["treatment"].tolist() == cohort.treatment.tolist()
    expected = first_layer(fitted, cohort.covariates)
    np.testing.assert_allclose(table.filter(like="score_"), expected, atol=1e-5)
    assert (expected < -0.1).any()


@pytest.mark.parametrize("split", ["in_sample", "hold_out"])
def test_pairs_and_metrics_equal_a_brute_force(fitted, cohort, split):
    table, found = scores(fitted), metrics(fitted)
    pairs = pd.read_csv(fitted / "pairs.csv").query("split == @split")
    members = (table["split"] == "test").to_numpy() == (split == "hold_out")
    treated = np.flatnonzero(members & cohort.treatment)
    controls = np.flatnonzero(members & ~cohort.treatment)
    matches = {"no_matching": controls}
    for method, columns in (("nn_layer1", "score_"), ("nn_ps", "propensity")):
        points = table.filter(like=columns).to_numpy(np.float64)
        distances = cdist(points[treated], points[controls])
        matches[method] = controls[distances.argmin(axis=1)]
        written = pairs[pairs["method"] == method]
        assert written["unit"].tolist() == treated.tolist()
        assert written["match"].tolist() == matches[method].tolist()
        np.testing.assert_allclose(written["distance"], distances.min(axis=1))
    x, y = cohort.covariates.astype(np.float64), cohort.outcome
    for method, match in matches.items():
        error = abs(y[treated].mean() - y[match].mean() - cohort.true_att(treated))
        imbalance = np.square(x[treated].mean(axis=0) - x[match].mean(axis=0)).sum()
        assert found[f"{split}/{method}/att_error"] == pytest.approx(error)
        assert found[f"{split}/{method}/imbalance"] == pytest.approx(imbalance)
    calibration = np.abs(table["propensity"] - cohort.propensity)[members].mean()
    assert found[f"{split}/nn_ps/calibration_error"] == pytest.approx(calibration, rel=1e-5)


def test_a_seed_fixes_the_numbers_and_runs_keep_their_own_folders(fitted):
    again = run(fitted.parent, "fit", "--config", fitted / "config.yaml")
    assert metrics(again) == metrics(fitted)
    assert metrics(run(fitted.parent, "fit", *SMALL, "--seed_everything", 1)) != metrics(fitted)


@pytest.mark.parametrize(
    ("command", "stage", "part"), [("validate", "val", "validation"), ("test", "test", "test")]
)
def test_a_checkpoint_is_evaluated_with_no_config(fitted, tmp_path, command, stage, part):
    found = metrics(run(tmp_path, command, "--ckpt_path", fitted / "last.ckpt"))
    rows = scores(fitted).query("split == @part")
    given = rows["treatment"], rows["propensity"]
    assert found[f"{stage}/loss"] == pytest.approx(log_loss(*given), rel=1e-5)
    assert found[f"{stage}/auroc"] == pytest.approx(roc_auc_score(*given), rel=1e-5)
    if command == "test":
        key = "hold_out/nn_layer1/imbalance"
        assert found[key] == metrics(fitted)[key]


def test_resuming_gives_the_run_that_was_never_stopped(fitted, tmp_path):
    short = run(tmp_path, "fit", *SMALL, "--trainer.max_epochs", 2)
    resumed = run(tmp_path, "fit", "--ckpt_path", short / "last.ckpt", "--trainer.max_epochs", 3)
    assert metrics(resumed) == metrics(fitted)
    assert metrics(run(tmp_path, "fit", "--ckpt_path", fitted / "last.ckpt")) == metrics(fitted)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_fails_and_leaves_a_checkpoint_to_resume(fitted, tmp_path, capsys, number):
    handler = signal.getsignal(signal.SIGINT)
    stop = json.dumps([{"class_path": "fit_helpers.Stop", "init_args": {"number": int(number)}}])
    options = ["--trainer.default_root_dir", str(tmp_path), "--trainer.logger", "false"]
    status = main(["fit", *SMALL, *options, "--trainer.callbacks", stop])
    assert status == (130 if number == signal.SIGINT else 1)
    assert ("Interrupted" if number == signal.SIGINT else "Resume it") in capsys.readouterr().err
    assert signal.getsignal(signal.SIGINT) == handler
    (stopped,) = tmp_path.iterdir()
    assert {path.name for path in stopped.iterdir()} == {"config.yaml", "last.ckpt"}
    resumed = run(tmp_path, "fit", *SMALL, "--ckpt_path", stopped / "last.ckpt")
    assert metrics(resumed) == metrics(fitted)


def test_predict_replays_the_saved_encoding_on_unlabelled_rows(tmp_path):
    table, _ = demo_table(400)
    table.to_csv(tmp_path / "all.csv", index=False)
    roles = [
        "--data.treatment",
        "treated",
        "--data.outcome",
        "followup_sbp",
        "--data.id",
        "patient",
    ]
    options = ["--config", "table", "--data.path", tmp_path / "all.csv", "--trainer.max_epochs", 1]
    trained = run(tmp_path / "runs", "fit", *options, *roles)
    assert not [key for key in metrics(trained) if key.endswith("_error")]
    assert set(pd.read_csv(trained / "pairs.csv")["match"]) <= set(table["patient"])

    # Refitting on these rows would change the scaling and lose two clinics.
    new = table.query("age > 60 and clinic == 'west'").drop(columns=["treated", "followup_sbp"])
    new.iloc[::-1, ::-1].to_csv(tmp_path / "new.csv", index=False)
    options = ["--ckpt_path", trained / "last.ckpt", "--data.path", tmp_path / "new.csv"]
    predicted = scores(run(tmp_path / "runs", "predict", *options)).set_index("unit")
    assert predicted.index.tolist() == new["patient"].tolist()[::-1]
    expected = scores(trained).set_index("unit").loc[predicted.index, predicted.columns]
    np.testing.assert_allclose(predicted, expected, atol=1e-5)


def test_a_network_in_the_users_own_file(tmp_path, monkeypatch, capsys):
    (tmp_path / "own_net.py").write_text(
        "from torch import nn\nfrom nsm.nets import ScoreNet\n"
        "class Own(ScoreNet):\n"
        "    def __init__(self, in_features: int, width: int = 2):\n"
        "        super().__init__()\n"
        "        self.first, self.head = nn.Linear(in_features, width), nn.Linear(width, 1)\n"
        "    def score(self, x): return self.first(x)\n"
        "    def forward(self, x): return self.head(self.score(x)).squeeze(-1)\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    options = ["--model.net", "own_net.Own", "--model.net.width", 3]
    options += ["--lr_scheduler", "OneCycleLR", "--lr_scheduler.max_lr", 0.01]
    folder = run(tmp_path / "runs", "fit", *SMALL, *options)
    assert scores(folder).filter(like="score_").shape == (503, 3)
    (schedule,) = torch.load(folder / "last.ckpt", weights_only=True)["lr_schedulers"]
    assert schedule["total_steps"] == schedule["last_epoch"] == 12
    longer = ["--ckpt_path", folder / "last.ckpt", "--trainer.max_epochs", 4]
    assert "has 12 steps, but" in failure(capsys, tmp_path, "fit", *longer)


def test_another_logger_gets_the_matching_metrics(tmp_path):
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": str(tmp_path / "logs")}}
    folder = run(tmp_path / "runs", "fit", *SMALL, "--trainer.logger", json.dumps(logger))
    (path,) = (tmp_path / "logs").rglob("metrics.csv")
    key = "in_sample/nn_ps/imbalance"
    assert pd.read_csv(path)[key].dropna().item() == pytest.approx(metrics(folder)[key])


def test_the_papers_recipe_on_acic(tmp_path, data_dir):
    found = metrics(run(tmp_path, "fit", "--config", "acic2016", "--data.data_dir", data_dir))
    published = pd.read_csv(data_dir / "published" / "paper_baselines.csv").query(
        "dataset == 'acic2016' and draw == 1 and method == 'no_matching' and metric == 'imbalance'"
    )
    assert len(published) == 2
    for row in published.itertuples():
        assert found[f"{row.split}/no_matching/imbalance"] == pytest.approx(row.value, abs=1e-6)
    assert found["in_sample/nn_layer1/imbalance"] < found["in_sample/no_matching/imbalance"]


@pytest.mark.parametrize(
    ("config", "options", "units"), [("ihdp", [], 747), ("news", ["--data.stand_in", "true"], 2245)]
)
def test_the_other_benchmarks_run(tmp_path, data_dir, config, options, units):
    options = [*options, "--data.data_dir", data_dir, "--trainer.max_epochs", 3]
    folder = run(tmp_path, "fit", "--config", config, *options)
    assert len(scores(folder)) == units
    assert "hold_out/nn_layer1/att_error" in metrics(folder)
    assert "hold_out/nn_ps/calibration_error" not in metrics(folder)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "--config", "acic216"], "Did you mean 'acic2016'?"),
        (["fit", "--config", "table"], "arguments are required: path\n"),
        (["fit"], "No data set is named"),
        (["fit", *SMALL, "--data.rowz", "3"], "rowz"),
        (["fit", *SMALL, "--data.rows", "4"], "needs both groups"),
        (["fit", *SMALL, "--data.batch_size", "0"], "batch_size is 0"),
        (["fit", *SMALL, "--model.net.score_layer", "4"], "has 3 hidden layers"),
        (["fit", *SMALL, "--optimizer.lr", "1e30"], "Training diverged in epoch 1"),
        (["fit", *SMALL, "--trainer.accelerator", "abacus"], "abacus"),
        (["fit", *SMALL, "--wandb.log_checkpoint", "true"], "needs checkpointing and the W&B"),
        (["test", *SMALL], "Add --ckpt_path"),
        (["predict", "--ckpt_path", "absent.ckpt"], "There is no checkpoint 'absent.ckpt'"),
    ],
)
def test_bad_input_gets_one_message(tmp_path, capsys, arguments, message):
    assert message in failure(capsys, tmp_path, *arguments)
    assert not list(tmp_path.rglob("metrics.json"))


def test_a_checkpoint_that_does_not_fit_is_refused(fitted, tmp_path, capsys):
    path = fitted / "last.ckpt"
    (tmp_path / "cut.ckpt").write_bytes(path.read_bytes()[:5000])
    later = torch.load(path, weights_only=True)
    later["nsm"]["format_version"] = 99
    torch.save(later, tmp_path / "later.ckpt")
    other = tmp_path / "other.yaml"
    other.write_text(yaml.safe_dump({"data": {"init_args": {"kind": "interaction"}}}))
    for options, message in [
        ([tmp_path / "cut.ckpt"], "is cut short"),
        ([tmp_path / "later.ckpt"], "format version 99"),
        ([path, "--model.net.hidden", "[4]"], "do not fit the network"),
        ([path, "--config", "demo", "--config", other], "trained on 10 columns"),
    ]:
        assert message in failure(capsys, tmp_path, "test", "--ckpt_path", *options)
