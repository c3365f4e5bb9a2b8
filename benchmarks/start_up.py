"""Whole commands on small data, where imports are most of the time."""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nsm
from benchmarks.harness import Case, Stopwatch, require
from nsm.data.simulate import demo_table

_ROWS = 600
_MATCH = "match cohort.csv --treatment treated --outcome followup_sbp --id patient --out study"


def import_lightning(rows: int, stopwatch: Stopwatch) -> None:
    with stopwatch:
        subprocess.run([sys.executable, "-c", "import pytorch_lightning"], check=True)


def whole_command(rows: int, stopwatch: Stopwatch) -> None:
    compileall.compile_dir(Path(nsm.__file__).parent, quiet=1)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as folder:
        demo_table(_ROWS)[0].to_csv(f"{folder}/cohort.csv", index=False)
        with stopwatch:
            command = [sys.executable, "-m", "nsm", *_MATCH.split()]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    require(done.returncode == 0, f"the command succeeds; it said {done.stderr[-500:]}")


def first_output(arguments: str, rows: int, stopwatch: Stopwatch) -> None:
    with tempfile.TemporaryDirectory() as folder:
        demo_table(_ROWS)[0].to_csv(f"{folder}/cohort.csv", index=False)
        command = [sys.executable, "-m", "nsm", *arguments.split()]
        with stopwatch:
            process = subprocess.Popen(
                command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
            )
            shown = process.stdout and process.stdout.read(1)
        process.kill()
        process.communicate()
    require(shown, "the command shows something")


def cases() -> Iterator[Case]:
    yield Case("start-up: nsm match, whole", whole_command, _ROWS, import_lightning, ratio=1.4)
    for arguments in (
        _MATCH,
        "demo",
        "fit --config demo",
        "fit --confg demo",
        "bench demo --out b",
    ):
        name = f"start-up: first output of nsm {arguments[:20]}"
        yield Case(name, partial(first_output, arguments), _ROWS, seconds=1)
