"""``nsm fit`` and ``nsm match`` on a Parquet file that would not fit in the memory allowed."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

from benchmarks.harness import Case, Stopwatch, require
from nsm.data.simulate import interaction_cohort

_ROWS_AT_ONCE = 100_000
_RUN_AND_PRINT_PEAK = """
import sys
from benchmarks.harness import peak_memory_gb
from nsm.cli.main import main
status = main(sys.argv[1:])
print(peak_memory_gb())
sys.exit(status)
"""


def _write_cohort(path: Path, rows: int) -> None:
    def piece(start: int) -> pa.Table:
        cohort = interaction_cohort(min(_ROWS_AT_ONCE, rows - start), seed=start)
        columns = {
            f"x{j}": values for j, values in enumerate(cohort.covariates.T.astype("float32"))
        }
        return pa.table({**columns, "t": cohort.treatment, "y": cohort.outcome})

    with parquet.ParquetWriter(path, piece(0).schema, use_dictionary=False) as writer:
        for start in range(0, rows, _ROWS_AT_ONCE):
            writer.write_table(piece(start))


def _run(arguments: list[str], stopwatch: Stopwatch) -> None:
    command = [sys.executable, "-c", _RUN_AND_PRINT_PEAK, *arguments]
    with stopwatch:
        done = subprocess.run(command, capture_output=True, text=True)
    require(done.returncode == 0, f"the command succeeds; it said {done.stderr[-500:]}")
    stopwatch.peak_gb = float(done.stdout.split()[-1])


def match_from_parquet(rows: int, stopwatch: Stopwatch) -> None:
    with tempfile.TemporaryDirectory() as folder:
        _write_cohort(path := Path(folder, "cohort.parquet"), rows)
        _run(["match", str(path), "--treatment=t", "--outcome=y", f"--out={folder}"], stopwatch)
        summary = json.loads(Path(folder, "summary.json").read_text())
        require(Path(folder, "report.html").exists(), "there is a report")
    require(abs(summary["estimate"] - 2) < 4 * summary["se"], "the estimate is near the truth")


def fit_from_parquet(rows: int, stopwatch: Stopwatch) -> None:
    with tempfile.TemporaryDirectory() as folder:
        _write_cohort(Path(folder, "cohort.parquet"), rows)
        options = {
            "config": "table",
            "data.path": Path(folder, "cohort.parquet"),
            "data.treatment": "t",
            "data.outcome": "y",
            "data.batch_size": 4096,
            "data.scratch_dir": folder,
            "trainer.max_epochs": 1,
            "trainer.default_root_dir": Path(folder, "runs"),
        }
        _run(["fit", *(f"--{name}={value}" for name, value in options.items())], stopwatch)
        (run,) = Path(folder, "runs").iterdir()
        require(parquet.read_metadata(run / "scores.parquet").num_rows == rows, "all are scored")
        metrics = json.loads((run / "metrics.json").read_text())
        before, after = (metrics[f"in_sample/{m}/imbalance"] for m in ("no_matching", "nn_layer1"))
        require(after < before / 10, "matching removes most of the imbalance")


def cases() -> Iterator[Case]:
    yield Case("nsm fit from Parquet, 50 columns", fit_from_parquet, 10_000_000, peak_gb=2)
    yield Case("nsm match from Parquet, 50 columns", match_from_parquet, 10_000_000, peak_gb=2.5)
