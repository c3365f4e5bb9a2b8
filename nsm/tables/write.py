"""Writing CSV that keeps every digit and that a spreadsheet cannot mistake for formulas."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from nsm.progress import progress
from nsm.storage import StrPath, atomic_path
from nsm.threads import in_threads, thread_count

_FORMULA = r"^(\s*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]|[\t\r])"
_NUMBER = r"^[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_CELLS_PER_BATCH = 1_000_000


def write_csv(frame: pd.DataFrame, path: StrPath, *, overwrite: bool = False) -> None:
    """Write the columns, but not the index, as UTF-8. The file appears whole or not at all.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    with atomic_path(path, overwrite=overwrite) as scratch:
        names = _defuse(pa.array([str(name) for name in frame.columns], pa.string())).to_pylist()
        step = max(1, _CELLS_PER_BATCH // max(1, len(names)))
        # Numbers are converted a batch at a time. How a date is written depends on its column.
        texts = {
            position: _column(series)
            for position, (_, series) in enumerate(frame.items())
            if series.dtype.kind not in "iubf"
        }

        def as_csv(start: int) -> pa.Buffer:
            columns = [
                texts[at][start : start + step] if at in texts else _column(series)
                for at, (_, series) in enumerate(frame.iloc[start : start + step].items())
            ]
            sink = pa.BufferOutputStream()
            options = arrow_csv.WriteOptions(include_header=not start)
            arrow_csv.write_csv(pa.Table.from_arrays(columns, names), sink, options)
            return sink.getvalue()

        starts = range(0, max(1, len(frame)), step)
        with scratch.open("wb") as file, progress("Writing", len(starts)) as advance:
            for first in range(0, len(starts), thread_count()):
                for text in in_threads(as_csv, starts[first : first + thread_count()]):
                    file.write(text)
                    advance(1)


def _column(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if series.dtype.kind in "iub":
        return pa.array(series, from_pandas=True)
    if series.dtype.kind == "f":
        return pa.array(series, from_pandas=True).cast(pa.float64())
    if isinstance(series.dtype, pd.StringDtype):
        return _defuse(pa.array(series, from_pandas=True).cast(pa.string()))
    if series.dtype == object:  # NumPy's own text for a long array leaves out its middle
        series = series.map(lambda cell: cell.tolist() if isinstance(cell, np.ndarray) else cell)
    text = pa.array(series.astype(str), pa.string(), from_pandas=True)
    return _defuse(pc.if_else(series.isna().to_numpy(), None, text))


def _defuse(text: pa.Array) -> pa.Array:
    risky = pc.match_substring_regex(text, _FORMULA)
    if not pc.any(risky).as_py():
        return text
    risky = pc.and_not(risky, pc.match_substring_regex(text, _NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
