"""Dividing what a benchmark's folder still lacks into tasks, and running them."""

import json
from collections.abc import Iterator
from functools import partial
from itertools import groupby, product
from pathlib import Path
from typing import NamedTuple

from nsm.bench import store
from nsm.bench.analyst import run_matches
from nsm.bench.baselines import run_baselines
from nsm.bench.methods import Method
from nsm.bench.networks import run_networks
from nsm.bench.plan import Plan
from nsm.bench.recipes import can_stack
from nsm.bench.results import Results, load_results
from nsm.bench.workers import check_jobs, perform_all
from nsm.errors import NsmError, listing
from nsm.storage import StrPath

STACK_SIZE = 50
_WORK = {"baseline": run_baselines, "match": run_matches, "network": run_networks}


class Task(NamedTuple):
    """Methods that share work, and the (draw, seed) pairs to run them on."""

    kind: str
    names: list[str]
    cells: list[tuple[int, int]]


def run(plan: Plan, out: StrPath, *, jobs: int = 1) -> Results:
    """Run the benchmark into the folder ``out``, skipping the runs that are already there.

    With several ``jobs``, a script must call this under ``if __name__ == "__main__":``.
    """
    check_jobs(jobs)
    folder = Path(out)
    # Data that cannot be read is reported before a folder is tied to these settings.
    for draw in {plan.draws[0], plan.draws[-1]}:
        plan.datamodule(draw).prepared()
    store.open_folder(folder, store.settings_of(plan))
    tasks = list(_tasks(plan, store.finished_runs(store.load_records(folder))))
    costs = [1 if task.kind == "baseline" else len(task.cells) for task in tasks]
    perform_all(partial(_perform, plan, folder), tasks, costs=costs, jobs=jobs, title=plan.title)
    return load_results(folder, data_dir=plan.data_dir)


def _tasks(plan: Plan, done: set[tuple[int, int, str]]) -> Iterator[Task]:
    sharing: dict[tuple[str, str], list[str]] = {}
    for name, method in plan.methods.items():
        # Baselines share only the reading of a draw.
        fit = None if method.kind == "baseline" else method.fit
        key = method.kind, json.dumps(fit, sort_keys=True, default=repr)
        sharing.setdefault(key, []).append(name)
    for _, names in sorted(sharing.items(), key=lambda item: item[0][0]):
        cells_lacking: dict[tuple[str, ...], list[tuple[int, int]]] = {}
        for cell in product(plan.draws, plan.seeds):
            if lacking := tuple(name for name in names if (*cell, name) not in done):
                cells_lacking.setdefault(lacking, []).append(cell)
        method = plan.methods[names[0]]
        for lacking, cells in cells_lacking.items():
            yield from (Task(method.kind, list(lacking), part) for part in _divide(method, cells))


def _divide(method: Method, cells: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    if method.kind == "baseline":
        return [list(part) for _, part in groupby(cells, key=lambda cell: cell[0])]
    if method.kind == "network" and can_stack(method.fit):
        cells = sorted(cells, key=lambda cell: cell[::-1])  # members of one seed share batches
        return [cells[start : start + STACK_SIZE] for start in range(0, len(cells), STACK_SIZE)]
    return [[cell] for cell in cells]


def _perform(plan: Plan, folder: Path, task: Task) -> None:
    try:
        records = list(_WORK[task.kind](plan, task.names, task.cells))
    except NsmError as error:
        draws = listing(dict.fromkeys(draw for draw, _ in task.cells))
        raise NsmError(f"{listing(task.names)} on {plan.unit} {draws}: {error}") from error
    store.save_records(folder, plan, records)
