import re
import subprocess
import sys

import pytest

from nsm.cli.main import main
from nsm.cli.run_flags import check_flags
from nsm.tracking import wandb_mode


def test_help_simulation_and_tracking_import_no_torch():
    code = (
        "import sys, nsm.data.simulate, nsm.tracking, nsm.configs, nsm.cli.main as cli;"
        "cli.main(['--help']); assert not {'torch', 'pytorch_lightning'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "predict" in done.stdout


def test_an_unknown_command_gets_a_suggestion(capsys):
    assert main(["mach"]) == 1
    assert capsys.readouterr().err == "Error: Unknown command 'mach'. Did you mean 'match'?\n"


def test_a_commands_help_lists_its_options(capsys):
    assert main(["fit", "--help"]) == 0
    assert "--matching.every_n_epochs" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("variables", "host", "mode"),
    [
        ({}, "elsewhere.invalid", "offline"),
        ({"WANDB_MODE": "online"}, "elsewhere.invalid", "offline"),
        ({}, "wandb.invalid", "online"),
        ({"WANDB_API_KEY": "0" * 40}, "elsewhere.invalid", "online"),
        ({"WANDB_MODE": "offline"}, "wandb.invalid", "offline"),
        ({"WANDB_MODE": "disabled"}, "wandb.invalid", "disabled"),
    ],
)
def test_wandb_is_online_only_with_credentials(tmp_path, monkeypatch, variables, host, mode):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "netrc").write_text(f"machine {host} login user password {'0' * 40}\n")
    monkeypatch.chdir(tmp_path)
    own = {"NETRC": str(tmp_path / "netrc"), "WANDB_CONFIG_DIR": str(tmp_path)}
    for name, value in (own | {"WANDB_BASE_URL": "https://wandb.invalid"} | variables).items():
        monkeypatch.setenv(name, value)
    assert wandb_mode() == mode


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("fit --help", "--data.path"),
        ("fit --confg demo", "Did you mean '--config'?"),
        ("fit --config demo --trainer.max_epoch_s=2", "Did you mean '--trainer.max_epochs'?"),
        ("fit --config table --data.pth a.csv", "Did you mean '--data.path'?"),
        ("match a.csv --tretment t", "--treatment"),
    ],
)
def test_help_and_mistyped_flags_import_no_torch(arguments, said):
    code = "import sys, nsm.cli.main as m; m.main(sys.argv[1:]); assert 'torch' not in sys.modules"
    command = [sys.executable, "-c", code, *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert said in done.stdout + done.stderr


@pytest.mark.parametrize(
    "request_",
    [
        "--help-all",
        "--data.help=nsm.datamodules.TableDataModule",
        "--data.help=nsm.datamodules.Banking77DataModule",
        "--model.net.help=nsm.nets.AdaptiveNet",
        "--model.net.help=nsm.nets.DragonNet",
        "--optimizer.help=torch.optim.AdamW",
        "--lr_scheduler.help=torch.optim.lr_scheduler.OneCycleLR",
    ],
)
def test_the_quick_check_passes_every_flag_of_the_full_parser(request_, capsys):
    assert main(["fit", request_]) == 0
    flags = re.findall(r"^  (?:-\w(?: \w+)?, )?(--[\w.+]+)", capsys.readouterr().out, re.MULTILINE)
    assert len(flags) > 3
    for flag in flags:
        check_flags("fit", [flag, "1"])
