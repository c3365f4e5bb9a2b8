"""Recognising a column whose cells are lists of numbers."""

import re
from numbers import Real

import numpy as np
import pandas as pd

# Three numbers or more, since two may be a band such as [20, 30].
_WRITTEN_VECTOR = re.compile(r"\[\s*(?:[-+.\deE]++[,\s]++){2,}[-+.\deE]++\s*\]")


def missing_vectors(cells: pd.Series) -> np.ndarray:
    """For a column of lists, where a cell is absent or has no numbers. Shape (n,)."""
    sizes = (
        len(c.strip("[] ") if isinstance(c, str) else c) if _has_length(c) else -1 for c in cells
    )
    return cells.isna().to_numpy() | (np.fromiter(sizes, int, len(cells)) == 0)


def _has_length(cell: object) -> bool:
    return isinstance(cell, str | list | tuple) or np.ndim(cell) > 0  # type: ignore[arg-type]


def holds_vectors(values: pd.Series) -> bool:
    """Whether the first cell is a list of numbers, or one written out, such as '[0.1, 0.2, 3]'."""
    if values.dtype.kind not in "OU" or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    cell = next((each for each in values.dropna() if not _has_length(each) or len(each)), None)
    if isinstance(cell, str):
        return bool(_WRITTEN_VECTOR.fullmatch(cell.strip()))
    return _has_length(cell) and all(isinstance(v, Real) for v in np.asarray(cell, object).ravel())
