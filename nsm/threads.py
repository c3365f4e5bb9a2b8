"""Run batches on several cores. NumPy, SciPy and FAISS all release the interpreter's lock."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, cast

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

_CELLS_IN_CACHE = 100_000
_MOST_THREADS = 8  # each holds a batch in memory, and they queue for the lock between calls
_worker = threading.local()


def thread_count() -> int:
    """``OMP_NUM_THREADS`` where set, or else the usable cores; in a worker, its share of those."""
    if share := getattr(_worker, "threads", 0):
        return share
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdecimal() and int(asked) > 0:
        return min(int(asked), _MOST_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """``map(work, items)``."""
    threads = min(thread_count(), len(items))
    if threads < 2:
        yield from map(work, items)
        return
    share = thread_count() // threads
    with ThreadPoolExecutor(threads, "nsm", setattr, (_worker, "threads", share)) as executor:
        yield from executor.map(work, items)


def sharing_blas(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """``in_threads`` for work with large matrix products, whose own threads would compete."""
    if thread_count() < 2 or len(items) < 2:
        yield from map(work, items)
        return
    with threadpool_limits(max(1, thread_count() // len(items)), "blas"):
        yield from in_threads(work, items)


def together(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """Both results, of work that may share the cores."""
    one, other = sharing_blas(lambda work: work(), (first, second))
    return cast("Item", one), cast("Result", other)


def for_blocks(work: Callable[[slice], object], rows: int, width: int) -> None:
    """Call ``work`` on each slice of a (rows, width) matrix; a slice fits the processor's cache."""
    step = max(64, _CELLS_IN_CACHE // max(1, width))
    list(in_threads(work, [slice(start, start + step) for start in range(0, rows, step)]))
