import json
import os
import re
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import wandb

from nsm.cli.main import main
from nsm.dashboard import LOGGED_KEYS, X_AXIS
from nsm.tracking import DEFAULT_PROJECT

ROOT = Path(__file__).parents[2]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        operation = re.search(r"(?:query|mutation) (\w+)", request["query"])[1]
        status, reply = self.server.answer(operation, request.get("variables"))
        body = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class MockWandb(ThreadingHTTPServer):
    """The part of W&B's GraphQL API that saving a view uses."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.default_entity = "ada"
        self.failures = {}  # operation -> (HTTP status, message)
        self.operations = []
        self.views = []

    def answer(self, operation, variables):
        self.operations.append(operation)
        if operation in self.failures:
            status, message = self.failures[operation]
            return status, {"errors": [{"message": message}]}
        if operation == "UpsertView2":
            self.views.append(variables)
            data = {"upsertView": {"view": {"id": "1", "name": variables["name"]}}}
        elif operation == "GetProject":
            project = {"id": "1", "name": variables["name"], "entityName": variables["entity"]}
            project |= {"createdAt": "2025-01-01T00:00:00", "isBenchmark": False, "user": None}
            data = {"project": None if variables["name"] == "absent" else project}
        else:
            data = {"viewer": {"id": "1", "entity": self.default_entity, "username": "ada"}}
        return 200, {"data": data}


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    wandb.teardown()  # W&B reads the environment once, and keeps it until teardown
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)
    for name in ("HOME", "WANDB_DIR", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.chdir(tmp_path)
    with MockWandb() as mock:
        monkeypatch.setenv("WANDB_BASE_URL", mock.url)
        threading.Thread(target=mock.serve_forever, args=[0.01], daemon=True).start()
        yield mock
        wandb.teardown()
        mock.shutdown()


@pytest.fixture
def refusal(server, capfd):
    """Run a command that must fail with one line and save nothing, and return that line."""

    def run(*options):
        assert main(["dashboard", *options]) == 1
        out, err = capfd.readouterr()
        assert not out and not server.views
        err = err.removeprefix("Building the view\n")
        assert err.startswith("Error: ") and err.count("\n") == 1
        return err

    return run


def test_the_saved_view_has_four_sections_and_reads_the_listed_keys(server, capfd):
    assert main(["dashboard"]) == 0
    (view,) = server.views
    assert (view["entityName"], view["projectName"]) == ("ada", DEFAULT_PROJECT)
    url = f"{server.url}/ada/{DEFAULT_PROJECT}/workspace?nw={view['name'].split('-')[1]}"
    assert capfd.readouterr() == (f"{url}\n", "Building the view\n")

    spec = json.loads(view["spec"])["section"]
    sections = spec["panelBankConfig"]["sections"]
    assert [s["name"] for s in sections] == ["Training", "Balance", "Effect", "Runs compared"]
    assert all(section["isOpen"] for section in sections)
    assert {panel["config"]["xAxis"] for panel in sections[0]["panels"]} == {X_AXIS}
    assert [column["accessor"] for column in sections[3]["panels"][0]["config"]["columns"]] == [
        "config:data.value.class_path",
        "config:model.value.net.class_path",
        "config:optimizer.value.init_args.lr",
        "summary:val/final_loss",
        "summary:balance/max_abs_smd_after",
    ]
    assert set(re.findall(r'"(?:summary:)?(\w+/[\w/]+|scores)"', view["spec"])) == LOGGED_KEYS
    assert "bounds/" not in view["spec"]
    assert spec["settings"]["shouldAutoGeneratePanels"] is False


def test_saving_under_the_same_name_adds_a_view(server):
    for _ in range(2):
        assert main(["dashboard", "--name", "Étude 2"]) == 0
    first, second = server.views
    assert first["displayName"] == second["displayName"] == "Étude 2"
    assert first["name"] != second["name"]
    assert "id" not in first | second


def test_options_override_the_environment(server, monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "statins")
    monkeypatch.setenv("WANDB_ENTITY", "lab")
    assert main(["dashboard"]) == 0
    assert main(["dashboard", "--project", "wages", "--entity", "bureau"]) == 0
    places = [(view["entityName"], view["projectName"]) for view in server.views]
    assert places == [("lab", "statins"), ("bureau", "wages")]


def test_the_url_keeps_the_apps_path_and_is_quoted(server, monkeypatch, capfd):
    monkeypatch.setenv("WANDB_APP_URL", f"{server.url}/wandb")
    assert main(["dashboard", "--project", "my study"]) == 0
    assert capfd.readouterr().out.startswith(f"{server.url}/wandb/ada/my%20study/workspace?nw=")


def test_print_gives_the_saved_spec_without_a_server(server, monkeypatch, capfd):
    def without_ids(spec):
        return json.loads(re.sub(r'"__id__": ?"\w*"', '"__id__": ""', spec))

    with monkeypatch.context() as patch:
        patch.delenv("WANDB_API_KEY")
        assert main(["dashboard", "--print"]) == 0
    printed = capfd.readouterr().out
    assert not server.operations
    assert main(["dashboard"]) == 0
    assert without_ids(printed) == without_ids(server.views[0]["spec"])


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("WANDB_MODE", "offline", "WANDB_MODE is 'offline'. Unset it."),
        ("WANDB_MODE", "disabled", "WANDB_MODE is 'disabled'. Unset it."),
        ("WANDB_API_KEY", "", "Run 'wandb login' or set WANDB_API_KEY"),
        ("WANDB_API_KEY", "short", "WANDB_API_KEY invalid"),
    ],
)
def test_an_unusable_set_up_sends_nothing(server, refusal, monkeypatch, variable, value, message):
    monkeypatch.setenv(variable, value)
    assert message in refusal()
    assert not server.operations


def test_offline_in_the_settings_file_sends_nothing(server, refusal, tmp_path):
    (tmp_path / "wandb").mkdir()
    (tmp_path / "wandb" / "settings").write_text("[default]\nmode = offline\n")
    assert "run 'wandb online'" in refusal()
    assert not server.operations


def test_a_missing_extra_gives_the_install_command(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb_workspaces.workspaces", None)
    assert "pip install 'neural-score-matching[dashboard]'" in refusal()


def test_a_name_with_a_symbol_is_refused(refusal):
    assert "Choose another --name" in refusal("--name", "a + b")


def test_an_unknown_project_is_named(refusal):
    assert "no project 'ada/absent'" in refusal("--project", "absent")


def test_an_account_with_no_default_entity_is_asked_for_one(server, refusal):
    server.default_entity = None
    assert "Name a team with --entity" in refusal()


@pytest.mark.parametrize(
    ("operation", "status"),
    [("Viewer", 401), ("GetProject", 403), ("UpsertView2", 403), ("UpsertView2", 200)],
)
def test_a_refusal_quotes_the_server(server, refusal, operation, status):
    server.failures[operation] = (status, "permission denied")
    message = refusal()
    assert "permission denied" in message and "wandb login --relogin" in message


@pytest.mark.parametrize("listening", [False, True])
def test_a_closed_or_silent_port_times_out(refusal, monkeypatch, listening):
    monkeypatch.setattr(wandb.Api, "_HTTP_TIMEOUT", 0.2)  # WANDB_HTTP_TIMEOUT is read on import
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{port.getsockname()[1]}")
        assert "could not be reached" in refusal()


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_netrc_entry_with_no_key_does_not_prompt_on_a_terminal(server, tmp_path, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY")
    monkeypatch.setenv("TERM", "xterm")
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1:{server.server_port} login user\n")
    screen, terminal = os.openpty()
    with open(screen, "rb", buffering=0) as shown, open(terminal):
        command = [sys.executable, "-m", "nsm", "dashboard"]
        done = subprocess.run(command, cwd=ROOT, stdin=terminal, stderr=terminal, timeout=60)
        assert done.returncode == 1
        assert b"W&B has no credentials" in shown.read(4096)


def test_help_imports_nothing_heavy():
    code = (
        "import sys, nsm.cli.main as cli; cli.main(['dashboard', '--help']);"
        "assert not {'wandb', 'numpy', 'pandas', 'torch'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert DEFAULT_PROJECT in "".join(done.stdout.split())
