"""One entry point for every format: choose the reader, then give each column its type."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from nsm import scratch
from nsm.errors import NsmError, NsmWarning, suggestion
from nsm.storage import StrPath
from nsm.tables.columns import TextColumn, as_text, holds_text, standardise
from nsm.tables.delimited import read_delimited
from nsm.tables.options import ReaderOptions
from nsm.tables.r_formats import read_r
from nsm.tables.raw import RawTable, UnclearValue
from nsm.tables.rows import drop_empty_rows, drop_totals_row
from nsm.tables.typed_formats import read_labelled, read_parquet
from nsm.tables.words import clean_name, closest_name, label_key
from nsm.tables.workbook import read_xls, read_xlsx

NameTest = Callable[[str], bool]
Reader = Callable[[Path, ReaderOptions, NameTest], RawTable]

_BY_FIRST_BYTES: dict[bytes, Reader] = {
    b"PAR1": read_parquet,
    b"PK\x03\x04": read_xlsx,
    b"\xd0\xcf\x11\xe0": read_xls,
    b"$FL2": read_labelled,
    b"$FL3": read_labelled,
}
_BY_SUFFIX: dict[str, Reader] = {
    **dict.fromkeys((".dta", ".sas7bdat", ".xpt", ".por"), read_labelled),
    **dict.fromkeys((".rds", ".rdata", ".rda"), read_r),
}
_ROW_NAME_HEADINGS = ("", "Unnamed: 0", "...1")  # as R and pandas write and re-save them


def read_table(
    path: StrPath,
    *,
    text_columns: Iterable[str] = (),
    columns: Iterable[str] | NameTest | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    missing: Iterable[str | float] | Mapping[str, Iterable[str | float] | str | float] = (),
) -> pd.DataFrame:
    r"""Read CSV, TSV, Parquet, Excel, Stata, SPSS, SAS or R into numbers, dates and text.

    What the file leaves ambiguous raises an NsmError that names the option to settle it. The
    frame's ``attrs`` carry the file's ``value_labels``, and ``nsm_notes`` on what was assumed.

    Args:
        text_columns: kept as written, apart from surrounding spaces; use it for ids.
        columns: the names that will be used, or a test of a name. Any other column that is
            ambiguous comes back as text. By default all are used.
        encoding: of a text file without a byte-order mark.
        delimiter: the character between fields.
        decimal: the decimal mark.
        thousands: the character that groups digits.
        date_order: "dmy", "mdy" or "ymd".
        sheet: a name, or a number counted from 1; in an R workspace, a data frame's name.
        header_row: the line of the column names, counted from 1.
        missing: further values that mean missing: a list for all columns, or a dict by column.

    Examples:
        >>> import nsm, pathlib
        >>> _ = pathlib.Path("visits.csv").write_text("id;dose\n007;1,5\n012;-99\n")
        >>> nsm.read_table("visits.csv", missing=[-99]).to_dict("list")
        {'id': ['007', '012'], 'dose': [1.5, nan]}
    """
    by_column = missing if isinstance(missing, Mapping) else {}
    if isinstance(missing, Mapping):
        missing = [f"{name}={word}" for name in missing for word in _words(missing[name])]
    options = ReaderOptions(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        date_order=date_order,
        sheet=sheet,
        header_row=header_row,
        missing=_words(missing),
    )
    verbatim = set(_words(text_columns))
    named = verbatim if columns is None or callable(columns) else verbatim | set(_words(columns))

    def is_used(name: str) -> bool:
        return columns is None or name in named or (callable(columns) and columns(name))

    source = Path(path).expanduser()
    try:
        folded = set(map(label_key, verbatim))
        raw = _read_raw(source, options, lambda name: label_key(name) in folded)
        verbatim = {closest_name(name, raw.names) for name in verbatim}
        if raw.undecoded and not "".join(raw.names).isascii() and not named <= set(raw.names):
            raise NsmError(raw.undecoded)
        _keep_data_rows(raw)
        prefixes = (re.fullmatch(r"(.*\w)=(.+)", word) for word in options.missing)
        for name in {*by_column, *(found[1] for found in prefixes if found)} - set(raw.names):
            raise NsmError(
                f"There is no column '{name}' (--missing). {suggestion(name, raw.names)}"
            )
        frame = _assemble(raw.names, _type_columns(raw, options, verbatim, is_used), is_used)
    except NsmError as error:
        raise NsmError(f"Cannot read '{path}'. {error}") from error.__cause__
    found = {"value_labels": raw.value_labels, "nsm_notes": raw.notes}
    frame.attrs.update({key: value for key, value in found.items() if value})
    return frame


def _words(values: Iterable[object] | float) -> tuple[str, ...]:
    items = [values] if isinstance(values, str | int | float) else values
    return tuple(clean_name(as_text(item)) for item in items)


def _read_raw(path: Path, options: ReaderOptions, is_text: NameTest) -> RawTable:
    try:
        reader = _choose_reader(path)
        if options.sheet is not None and reader not in (read_xlsx, read_xls, read_r):
            raise NsmError("It is not a workbook, so --sheet does not apply.")
        if reader is read_delimited:
            return reader(path, options, is_text)
    except FileNotFoundError:
        siblings = [item.name for item in path.parent.glob("*")]
        hint = suggestion(path.name, siblings)
        raise NsmError(f"There is no such file. {hint if '?' in hint else ''}".strip()) from None
    except OSError as error:
        raise NsmError(f"{error.strerror or error}.") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the libraries' remarks on styles and classes
            warnings.simplefilter("always", NsmWarning)
            return reader(path, options, is_text)
    except (NsmError, MemoryError):
        raise
    except ImportError as error:
        raise NsmError(f"A library for this format is missing ({error}). Install it.") from error
    except Exception as error:  # each library has its own errors for a damaged file
        raise NsmError(
            f"It is cut short, damaged or protected by a password ({error}). Save it again."
        ) from error


def _choose_reader(path: Path) -> Reader:
    if path.is_dir():
        raise NsmError("It is a folder. Name a file.")
    if path.is_file():  # a pipe can be read only once
        with path.open("rb") as file:
            if reader := _BY_FIRST_BYTES.get(file.read(4)):
                return reader
        return _BY_SUFFIX.get(path.suffix.lower(), read_delimited)
    return read_delimited


def _keep_data_rows(raw: RawTable) -> None:
    if raw.typed_by_hand:
        raw.columns = drop_empty_rows(raw.columns)
    if not raw.columns or not len(raw.columns[0]):
        raise NsmError("It has no rows of data.")
    if raw.typed_by_hand:
        raw.columns = drop_totals_row(raw)


def _type_columns(
    raw: RawTable, options: ReaderOptions, verbatim: set[str], is_used: NameTest
) -> list[pa.Array]:
    texts = {}
    for position, (name, column) in enumerate(zip(raw.names, raw.columns, strict=True)):
        if name in verbatim and not holds_text(column):
            column = pa.chunked_array([[*map(as_text, column.to_pylist())]], pa.string())
        if holds_text(column):
            texts[position] = TextColumn(
                column, options.for_column(name), verbatim=name in verbatim
            )
    marks = raw.decimal_marks.union(*(text.proved_marks() for text in texts.values()))

    typed = []
    for position, (name, column) in enumerate(zip(raw.names, raw.columns, strict=True)):
        text = texts.get(position)
        if position in raw.doubts and is_used(name):
            raise NsmError(raw.doubts[position])
        if raw.undecoded and not (name.isascii() and (text is None or text.is_ascii)):
            if is_used(name):
                raise NsmError(f"{raw.undecoded} It matters for column '{name}'.")
            message = f"{raw.undecoded} The unused column '{name}' may be garbled."
            warnings.warn(message, NsmWarning, stacklevel=3)
        if text is not None:
            try:
                column = text.typed(name, marks, point_is_usual=raw.point_is_usual)
            except UnclearValue as unclear:
                if is_used(name):
                    value = text.values[unclear.position].as_py()
                    place = raw.locate(text.first_row(unclear.position))
                    raise NsmError(f"In column '{name}', '{value}' ({place}) {unclear}") from None
                column = text.text()
        typed.append(standardise(column, options.for_column(name)))
    return typed


def _assemble(names: list[str], columns: list[pa.Array], is_used: NameTest) -> pd.DataFrame:
    kept: dict[str, pa.Array] = {}
    row_names = None
    for number, (name, column) in enumerate(zip(names, columns, strict=True), 1):
        if not name and column.null_count == len(column):
            continue
        if number == 1 and name in _ROW_NAME_HEADINGS and len(names) > 1:
            row_names = pd.Index(column.to_pandas()).rename(None)
            continue
        if name in kept:
            if kept[name].to_pandas().equals(column.to_pandas()):
                continue
            if is_used(name):
                raise NsmError(
                    f"Columns {names.index(name) + 1} and {number} are both named '{name}', and "
                    "their values differ. Rename one."
                )
            name = f"{name} (column {number})"
        kept[name or f"column {number}"] = column
    frame = _frame_on_scratch(kept) if scratch.is_active() else pa.table(kept).to_pandas()
    for name, column in kept.items():
        if column.type == pa.bool_() and column.null_count:
            frame[name] = frame[name].astype("boolean")
    if row_names is not None and not any(
        np.array_equal(row_names, np.arange(len(frame)) + first) for first in (0, 1)
    ):
        frame.index = row_names
    return frame


def _frame_on_scratch(columns: dict[str, pa.Array]) -> pd.DataFrame:
    """Complete numbers stay where they are. pandas copies a column with gaps, to fill in NaN."""
    values = {}
    for name, column in columns.items():
        series = column.to_pandas()
        is_copy = column.null_count and series.dtype.kind == "f"
        values[name] = scratch.spill(series.to_numpy()) if is_copy else series
    return pd.DataFrame(values, copy=False)
