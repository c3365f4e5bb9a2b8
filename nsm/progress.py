"""Progress bars for long work. They go to standard error and never into results."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_silent: ContextVar[bool] = ContextVar("silent", default=False)
_SHOW_AFTER_SECONDS = 0.5
_SECONDS_BETWEEN_LOG_LINES = 10.0


@contextmanager
def silence(silent: bool = True) -> Iterator[None]:
    """Hide the bars of the work inside the block."""
    token = _silent.set(silent or _silent.get())
    try:
        yield
    finally:
        _silent.reset(token)


def is_silenced() -> bool:
    return _silent.get()


def notice(text: str) -> None:
    """Say at once what long work is starting."""
    if not _silent.get():
        print(text, file=sys.stderr, flush=True)


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield ``advance(amount)``. Only the outermost bar shows, and only if the work is slow.

    Where standard error is a file, a line is written now and then in place of a bar.
    """
    if _silent.get():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    bar = Progress(console=console, transient=True)
    task = bar.add_task(description, total=total)
    started = logged = time.monotonic()

    def advance(amount: float) -> None:
        nonlocal logged
        bar.advance(task, amount)
        now = time.monotonic()
        if console.is_terminal or console.is_jupyter:
            if now - started > _SHOW_AFTER_SECONDS and not bar.live.is_started:
                bar.start()
        elif now - logged > _SECONDS_BETWEEN_LOG_LINES:
            logged = now
            console.print(f"{description}: {bar.tasks[0].percentage:.0f}%", markup=False)

    try:
        with silence():
            yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
