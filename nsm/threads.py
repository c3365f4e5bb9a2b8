"""Run batches on several cores. NumPy, SciPy and FAISS all release the interpreter's lock."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_CELLS_IN_CACHE = 100_000
_MOST_THREADS = 8  # each holds a batch in memory, and they queue for the lock between calls


def thread_count() -> int:
    """``OMP_NUM_THREADS`` where set, or else the cores that this process may use."""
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
    with ThreadPoolExecutor(threads) as executor:
        yield from executor.map(work, items)


def for_blocks(work: Callable[[slice], object], rows: int, width: int) -> None:
    """Call ``work`` on each slice of a (rows, width) matrix; a slice fits the processor's cache."""
    step = max(64, _CELLS_IN_CACHE // max(1, width))
    list(in_threads(work, [slice(start, start + step) for start in range(0, rows, step)]))
