"""Formats that store types: Parquet, and the files of Stata, SPSS and SAS."""

import mmap
import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from nsm.errors import NsmError
from nsm.tables.columns import as_text, missing_codes
from nsm.tables.options import ReaderOptions
from nsm.tables.raw import RawTable, check_size
from nsm.tables.words import clean_name

_XPORT_BLOCK = 80
_NON_ANSWER = re.compile(
    r"(?i)\b(missing|refus\w+|unknown|do(n.?t| not) know|no (answer|response|data)|declined"
    r"|not (applicable|asked|answered|known|recorded|stated|ascertained|available|in universe)"
    r"|inapplicable|skip\w*|n/?a|dk|niu)\b"
)


def read_parquet(path: Path, options: ReaderOptions, is_text: Callable[[str], bool]) -> RawTable:
    with pq.ParquetFile(path) as file:
        check_size(file.metadata.num_rows, len(file.schema_arrow))
        table = file.read()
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


def read_labelled(path: Path, options: ReaderOptions, is_text: Callable[[str], bool]) -> RawTable:
    """Stata, SPSS or SAS. The missing codes that the file declares come back as missing."""
    import pyreadstat

    with path.open("rb") as file:
        spss = file.read(3) == b"$FL"
    read: Any = {".dta": pyreadstat.read_dta, ".sas7bdat": pyreadstat.read_sas7bdat}.get(
        path.suffix.lower(), pyreadstat.read_sav if spss else pyreadstat.read_xport
    )
    frame, meta = read(str(path), encoding=options.encoding)
    check_size(*frame.shape)
    if read is pyreadstat.read_xport:
        _check_whole_records(path, sum(meta.variable_storage_width.values()))
    raw = RawTable([clean_name(name) for name in frame.columns], [])
    for position, (name, series) in enumerate(frame.items()):
        labels = meta.variable_value_labels.get(name)
        if labels and not is_text(name):
            series, doubt = _apply_labels(series, labels, options)
            if doubt:
                raw.doubts[position] = f"Column '{name}' {doubt}"
        raw.columns.append(pa.chunked_array([pa.array(series, from_pandas=True)]))
    return raw


def _check_whole_records(path: Path, record_size: int) -> None:
    """A SAS transport file has no row count, so a cut shows only in how it ends."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(b"HEADER RECORD*******OBS") + _XPORT_BLOCK
        padding = data[len(data) - (len(data) - start) % record_size :]
        if len(data) % _XPORT_BLOCK or padding.strip(b" \x00"):
            raise NsmError("It is cut short in the middle of a row. Copy the file again.")


def _apply_labels(
    codes: pd.Series, labels: Mapping[Any, str], options: ReaderOptions
) -> tuple[pd.Series, str | None]:
    """Categories if every code has a label, and numbers otherwise; 0/1 always stays 0/1."""
    declared = {word.casefold() for word in options.missing}
    absent = [code for code, label in labels.items() if label.strip().casefold() in declared]
    codes = codes.infer_objects().mask(codes.isin([*absent, *missing_codes(options)]))
    seen = sorted(codes.dropna().unique().tolist())
    if set(seen) <= {0, 1}:
        return codes, None
    if all(code in labels for code in seen):
        uses = Counter(labels[code] for code in seen)
        levels = [
            labels[code] if uses[labels[code]] == 1 else f"{labels[code]} ({as_text(code)})"
            for code in seen
        ]
        return codes.astype(pd.CategoricalDtype(seen)).cat.rename_categories(levels), None
    for code in seen:
        if _NON_ANSWER.search(labels.get(code, "")):
            return codes, (
                f"holds numbers, but {as_text(code)} is labelled '{labels[code]}' and the file "
                f'does not declare it missing. Pass --missing "{labels[code]}", or remove the '
                "label if it is a real value."
            )
    return codes, None
