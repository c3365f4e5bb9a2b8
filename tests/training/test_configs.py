"""Combining configs and options, and the help."""

import subprocess
import sys

import pytest
import yaml
from fit_helpers import SMALL, failure, metrics, run

from nsm import NsmError
from nsm.bench.recipes import resolve_recipe
from nsm.cli.main import main
from nsm.cli.run_config import parse
from nsm.cli.run_help import OPTIONS
from nsm.configs import find_config
from nsm.datamodules import SimulatedDataModule
from nsm.training import PropensityModule, ScoreMatching
from nsm.training.quiet import quiet_lightning

RECIPE = ("model", "optimizer", "lr_scheduler", "trainer")


def settings(*words):
    with quiet_lightning():
        return parse("fit", list(map(str, words)))[0].settings


@pytest.mark.parametrize(
    ("model", "data"), [("adaptive", "table"), ("adaptive", "acic2016"), ("dragonnet", "news")]
)
def test_a_data_config_and_a_model_config_combine_in_either_order(model, data):
    options = ["--data.path", "a.csv"] * (data == "table")
    first = settings("--config", model, "--config", data, *options)
    assert first == settings("--config", data, "--config", model, *options)
    alone = settings("--config", model)
    assert [first[key] for key in RECIPE] == [alone[key] for key in RECIPE]
    assert data in first["data"]["class_path"].lower()
    assert first["data"]["init_args"]["batch_size"] == alone["data"]["init_args"]["batch_size"]


def test_the_users_own_configs_combine_too(tmp_path):
    net, tweak = tmp_path / "net.yaml", tmp_path / "tweak.yaml"
    net.write_text("model: {net: {class_path: toys.Linear}}")
    tweak.write_text("trainer: {max_epochs: 7}")
    found = settings("--config", net, "--config", "demo", "--config", tweak)
    assert found["model"]["net"]["class_path"] == "toys.Linear"
    assert (found["trainer"]["max_epochs"], found["optimizer"]["init_args"]["lr"]) == (7, 0.003)


def test_a_later_recipe_takes_no_schedule_from_an_earlier_one():
    found = settings("--config", "adaptive", "--config", "dragonnet")
    assert (found["lr_scheduler"], found["trainer"]["max_steps"]) == (None, -1)


def test_a_new_optimiser_starts_from_its_own_defaults(tmp_path):
    (tmp_path / "adam.yaml").write_text("optimizer: {class_path: torch.optim.Adam}")
    for change in (["--optimizer", "Adam"], ["--config", tmp_path / "adam.yaml"]):
        found = settings("--config", "acic2016", *change)["optimizer"]["init_args"]
        assert (found["lr"], found["weight_decay"], found["fused"]) == (0.001, 0, None)
    found = settings("--config", "acic2016", "--optimizer=Adam", "--optimizer.lr", 0.5)
    assert found["optimizer"]["init_args"]["lr"] == 0.5
    same = settings("--config", "acic2016", "--optimizer", "SGD")["optimizer"]["init_args"]
    assert same["weight_decay"] == 0.01
    assert resolve_recipe("acic2016", {"optimizer": "Adam"})["optimizer"]["init_args"]["lr"] == 1e-3


def test_the_help_is_short_and_every_option_in_it_exists(capsys):
    code = "import sys, nsm.cli.main as m; m.main(['fit', '-h']); assert 'torch' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--data.path" in done.stdout and done.stdout.count("\n") < 60
    for path in find_config("demo").parent.glob("*.yaml"):
        assert path.stem in done.stdout
    assert main(["fit", "--help-all"]) == 0
    assert main(["fit", "--data.help", "TableDataModule"]) == 0
    assert main(["fit", "--optimizer.help", "SGD"]) == 0
    everything = capsys.readouterr().out.replace(".init_args", "")
    assert "--trainer.gradient_clip_val" in everything
    for option in (option.split()[0] for group in OPTIONS.values() for option in group):
        assert option in everything


def test_a_callback_named_from_lightning_pytorch_just_works(tmp_path):
    stop = {"monitor": "val/loss", "patience": 1, "min_delta": 9}
    callback = {"class_path": "lightning.pytorch.callbacks.EarlyStopping", "init_args": stop}
    (tmp_path / "a.yaml").write_text(yaml.safe_dump({"trainer": {"callbacks": [callback]}}))
    assert (
        metrics(run(tmp_path / "runs", "fit", *SMALL, "--config", tmp_path / "a.yaml"))["epochs"]
        == 2
    )


def test_the_other_packages_classes_get_a_clear_message(tmp_path, monkeypatch, capsys):
    unified = pytest.importorskip("lightning.pytorch")
    (tmp_path / "own_callback.py").write_text(
        "import lightning.pytorch as pl\nclass Own(pl.Callback): ...\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    message = failure(capsys, tmp_path, "fit", *SMALL, "--trainer.callbacks+", "own_callback.Own")
    assert "must extend pytorch_lightning's" in message

    quiet = {"logger": False, "enable_checkpointing": False}
    with pytest.raises(NsmError, match="Import the Trainer and its callbacks from pytorch_l"):
        unified.Trainer(**quiet).fit(PropensityModule(), datamodule=SimulatedDataModule(rows=100))
    with pytest.raises(NsmError, match="ScoreMatching is built on pytorch_lightning"):
        unified.Trainer(**quiet, callbacks=[ScoreMatching()])
