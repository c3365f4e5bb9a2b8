"""Clusters, other systems and other precisions, imitated on this machine's CPU."""

import builtins
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from fit_helpers import PLAIN, SMALL, failure, metrics, run, scores
from torch.overrides import TorchFunctionMode

import nsm
from nsm import openmp
from nsm.cli.main import main
from nsm.data.simulate import demo_table
from nsm.nets import AdaptiveNet
from nsm.tracking import wandb_mode
from nsm.training import cluster

ADAPTIVE = ["--config", "adaptive", "--data.rows", "300", "--trainer.max_steps", "12"]
SPARSE = ["--data.kind", "sparse", "--data.columns", "200"]


def stop_with(number):
    stop = [{"class_path": "fit_helpers.Stop", "init_args": {"number": int(number)}}]
    return ["--trainer.callbacks", json.dumps(stop)]


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    """As inside ``sbatch -n 4``, with an ``scontrol`` that notes its arguments."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/scontrol").write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/scontrol.log\n')
    (tmp_path / "bin/scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    job = {"JOB_ID": 71, "JOB_NAME": "job", "NTASKS": 4, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_requeued_job_resumes_its_own_run_and_no_other_job_does(slurm, monkeypatch, capsys):
    root, longer = slurm / "runs", [*SMALL, "--trainer.max_epochs", "5"]
    whole = run(root, "fit", *longer)
    command = ["fit", *PLAIN, *longer, *stop_with(signal.SIGUSR1)]
    assert main(command) == 1
    assert "requeued" in capsys.readouterr().err
    assert (slurm / "scontrol.log").read_text() == "requeue 71\n"
    (stopped,) = set(root.iterdir()) - {whole}

    monkeypatch.setenv("SLURM_JOB_ID", "72")
    assert main(command) == 1  # it started afresh, and so met the signal too
    monkeypatch.setenv("SLURM_JOB_ID", "71")
    assert main(command) == 0
    assert metrics(stopped) == metrics(whole)
    assert len(list(root.iterdir())) == 3 and not list(slurm.rglob("hpc_ckpt*"))
    assert os.environ["SLURM_JOB_NAME"] == "job"


def test_a_stray_hpc_checkpoint_is_never_loaded(slurm):
    for folder in (slurm, slurm / "runs"):
        folder.mkdir(exist_ok=True)
        (folder / "hpc_ckpt_1.ckpt").write_text("damaged, so that loading it would fail")
    trained = run(slurm / "runs", "fit", *SMALL)
    assert scores(run(slurm / "runs", "test", "--ckpt_path", trained)).equals(scores(trained))
    table = demo_table(200)[0].drop(columns="patient")
    assert len(nsm.match(table, "treated", "followup_sbp", defaults={"steps": 5}).pairs)
    assert main(["bench", "demo", "--draws", "1", "--seeds", "1", "--out", "b", "--no-wandb"]) == 0


def test_srun_and_torchrun_fill_in_the_devices_and_nodes(slurm, monkeypatch):
    ddp = {"strategy": "ddp", "devices": "auto", "num_nodes": 1}
    assert type(cluster.fit_to_launcher(ddp)["plugins"][0]).__name__ == "LightningEnvironment"
    for name, value in {"STEP_ID": "0", "NNODES": "2", "NTASKS_PER_NODE": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.delenv("SLURM_NTASKS_PER_NODE")
    options = cluster.fit_to_launcher(ddp)
    assert (options["devices"], options["num_nodes"], options["plugins"][0].world_size()) == (
        2,
        2,
        4,
    )
    for name, value in {
        "TORCHELASTIC_RUN_ID": "a",
        "WORLD_SIZE": "6",
        "LOCAL_WORLD_SIZE": "3",
    }.items():
        monkeypatch.setenv(name, value)
    assert cluster.fit_to_launcher({"devices": 1}) == {
        "strategy": "ddp",
        "devices": 3,
        "num_nodes": 2,
    }
    assert main(["bench", "demo", "--out", "b"]) == 1


def launch(folder, *command):
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    variables = {**os.environ, "PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
    return subprocess.run(
        [sys.executable, *command],
        cwd=folder,
        env=variables,
        capture_output=True,
        text=True,
        timeout=200,
    )


def test_torchrun_needs_no_ddp_config(tmp_path):
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
    ]
    done = launch(tmp_path, *torchrun, "--master-port", "29731", "-m", "nsm", "fit", *SMALL, *PLAIN)
    assert done.returncode == 0, done.stderr
    (folder,) = (tmp_path / "runs").iterdir()
    assert metrics(folder)["epochs"] == 3


def test_sigterm_under_ddp_leaves_a_checkpoint_that_resumes(tmp_path):
    ddp = ["--trainer.devices", "2", "--trainer.strategy", "ddp", "--trainer.max_epochs", "50"]
    done = launch(tmp_path, "-m", "nsm", "fit", *SMALL, *PLAIN, *ddp, *stop_with(signal.SIGTERM))
    assert done.returncode == 1 and done.stderr.count("told to stop") == 1, done.stderr
    (folder,) = (tmp_path / "runs").iterdir()
    assert torch.load(folder / "last.ckpt", weights_only=True)["epoch"] == 2
    resumed = run(
        tmp_path / "more", "fit", *SMALL, "--trainer.max_epochs", 4, "--ckpt_path", folder
    )
    assert metrics(resumed)["epochs"] == 4


def test_a_long_epoch_is_not_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr("nsm.training.signals._SECONDS_TO_FINISH_EPOCH", 0.0)
    monkeypatch.chdir(tmp_path)
    assert main(["fit", *PLAIN, *SMALL, *stop_with(signal.SIGTERM)]) == 1
    (folder,) = (tmp_path / "runs").iterdir()
    assert torch.load(folder / "last.ckpt", weights_only=True)["global_step"] % 4 == 2
    assert metrics(run(tmp_path / "more", "fit", *SMALL, "--ckpt_path", folder))["epochs"] == 3


@pytest.mark.parametrize("data", [[], SPARSE], ids=["dense", "sparse"])
@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed", "bf16-true"])
@pytest.mark.parametrize("config", ["adaptive", "demo", "dragonnet"])
def test_each_precision_works_or_is_refused_by_name(config, precision, data, tmp_path, capsys):
    options = ["--config", config, *ADAPTIVE[2:], *data, "--trainer.precision", precision]
    if (config, precision) == ("adaptive", "bf16-true"):
        assert "precision bf16-true" in failure(capsys, tmp_path, "fit", *options)
        return
    folder = run(tmp_path, "fit", *options, "--trainer.logger", "false", plain=False)
    assert metrics(folder)["train/final_loss"] < 1 and (folder / "summary.json").exists()
    again = scores(run(tmp_path, "predict", "--ckpt_path", folder))
    assert again["logit"].to_numpy() == pytest.approx(scores(folder)["logit"], abs=0.1)


def test_a_fused_optimiser_with_clipping_is_refused_under_mixed_precision(tmp_path, capsys):
    options = [*SMALL, "--optimizer.fused", "true", "--trainer.gradient_clip_val", "1"]
    assert metrics(run(tmp_path, "fit", *options))["epochs"] == 3
    assert "fused" in failure(
        capsys, tmp_path, "fit", *options, "--trainer.precision", "bf16-mixed"
    )


def adapted():
    torch.manual_seed(0)
    x, net = torch.randn(200, 6), AdaptiveNet(6)
    treatment = (x[:, 0] + torch.randn(200) > 0).float()
    net.adapt(x, treatment)
    return net, (x, treatment, torch.arange(200))


def test_the_default_network_ignores_autocast():
    net, batch = adapted()
    expected = net.loss(*batch), net.score(batch[0])
    net, batch = adapted()
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(
            (net.loss(*batch), net.score(batch[0])), expected, atol=0, rtol=0
        )


def test_float64_is_used_only_on_the_host():
    class Host(torch.Tensor):
        pass

    class LikeApple(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if function is torch.Tensor.cpu:
                return result.as_subclass(Host)
            assert type(result) is not torch.Tensor or result.dtype != torch.float64, function
            return result

    net, batch = adapted()
    with LikeApple():
        net.loss(*batch).backward()
        net.after_step(0.01)
    assert net.mixing.any()


@pytest.mark.parametrize("accumulated", [1, 5])
def test_the_penalty_is_chosen_as_often_with_accumulated_gradients(accumulated, monkeypatch):
    (net, batch), choices = adapted(), []
    monkeypatch.setattr(net, "finish", lambda: choices.append(int(net.steps)))
    for step in range(1, 61):
        net.loss(*batch)
        if step % accumulated == 0:
            net.after_step(0.01)
    assert choices == [accumulated, 25 + accumulated, 50 + accumulated]


def test_on_windows_a_runs_config_is_read_back_and_any_label_is_printed(tmp_path, monkeypatch):
    table = (
        demo_table(200)[0]
        .drop(columns="patient")
        .rename(columns={"bmi": "BMI≥30", "treated": "traité"})
    )
    table.to_csv(tmp_path / "cohort.csv", index=False)
    usual = builtins.open

    def in_cp1252(file, mode="r", buffering=-1, encoding=None, *rest, **options):
        return usual(
            file, mode, buffering, encoding or (None if "b" in mode else "cp1252"), *rest, **options
        )

    monkeypatch.setattr(builtins, "open", in_cp1252)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    options = [
        "--config",
        "table",
        "--data.path",
        tmp_path / "cohort.csv",
        "--data.treatment",
        "traité",
    ]
    first = run(tmp_path / "runs", "fit", *options, "--trainer.max_epochs", 1)
    assert metrics(run(tmp_path / "runs", "fit", "--config", first / "config.yaml")) == metrics(
        first
    )
    assert b"BMI?30" in sys.stdout.buffer.getvalue()


def test_macos_gets_one_openmp_thread_and_advice_without_libomp(monkeypatch):
    table = demo_table(300)[0].drop(columns="patient")
    m = nsm.match(table, "treated", "followup_sbp", score="logistic")
    usual = builtins.__import__

    def without_libomp(name, *rest, **options):
        if name == "lightgbm":
            raise OSError("Library not loaded: @rpath/libomp.dylib")
        return usual(name, *rest, **options)

    monkeypatch.setattr(builtins, "__import__", without_libomp)
    assert m.effect(adjust="linear").estimate < 0
    monkeypatch.setattr(openmp, "sys", type("System", (), {"platform": "darwin"}))
    with pytest.raises(nsm.NsmError, match="brew install libomp"):
        m.effect()
    monkeypatch.setattr(os, "environ", {})
    openmp.set_safe_defaults()
    assert os.environ == {"KMP_DUPLICATE_LIB_OK": "TRUE", "OMP_NUM_THREADS": "1"}
    assert openmp.lightgbm_threads(parallel=True) == 1


def test_a_key_saved_for_wandbs_usual_host_is_found_unless_settings_say_offline(
    tmp_path, monkeypatch
):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_BASE_URL"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "netrc").write_text(f"machine api.wandb.ai login user password {'0' * 40}\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert wandb_mode() == "online"  # only files are read; no run is started
    (tmp_path / "settings").write_text("[default]\nmode = offline\n")
    assert wandb_mode() == "offline"


def test_an_offline_run_says_so(tmp_path, capsys):
    run(tmp_path, "fit", *SMALL, "--study.enabled", "false", plain=False)
    assert capsys.readouterr().err.count("W&B is offline") == 1
