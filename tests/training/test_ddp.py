import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fit_helpers import metrics, run, scores, wandb_records

from nsm.datamodules import SimulatedDataModule

ROWS = 507  # 304 train, 101 validate and 102 test; 507 and 101 do not halve


@pytest.fixture(scope="module")
def two_processes(tmp_path_factory):
    """The folder that a two-process fit ran in, its run's folder, and what it printed."""
    home = tmp_path_factory.mktemp("ddp")
    command = f"""fit --config demo --config ddp --trainer.accelerator cpu --trainer.devices 2
        --data.rows {ROWS} --trainer.max_epochs 2 --model.net fit_helpers.CountingNet
        --model.restore_best false --matching.bounds false --study.enabled false"""
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        [sys.executable, "-m", "nsm", *command.split()],
        cwd=home,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    (folder,) = (home / "runs").iterdir()
    return home, folder, done.stdout


def test_every_unit_is_embedded_once_and_both_processes_take_part(two_processes):
    home, _, _ = two_processes
    shares = [np.fromfile(home / f"embedded-{rank}.bin", np.float32) for rank in (0, 1)]
    x = SimulatedDataModule(rows=ROWS).prepared().covariates
    np.testing.assert_array_equal(np.concatenate(shares), x.ravel())
    assert min(map(len, shares)) > 0.45 * x.size


def test_files_and_logs_are_written_once(two_processes):
    home, folder, output = two_processes
    assert output.count("Results are in") == output.count("att_error") == 1
    assert len(list(home.rglob("*.ckpt"))) == len(list(home.rglob("*.wandb"))) == 1
    assert len(logged(folder, "train/loss")) == 2


def test_one_process_gets_the_same_from_the_same_weights(two_processes, tmp_path, monkeypatch):
    _, folder, _ = two_processes
    monkeypatch.chdir(tmp_path)
    validated = metrics(run(tmp_path / "runs", "validate", "--ckpt_path", folder / "last.ckpt"))
    for key in ("val/loss", "val/auroc", "val/ece", "val/calibration_error"):
        assert logged(folder, key)[-1] == pytest.approx(validated[key], rel=1e-5)
    alone = run(tmp_path / "runs", "test", "--ckpt_path", folder / "last.ckpt")
    pd.testing.assert_frame_equal(scores(alone), scores(folder))
    pd.testing.assert_frame_equal(*(pd.read_csv(each / "pairs.csv") for each in (alone, folder)))


def logged(folder, key):
    items = (item for record in wandb_records(folder) for item in record.history.item)
    return [float(item.value_json) for item in items if key in (item.key, *item.nested_key)]
