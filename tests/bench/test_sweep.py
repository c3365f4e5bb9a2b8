import json
from itertools import product

import pandas as pd
import pytest
import yaml
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

from nsm.bench.grid import read_grid
from nsm.cli.main import main
from nsm.cli.run_config import parse

SMALL = ["--data.rows=300", "--trainer.max_epochs=2", "--trainer.logger=false"]


def test_the_papers_grid_has_its_54_points_and_the_agents_arguments():
    grid = read_grid("paper_grid")
    hidden = [[5] + [units] * layers for layers in (1, 2) for units in (100, 200, 300)]
    expected = product(hidden, (1e-2, 1e-3, 1e-4), (0, 1e-3, 1e-2))
    assert [tuple(point.values()) for point in grid.points()] == list(expected)
    for point in grid.points():
        sent = {"args": {name: {"value": value} for name, value in point.items()}}
        assert grid.arguments_for(point)[-3:] == create_sweep_command_args(sent)["args"]


def test_the_agents_arguments_parse():
    grid = read_grid("paper_grid")
    points = [grid.points()[place] for place in (0, 13, 26, 27, 40, 53)]
    for name, values in grid.parameters.items():
        assert all(any(point[name] == value for point in points) for value in values)
    for point in points:
        settings = parse("fit", grid.arguments_for(point))[0].settings
        optimizer = settings["optimizer"]["init_args"]
        hidden = settings["model"]["net"]["init_args"]["hidden"]
        assert (hidden, optimizer["lr"], optimizer["weight_decay"]) == tuple(point.values())


def sweep_file(folder, **changes):
    sweep = {
        "method": "grid",
        "metric": {"name": "val/loss", "goal": "minimize"},
        "parameters": {"optimizer.lr": {"values": [1e30, 0.00001, 0.01]}},
        "command": ["nsm", "fit", "--config", "demo", "${args}"],
    }
    (folder / "sweep.yaml").write_text(yaml.safe_dump(sweep | changes))
    return str(folder / "sweep.yaml")


def test_a_local_sweep_ranks_its_points_and_resumes(tmp_path, capsys):
    out = tmp_path / "out"
    command = ["sweep", sweep_file(tmp_path), "--out", str(out), *SMALL]
    assert main(command) == 0
    table = pd.read_csv(out / "sweep.csv")
    assert table["optimizer.lr"].tolist() == [0.01, 0.00001, 1e30]
    assert table["status"].tolist() == ["finished", "finished", "diverged"]
    assert "Best: nsm fit --config demo --optimizer.lr=0.01 " in capsys.readouterr().out

    (checkpoint,) = out.glob("point-003/*/last.ckpt")
    again = [f"--ckpt_path={checkpoint}", f"--trainer.default_root_dir={tmp_path / 'again'}"]
    assert main(["validate", *again, "--trainer.logger=false"]) == 0
    (written,) = tmp_path.glob("again/*/metrics.json")
    assert table["val/loss"][0] == pytest.approx(json.loads(written.read_text())["val/loss"])

    assert main(command) == 0
    assert len(list(out.glob("point-*/*/config.yaml"))) == 3
    assert main([*command, "--seed_everything=1"]) == 1
    assert "different settings: 'arguments'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"method": "bayes"}, [], "needs 'method: grid'"),
        ({"command": ["python", "train.py"]}, [], "must be a list like [nsm, fit"),
        ({"parameters": {"optimizer.lr": {"min": 0, "max": 1}}}, [], "needs a list of 'values'"),
        ({}, ["--optimizer.lr", "0.1"], "The sweep varies '--optimizer.lr'"),
    ],
)
def test_what_cannot_run_locally_is_explained(tmp_path, capsys, changes, options, message):
    path = sweep_file(tmp_path, **changes)
    assert main(["sweep", path, "--out", str(tmp_path / "out"), *options]) == 1
    assert message in capsys.readouterr().err


def test_a_sweep_ranks_on_the_restored_weights(tmp_path):
    path = sweep_file(tmp_path, parameters={"optimizer.lr": {"value": 0.05}})
    options = [*SMALL, "--trainer.max_epochs=50", "--model.patience=2"]
    assert main(["sweep", path, "--out", str(tmp_path / "out"), *options]) == 0
    written = json.loads(next(tmp_path.glob("out/*/*/metrics.json")).read_text())
    assert written["epochs"] < 50
    ranked = pd.read_csv(tmp_path / "out" / "sweep.csv")["val/loss"].item()
    assert ranked == pytest.approx(written["val/final_loss"], rel=1e-5)
