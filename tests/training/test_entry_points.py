import subprocess
import sys

import pytest

from nsm.cli.main import main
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
