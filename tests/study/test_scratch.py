"""A study whose arrays are on disk gives what it gives in memory."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from nsm import scratch
from nsm.cli import match as match_command
from nsm.cli.main import main
from nsm.data.simulate import demo_table


@pytest.fixture
def mapped(monkeypatch):
    """Sends even small arrays to disk, and lists the sizes of the maps."""
    sizes, real = [], scratch.mmap.mmap
    monkeypatch.setattr(scratch, "_SMALLEST_BYTES", 64)
    monkeypatch.setattr(scratch, "_BYTES_PER_GATHER", 4096)
    monkeypatch.setattr(scratch.mmap, "mmap", lambda fd, size: sizes.append(size) or real(fd, size))
    return sizes


@pytest.fixture
def command(tmp_path):
    table = demo_table(900)[0]
    table.loc[::17, "age"] = np.nan
    table["site"] = np.arange(900) % 45
    table.to_parquet(tmp_path / "cohort.parquet", row_group_size=200)
    roles = ["--treatment=treated", "--outcome=followup_sbp", "--id=patient"]
    return ["match", str(tmp_path / "cohort.parquet"), *roles]


@pytest.mark.parametrize(
    "options",
    [
        "--subgroups sex --save",
        "--score logistic --no-replace --caliper 0.2 --cluster site",
        "--score logistic --method ipw --estimand ate",
        "--score mahalanobis --adjust none --exact sex",
    ],
)
def test_the_results_are_the_same(options, command, mapped, tmp_path, monkeypatch):
    assert main([*command, *options.split(), f"--out={tmp_path}/memory"]) == 0
    assert not mapped
    monkeypatch.setattr(match_command, "_CELLS_ON_DISK", 1000)
    assert main([*command, *options.split(), f"--out={tmp_path}/disk"]) == 0
    assert len(mapped) > 10
    assert {path.name for path in tmp_path.iterdir()} == {"cohort.parquet", "memory", "disk"}
    for name in ("pairs.csv", "matched.csv", "balance.csv"):
        assert (tmp_path / "disk" / name).read_text() == (tmp_path / "memory" / name).read_text()
    memory, disk = (
        json.loads((tmp_path / name / "summary.json").read_text()) for name in ("memory", "disk")
    )
    assert (disk["estimate"], disk["se"]) == pytest.approx((memory["estimate"], memory["se"]))
    assert disk["warnings"] == memory["warnings"]


def test_scattered_rows_of_a_mapped_matrix(mapped, tmp_path):
    rng = np.random.default_rng(0)
    x, rows = rng.normal(size=(500, 7)), rng.integers(-500, 500, 300)
    with scratch.scratch_space(tmp_path):
        on_disk = scratch.spill(x)
        np.testing.assert_array_equal(on_disk[rows], x[rows])
        np.testing.assert_array_equal(scratch.take(on_disk, rows), x[rows])
        assert type(on_disk + 1) is np.ndarray and on_disk.sum() == x.sum()
    assert mapped == [x.nbytes, x[rows].nbytes]


def test_a_missing_folder_and_a_full_disk_are_named(command, mapped, tmp_path, monkeypatch, capsys):
    command = [*command, f"--out={tmp_path}/out"]
    assert main([*command, f"--scratch-dir={tmp_path}/absent"]) == 1
    assert "absent' (--scratch-dir). Create it first" in capsys.readouterr().err
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=0))
    assert main([*command, f"--scratch-dir={tmp_path}"]) == 1
    assert "The disk is full. Choose another folder with --scratch-dir" in capsys.readouterr().err
