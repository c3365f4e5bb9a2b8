"""``nsm sweep``: a W&B grid sweep, run here with no account."""

import argparse
import contextlib
import io
import shlex
from dataclasses import asdict
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nsm.errors import NsmError, suggestion
from nsm.progress import notice
from nsm.storage import write_json
from nsm.version import __version__

if TYPE_CHECKING:
    from nsm.bench.grid import Grid

_RESULT = "result.json"


def main(argv: list[str]) -> None:
    options, for_fit = _parser().parse_known_args(argv)

    notice("Loading PyTorch Lightning")
    from nsm.bench import store
    from nsm.bench.grid import read_grid
    from nsm.bench.workers import check_jobs, perform_all

    check_jobs(options.jobs)
    grid, folder = read_grid(options.sweep), Path(options.out)
    if clash := [word for word in for_fit if word[2:].partition("=")[0] in grid.parameters]:
        raise NsmError(f"The sweep varies '{clash[0]}'. Change its values in the sweep file.")
    grid.arguments.extend(for_fit)
    store.open_folder(folder, _settings(grid), "sweep.json", results=f"point-*/{_RESULT}")
    points = {folder / f"point-{number:03}": point for number, point in enumerate(grid.points(), 1)}
    left = [item for item in points.items() if not (item[0] / _RESULT).exists()]
    work = partial(_run_point, grid)
    perform_all(work, left, costs=[1] * len(left), jobs=options.jobs, title="Sweep")
    _report(grid, points, folder)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nsm sweep",
        description="Run a W&B grid sweep on this machine. Repeat a command to resume it.",
        epilog="Any other option goes to every 'nsm fit', such as --trainer.max_epochs 20.",
        allow_abbrev=False,
    )
    parser.add_argument("sweep", metavar="NAME_OR_PATH", help="paper_grid, or a W&B sweep file")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="processes, one core each")
    return parser


def _settings(grid: "Grid") -> dict[str, Any]:
    """The configs' content is included, so that a sweep does not resume after an edit to one."""
    from nsm.bench.store import FORMAT_VERSION
    from nsm.config_files import read_yaml
    from nsm.configs import find_config

    words = [part for word in grid.arguments for part in word.split("=", 1)]
    names = [name for option, name in pairwise(words) if option in ("-c", "--config")]
    settings = asdict(grid) | {"configs": [read_yaml(find_config(name)) for name in names]}
    # Points are numbered in this order.
    settings["parameters"] = list(grid.parameters.items())
    return {"format_version": FORMAT_VERSION, "nsm_version": __version__, **settings}


def _run_point(grid: "Grid", task: tuple[Path, dict[str, Any]]) -> None:
    from nsm.bench.grid import LOGGED_METRICS
    from nsm.bench.store import read_json
    from nsm.cli import lightning
    from nsm.study.wandb_log import headline_figures

    folder, point = task
    arguments = [
        f"--wandb.group={folder.resolve().parent.name}",
        f"--study.enabled={grid.metric.startswith(('effect/', 'balance/'))}",
        *grid.arguments_for(point),
        f"--trainer.default_root_dir={folder}",
        "--trainer.enable_progress_bar=false",
        "--trainer.callbacks+=nsm.bench.grid.KeepLoggedMetrics",
    ]
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            lightning.main(["fit", *arguments])
    except NsmError as error:
        if "diverged" not in str(error):
            raise NsmError(f"At {point}: {error}") from error
        write_json(folder / _RESULT, {"status": "diverged", grid.metric: None})
        return
    written = max(folder.glob("*/metrics.json"), key=lambda path: path.stat().st_mtime_ns)
    metrics = read_json(folder / LOGGED_METRICS) | read_json(written)
    if (summary := written.with_name("summary.json")).exists():
        metrics |= headline_figures(read_json(summary))
    if grid.metric not in metrics:
        raise NsmError(f"The run logged no '{grid.metric}'. {suggestion(grid.metric, metrics)}")
    write_json(folder / _RESULT, {"status": "finished", grid.metric: metrics[grid.metric]})


def _report(grid: "Grid", points: dict[Path, dict[str, Any]], folder: Path) -> None:
    import pandas as pd

    from nsm.bench.store import read_json
    from nsm.tables import write_csv

    table = pd.DataFrame(
        {"point": path.name, **point, **read_json(path / _RESULT)} for path, point in points.items()
    ).astype({grid.metric: float})
    table = table.sort_values(grid.metric, ascending=grid.goal == "minimize", kind="stable")
    write_csv(table, folder / "sweep.csv", overwrite=True)
    print(table.to_string(index=False, na_rep=""))
    if table[grid.metric].isna().all():
        raise NsmError("Training diverged at every point. Try lower learning rates.")
    best = points[folder / table["point"].iloc[0]]
    print(f"\nBest: {shlex.join(['nsm', 'fit', *grid.arguments_for(best)])}")
    print(f"Results are in {folder}")
