"""Naming rows in messages, by their numbers in the user's table."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_positions: ContextVar[np.ndarray | None] = ContextVar("positions", default=None)


@contextmanager
def counting_rows_of(positions: np.ndarray) -> Iterator[None]:
    """Inside the block, messages about a subset of a table give the whole table's row numbers."""
    token = _positions.set(positions)
    try:
        yield
    finally:
        _positions.reset(token)


def rows_named(mask: np.ndarray) -> str:
    """``row 3`` or ``rows 3, 8, 9, ...``, counting data rows from 1."""
    positions = _positions.get()
    rows = np.flatnonzero(mask)[:4]
    rows = 1 + (rows if positions is None else positions[rows])
    shown = ", ".join(map(str, rows[:3])) + (", ..." if len(rows) > 3 else "")
    return f"row {shown}" if len(rows) == 1 else f"rows {shown}"
