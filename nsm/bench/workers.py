"""Spreading tasks over processes that never outlive their parent, with one progress bar."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from nsm.errors import NsmError
from nsm.progress import progress, silence


def perform_all(
    work: Callable[[Any], None],
    tasks: Sequence[Any],
    *,
    costs: Sequence[int],
    jobs: int,
    title: str,
) -> None:
    """Call ``work`` on each task. It saves its own result. ``costs`` are shares of the bar."""
    with progress(title, sum(costs)) as advance, _ticking(advance):
        if jobs == 1 or len(tasks) < 2:
            for task, cost in zip(tasks, costs, strict=True):
                work(task)
                advance(cost)
        else:
            with _pool(jobs) as pool:
                futures = [pool.submit(_silently, work, task) for task in tasks]
                cost_of = dict(zip(futures, costs, strict=True))
                for future in as_completed(futures):
                    future.result()
                    advance(cost_of[future])


def check_jobs(jobs: int) -> None:
    if jobs < 1:
        raise NsmError(f"'jobs' is {jobs}. Give 1 or more.")


@contextmanager
def _ticking(advance: Callable[[float], None]) -> Iterator[None]:
    """A task may take minutes, and a bar appears only when it is advanced."""
    finished = threading.Event()

    def tick() -> None:
        while not finished.wait(1):
            advance(0)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        finished.set()
        clock.join()


@contextmanager
def _pool(jobs: int) -> Iterator[ProcessPoolExecutor]:
    context = multiprocessing.get_context("spawn")  # OpenMP does not survive a fork
    lifeline, held_by_parent = context.Pipe(duplex=False)
    with ProcessPoolExecutor(jobs, context, _start_worker, (lifeline,)) as pool:
        try:
            yield pool
        except BrokenProcessPool as error:
            raise NsmError(
                "A worker process died, perhaps for lack of memory. Resume with fewer --jobs."
            ) from error
        except BaseException:
            held_by_parent.close()
            raise


def _start_worker(lifeline: Connection) -> None:
    """Use one core, and end as soon as the parent fails or is killed, which closes the pipe."""

    def end_with_parent() -> None:
        wait([lifeline])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    torch.set_num_threads(1)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _silently(work: Callable[[Any], None], task: Any) -> None:
    with silence():
        work(task)
