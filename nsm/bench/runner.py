"""Running what a benchmark's folder still lacks, in one process or several."""

import json
import multiprocessing
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from nsm.bench import store
from nsm.bench.analyst import run_matches
from nsm.bench.baselines import run_baselines
from nsm.bench.measure import Record
from nsm.bench.methods import Method
from nsm.bench.networks import run_networks
from nsm.bench.plan import Plan
from nsm.bench.recipe import can_stack
from nsm.bench.results import Results, load_results
from nsm.errors import NsmError, listing
from nsm.progress import progress, silence
from nsm.storage import StrPath

_STACK = 50


class Task(NamedTuple):
    """Methods that share work, and the (draw, seed) pairs to run them on."""

    kind: str
    names: list[str]
    cells: list[tuple[int, int]]


def run(plan: Plan, out: StrPath, *, jobs: int = 1) -> Results:
    """Run the benchmark into the folder ``out``, skipping the runs that are already there.

    With several ``jobs``, call this under ``if __name__ == "__main__":`` in a script.
    """
    if jobs < 1:
        raise NsmError(f"'jobs' is {jobs}. Give 1 or more.")
    folder = Path(out)
    # Data that cannot be read is reported before a folder is tied to these settings.
    for draw in {plan.draws[0], plan.draws[-1]}:
        plan.datamodule(draw).prepared()
    store.open_folder(folder, store.settings_of(plan))
    done = store.finished_runs(store.load_records(folder))
    tasks = list(_tasks(plan, done))
    with progress(plan.title, len(plan.draws) * len(plan.seeds) * len(plan.methods)) as advance:
        advance(len(done))
        for records in _perform_all(plan, tasks, jobs):
            store.save_records(folder, records)
            advance(len({record[:3] for record in records}))
    return load_results(folder, data_dir=plan.data_dir)


def _tasks(plan: Plan, done: set[tuple[int, int, str]]) -> Iterator[Task]:
    sharing: dict[tuple[str, str], list[str]] = {}
    for name, method in plan.methods.items():
        fit = (
            "" if method.kind == "baseline" else json.dumps(method.fit, sort_keys=True, default=str)
        )
        sharing.setdefault((method.kind, fit), []).append(name)
    for (kind, _), names in sorted(sharing.items(), key=lambda item: item[0][0]):
        cells_lacking: dict[tuple[str, ...], list[tuple[int, int]]] = {}
        for draw in plan.draws:
            for seed in plan.seeds:
                if lacking := tuple(name for name in names if (draw, seed, name) not in done):
                    cells_lacking.setdefault(lacking, []).append((draw, seed))
        method = plan.methods[names[0]]
        for lacking, cells in cells_lacking.items():
            yield from (Task(kind, list(lacking), part) for part in _divide(method, cells))


def _divide(method: Method, cells: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    if method.kind == "network" and can_stack(method.fit):
        # Members with one seed share their batches. A kill costs at most one stack.
        cells = sorted(cells, key=lambda cell: cell[::-1])
        return [cells[start : start + _STACK] for start in range(0, len(cells), _STACK)]
    if method.kind == "baseline":
        return [list(part) for _, part in groupby(cells, key=lambda cell: cell[0])]
    return [[cell] for cell in cells]


def _perform(plan: Plan, task: Task) -> list[Record]:
    work = {"baseline": run_baselines, "match": run_matches, "network": run_networks}[task.kind]
    try:
        with silence():
            return list(work(plan, task.names, task.cells))
    except NsmError as error:
        draws = listing(dict.fromkeys(draw for draw, _ in task.cells))
        raise NsmError(f"{listing(task.names)} failed on {plan.vary} {draws}: {error}") from error


def _perform_all(plan: Plan, tasks: list[Task], jobs: int) -> Iterator[list[Record]]:
    if jobs == 1 or len(tasks) < 2:
        yield from (_perform(plan, task) for task in tasks)
        return
    context = multiprocessing.get_context("spawn")  # OpenMP does not survive a fork
    stop_signal, keep_working = context.Pipe(duplex=False)
    with ProcessPoolExecutor(jobs, context, _start_worker, (stop_signal,)) as pool:
        try:
            for future in as_completed([pool.submit(_perform, plan, task) for task in tasks]):
                yield future.result()
        except BrokenProcessPool as error:
            raise NsmError(
                "A worker process died, perhaps for lack of memory. Resume with fewer --jobs."
            ) from error
        except BaseException:
            keep_working.close()
            raise


def _start_worker(stop_signal: "multiprocessing.connection.Connection") -> None:
    """Use one core, and end as soon as the parent fails or is killed, which closes the pipe."""
    import signal

    import torch
    from threadpoolctl import threadpool_limits

    def end_with_parent() -> None:
        multiprocessing.connection.wait([stop_signal])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    torch.set_num_threads(1)
    threading.Thread(target=end_with_parent, daemon=True).start()
