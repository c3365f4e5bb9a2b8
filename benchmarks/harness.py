"""Run work in fresh processes, and set its time and memory against targets.

A *job* is a module-level function ``job(rows, stopwatch)``, or a ``functools.partial`` of one. It
makes its data, does the work inside ``with stopwatch:``, and then checks the answer with
``require``. A ``Case`` names a job, its baseline and its targets; ``run`` measures and prints them.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from nsm.progress import silence

# What ten times the rows may cost.
TIME_GROWTH = 13.0
MEMORY_GROWTH = 11.0


class WrongAnswer(Exception):
    """The work finished, but its result failed the job's check."""


def require(condition: object, claim: str) -> None:
    if not condition:
        raise WrongAnswer(claim)


class Stopwatch:
    """Adds up the seconds inside ``with`` blocks, and notes the peak memory as each one ends.

    The peak is the whole process's, so it includes the libraries and the job's data.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self.peak_gb = 0.0

    def __enter__(self) -> None:
        self._started = time.perf_counter()

    def __exit__(self, *exception: object) -> None:
        self.seconds += time.perf_counter() - self._started
        self.peak_gb = peak_memory_gb()


Job = Callable[[int, Stopwatch], None]


@dataclass(frozen=True)
class Case:
    """Work to measure at ``rows`` rows.

    Attributes:
        baseline: A job on the same rows. Cases that hold the same object share its measurement.
        ratio: The most time allowed, as a multiple of the baseline's.
        seconds: The most time allowed, without a baseline.
        peak_gb: The most memory allowed.
        scales: Also run a tenth of the rows, and check how time and memory grow.
    """

    name: str
    job: Job
    rows: int
    baseline: Job | None = None
    ratio: float | None = None
    peak_gb: float | None = None
    scales: bool = False
    seconds: float | None = None


@dataclass(frozen=True)
class Figure:
    """One line of the results. Without a ``target`` it only informs."""

    name: str
    value: float
    target: float | None
    detail: str

    @property
    def is_missed(self) -> bool:
        return self.target is not None and self.value > self.target

    def __str__(self) -> str:
        verdict = "MISSED" if self.is_missed else "ok"
        target = "" if self.target is None else f"at most {self.target:<4g} {verdict}"
        return f"  {self.name:<22}{self.value:>7.2f}  {target:<21}{self.detail}"


def peak_memory_gb() -> float:
    """This process's peak resident memory, in units of 10**9 bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would carry over the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def measure(job: Job, rows: int, *, repeats: int = 1) -> Stopwatch:
    """The quickest of ``repeats`` runs, each in a process of its own."""
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
            runs.append(process.submit(_run_job, job, rows).result())
    return min(runs, key=lambda run: run.seconds)


def run(cases: Iterable[Case], *, size: float = 1.0, repeats: int = 1) -> bool:
    """Print each case's figures. Say whether every answer was right and every target met.

    ``size`` multiplies the rows, for a quick run. The targets are set for the full size.
    """
    measured: dict[tuple[Job, int], Stopwatch] = {}

    def measure_once(job: Job, rows: int) -> Stopwatch:
        if (job, rows) not in measured:
            measured[job, rows] = measure(job, rows, repeats=repeats)
        return measured[job, rows]

    passed = True
    for case in cases:
        rows = round(case.rows * size)
        print(f"{case.name} ({rows:,} rows)", flush=True)
        try:
            for figure in _figures(case, rows, measure_once):
                print(figure, flush=True)
                passed &= not figure.is_missed
        except WrongAnswer as error:
            print(f"  WRONG ANSWER: expected that {error}", flush=True)
            passed = False
    return passed


def _figures(case: Case, rows: int, measure: Callable[[Job, int], Stopwatch]) -> Iterator[Figure]:
    ours = measure(case.job, rows)
    if case.baseline is None:
        yield Figure("seconds", ours.seconds, case.seconds, "")
    else:
        theirs = measure(case.baseline, rows)
        detail = f"{ours.seconds:.2f} s against {theirs.seconds:.2f} s"
        yield Figure("time / baseline", ours.seconds / theirs.seconds, case.ratio, detail)
    yield Figure("peak GB", ours.peak_gb, case.peak_gb, "")
    if case.scales:
        tenth = measure(case.job, rows // 10)
        detail = f"from {tenth.seconds:.3f} s"
        yield Figure("time, 10 x the rows", ours.seconds / tenth.seconds, TIME_GROWTH, detail)
        detail = f"from {tenth.peak_gb:.2f} GB"
        yield Figure("memory, 10 x the rows", ours.peak_gb / tenth.peak_gb, MEMORY_GROWTH, detail)


def _run_job(job: Job, rows: int) -> Stopwatch:
    stopwatch = Stopwatch()
    with silence():
        job(rows, stopwatch)
    return stopwatch
