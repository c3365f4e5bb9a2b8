"""Rows that are not data: empty ones, and a spreadsheet's totals."""

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsm.errors import NsmError, NsmWarning
from nsm.tables.columns import holds_text
from nsm.tables.raw import RawTable
from nsm.tables.words import PADDING

_TOTAL = re.compile(r"(?i)\s*((grand )?totals?|sum|summe|gesamt|totale|totaal):?\s*")


def drop_empty_rows(columns: list[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
    empty = np.ones(len(columns[0]), dtype=bool)
    for column in sorted(columns, key=holds_text):
        blank = column.is_null()
        if holds_text(column):
            blank = pc.equal(pc.utf8_trim(column, PADDING), "").fill_null(True)
        empty &= blank.to_numpy()
        if not empty.any():
            return columns
    return [column.filter(~empty) for column in columns]


def drop_totals_row(raw: RawTable) -> list[pa.ChunkedArray]:
    """Leave out a last row that is labelled as a total, if a column does add up to it."""
    last = len(raw.columns[0]) - 1
    for column in filter(holds_text, raw.columns):
        label = column[last].as_py() or ""
        if last < 2 or not _TOTAL.fullmatch(label) or pc.index(column, label).as_py() < last:
            continue
        found = f"The last row ({raw.locate(last)}) is labelled '{label.strip()}'"
        if any(map(_adds_up, raw.columns)):
            warnings.warn(
                f"{found} and sums the others, so it was left out.", NsmWarning, stacklevel=2
            )
            return [column[:last] for column in raw.columns]
        if column is raw.columns[0]:
            raise NsmError(f"{found}. Delete it if it is a summary, or else rename it.")
    return raw.columns


def _adds_up(column: pa.ChunkedArray) -> bool:
    values = pd.to_numeric(column.cast(pa.string()).to_pandas(), errors="coerce")
    parts, total = values.iloc[:-1], values.iloc[-1]
    return bool(parts.abs().gt(0).sum() > 1 and np.isclose(parts.sum(), total, rtol=1e-4))
