"""Programs written against a release keep working, and what it stored still opens."""

import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fit_helpers import metrics, run, scores
from release import interface
from release.write_fixtures import ROLES, RUNS, figures

import nsm
from nsm import bench
from nsm.cli.main import main

STORED = Path(__file__).with_name("595f813")
RELEASE = json.loads((STORED / "interface.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::nsm.NsmWarning")


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy of the release's files, as the working folder."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    return Path()


def test_every_name_and_parameter_remains():
    current = interface.public_names()
    assert not RELEASE["names"].keys() - current.keys()
    for name, old in RELEASE["names"].items():
        new, old = current[name] or {}, old or {}
        assert {parameter: new.get(parameter) for parameter in old} == old, name
        by_position = [parameter for parameter in old if old[parameter].startswith("POSITIONAL")]
        assert list(new)[: len(by_position)] == by_position, name
        added = new.keys() - old.keys()
        assert all("=" in new[each] or new[each].startswith("VAR") for each in added), name


def test_every_flag_and_config_key_remains():
    current = interface.flags()
    for command, flags in RELEASE["flags"].items():
        # These are jsonargparse's own, and vary with its version. In 4.54 --print_shtab only fails.
        ours = {flag for flag in flags if ":" not in flag} - {"--print_shtab"}
        assert not ours - set(current[command]), command


def test_class_paths_resolve():
    for path in RELEASE["class_paths"]:
        assert pkgutil.resolve_name(path).__name__ == path.rpartition(".")[2]


@pytest.mark.parametrize(("options", "expected"), RELEASE["studies"])
def test_classical_studies_give_the_same_numbers(options, expected):
    m = nsm.match(pd.read_csv(STORED / "cohort.csv"), **ROLES, **options)
    assert figures(m) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_gives_its_scores_and_pairs(name, stored):
    again = run(stored / "out", "test", "--ckpt_path", f"{name}/last.ckpt")
    pd.testing.assert_frame_equal(scores(again), scores(stored / name), atol=1e-5)
    for file in ("pairs.csv", "balance.csv"):
        new, old = (pd.read_csv(folder / file) for folder in (again, stored / name))
        pd.testing.assert_frame_equal(new, old, atol=1e-5)


@pytest.mark.parametrize("name", ["mlp", "adaptive", "encoder"])
def test_a_checkpoint_resumes(name, stored):
    resumed = run(stored / "out", "fit", "--ckpt_path", f"{name}/last.ckpt")
    assert metrics(resumed)["epochs"] >= metrics(stored / name)["epochs"]
    assert np.corrcoef(scores(resumed)["logit"], scores(stored / name)["logit"])[0, 1] > 0.9


@pytest.mark.parametrize("name", ["demo", "encoder"])
def test_a_runs_config_repeats_it(name, stored):
    again = metrics(run(stored / "out", "fit", "--config", f"{name}/config.yaml"))
    old = {key: value for key, value in metrics(stored / name).items() if "bounds" not in key}
    assert {key: again[key] for key in old} == pytest.approx(old, rel=1e-3)


def test_a_benchmark_folder_opens_and_resumes_to_the_same_results(stored):
    def values(runs):
        runs = runs.query("metric not in ['seconds', 'warned']")
        return runs.set_index(["draw", "seed", "method", "split", "metric"])["value"].sort_index()

    old = values(pd.read_csv("bench/runs.csv"))
    pd.testing.assert_series_equal(values(bench.load_results("bench").runs), old)
    for part in sorted(stored.glob("bench/parts/*"))[1:]:
        part.unlink()
    assert main(["bench", "bench.yaml", "--out", "bench", "--no-wandb"]) == 0
    new = values(pd.read_csv("bench/runs.csv"))
    pd.testing.assert_series_equal(new[old.index], old, atol=1e-4)


def test_a_sweep_folder_resumes_with_nothing_to_do(stored):
    assert main(["sweep", "sweep.yaml", "--out", "sweep"]) == 0
    (point,) = stored.glob("sweep/point-001/*/config.yaml")
    assert main(["fit", "--config", str(point)]) == 0


def test_a_saved_match_gives_its_summary(stored):
    old = json.loads(Path("study/summary.json").read_text())
    m = nsm.load("study/match.nsm")
    new = m.summary(adjust="linear")
    for key, value in old.items():
        if isinstance(value, dict):
            assert value.items() <= new[key].items(), key
        else:
            assert new[key] == (pytest.approx(value) if isinstance(value, float) else value), key
    pd.testing.assert_frame_equal(m.pairs, pd.read_csv("study/pairs.csv"))
    assert "neural network" in m.report("report.html").read_text()
