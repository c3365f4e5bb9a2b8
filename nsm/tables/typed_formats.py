"""Formats that store types: Parquet, and the files of Stata, SPSS and SAS."""

import mmap
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from nsm import scratch
from nsm.errors import NsmError
from nsm.progress import progress
from nsm.tables.labels import add_column
from nsm.tables.options import ReaderOptions
from nsm.tables.raw import RawTable, check_size
from nsm.tables.words import clean_name

_XPORT_BLOCK = 80


def parquet_cells(path: Path) -> int:
    """Rows times columns; 0 for anything but a sound Parquet file."""
    try:
        found = pq.read_metadata(path) if path.is_file() else None
    except (pa.ArrowException, OSError):
        return 0
    return found.num_rows * found.num_columns if found else 0


def read_parquet(path: Path, options: ReaderOptions, is_text: Callable[[str], bool]) -> RawTable:
    with pq.ParquetFile(path) as file:
        check_size(file.metadata.num_rows, len(file.schema_arrow))
        table = _read_to_scratch(file) if scratch.is_active() else file.read()
    names, columns = table.column_names, table.columns
    if "__index_level_0__" in names:  # a pandas index without a name
        position = names.index("__index_level_0__")
        del names[position]
        names.insert(0, "")
        columns.insert(0, columns.pop(position))
    # pandas stores a named run of whole numbers, such as ids 1 to n, in the metadata alone.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == len(table):
                names.insert(0, str(index["name"]))
                columns.insert(0, pa.chunked_array([values], pa.int64()))
    return RawTable([clean_name(name) for name in names], columns)


def _read_to_scratch(file: pq.ParquetFile) -> pa.Table:
    columns = []
    with progress("Reading", len(file.schema_arrow)) as advance:
        for position, name in enumerate(names := file.schema_arrow.names):
            among = [n for n, other in enumerate(names) if other == name]
            column = file.read([name]).column(among.index(position))
            if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
                whole = column.combine_chunks()
                buffers = [
                    part and pa.py_buffer(scratch.spill(np.frombuffer(part, np.uint8)))
                    for part in whole.buffers()
                ]
                moved = pa.Array.from_buffers(whole.type, len(whole), buffers, -1, whole.offset)
                column = pa.chunked_array([moved])
            columns.append(column)
            pa.default_memory_pool().release_unused()
            advance(1)
    return pa.Table.from_arrays(columns, schema=file.schema_arrow)


def read_labelled(path: Path, options: ReaderOptions, is_text: Callable[[str], bool]) -> RawTable:
    """Stata, SPSS or SAS. The missing codes that the file declares come back as missing."""
    import pyreadstat

    with path.open("rb") as file:
        spss = file.read(3) == b"$FL"
    by_suffix = {"dta": "dta", "sas7bdat": "sas7bdat", "por": "por"}
    kind = "sav" if spss else by_suffix.get(path.suffix.lower()[1:], "xport")
    # A portable file carries its own table of characters.
    chosen = {} if kind == "por" else {"encoding": options.encoding}
    frame, meta = getattr(pyreadstat, f"read_{kind}")(str(path), **chosen)
    check_size(*frame.shape)
    if kind == "xport":
        _check_whole_records(path, sum(meta.variable_storage_width.values()))
    raw = RawTable([], [])
    for name, series in frame.items():
        labels = {} if is_text(name) else meta.variable_value_labels.get(name, {})
        add_column(raw, clean_name(name), series, labels, options)
    return raw


def _check_whole_records(path: Path, record_size: int) -> None:
    """A SAS transport file has no row count, so a cut shows only in how it ends."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(b"HEADER RECORD*******OBS") + _XPORT_BLOCK
        padding = data[len(data) - (len(data) - start) % record_size :]
        if len(data) % _XPORT_BLOCK or padding.strip(b" \x00"):
            raise NsmError("It is cut short in the middle of a row. Copy the file again.")
