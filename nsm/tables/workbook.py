"""Excel workbooks."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from nsm.errors import NsmError, listing, suggestion
from nsm.tables.columns import as_text
from nsm.tables.layout import SAMPLE_ROWS, Record, find_header
from nsm.tables.options import ReaderOptions
from nsm.tables.raw import RawTable, check_bytes, check_size
from nsm.tables.words import PADDING, clean_name

Rows = list[tuple[int, list[Any]]]  # the number and the cells of each row that is not empty


def read_xlsx(path: Path, options: ReaderOptions, is_text: Callable[[str], bool]) -> RawTable:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise NsmError("It is an archive but not an .xlsx workbook. Unpack it or save as CSV.")
        check_bytes(sum(member.file_size for member in archive.infolist()))
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        in_use = [
            name
            for name, sheet in sheets.items()
            if sheet.sheet_state == "visible" and _holds_table(_xlsx_rows(sheet))
        ]
        sheet = sheets[_choose_sheet(list(sheets), in_use, options.sheet)]
        return _tabulate(_xlsx_rows(sheet), options, is_text)


def read_xls(path: Path, options: ReaderOptions, is_text: Callable[[str], bool]) -> RawTable:
    quiet = {"logfile": io.StringIO()}
    sheets = pd.read_excel(
        path, None, header=None, dtype=object, na_filter=False, engine="xlrd", engine_kwargs=quiet
    )
    in_use = [name for name, sheet in sheets.items() if _holds_table(sheet.to_numpy())]
    sheet = sheets[_choose_sheet(list(sheets), in_use, options.sheet)]
    return _tabulate(iter(sheet.to_numpy().tolist()), options, is_text)


def _choose_sheet(names: list[str], in_use: list[str], wanted: str | int | None) -> str:
    if wanted is None:
        if len(in_use) > 1:
            raise NsmError(f"It has several sheets: {listing(in_use)}. Choose one with --sheet.")
        return (in_use or names)[0]
    if wanted in names:
        return str(wanted)
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise NsmError(f"It has no sheet '{wanted}' (--sheet). {suggestion(wanted, names)}")


def _xlsx_rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs record a size that would cut the table short
    return ([_shown_value(cell) for cell in row] for row in sheet.iter_rows())


def _shown_value(cell: Any) -> Any:
    # An id such as 00042 is stored as 42, with the format 00000.
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _has_content(cells: list[Any]) -> bool:
    return any(as_text(cell).strip(PADDING) for cell in cells)


def _holds_table(rows: Iterable[list[Any]]) -> bool:
    """Whether any row has two cells; a sheet of notes has one column."""
    return any(sum(_has_content([cell]) for cell in row) > 1 for row in rows)


def _tabulate(
    cells: Iterator[list[Any]], options: ReaderOptions, is_text: Callable[[str], bool]
) -> RawTable:
    rows: Rows = [
        (number, row)
        for number, row in enumerate(cells, 1)
        if number >= (options.header_row or 1) and _has_content(row)
    ]
    sample = [Record(number, number, [*map(as_text, row)]) for number, row in rows[:SAMPLE_ROWS]]
    position = find_header(sample, options.header_row, "row")
    width = max(len(row) for _, row in rows[position:])
    check_size(len(rows), width)
    header, body = sample[position].cells, rows[position + 1 :]
    names = [clean_name(cell) for cell in header] + [""] * (width - len(header))
    columns = [
        _column([row[i] if i < len(row) else None for _, row in body], options, is_text(name))
        for i, name in enumerate(names)
    ]
    return RawTable(names, columns, locate=lambda row: f"row {body[row][0]:,}", typed_by_hand=True)


def _column(cells: list[Any], options: ReaderOptions, verbatim: bool) -> pa.ChunkedArray:
    kinds = set(map(type, cells)) - {type(None)}
    if not verbatim and float in kinds and kinds <= {int, float}:
        return pa.chunked_array([pa.array([c if c is None else float(c) for c in cells])])
    if not verbatim and kinds == {datetime.datetime}:
        return pa.chunked_array([pa.array(cells, pa.timestamp("us"))])
    mark = options.decimal or "."
    text = [_written(c, mark) if type(c) is float and not verbatim else as_text(c) for c in cells]
    return pa.chunked_array([text], pa.string())


def _written(number: float, mark: str) -> str:
    """A stored number, to be parsed again with typed-in ones. 1.2340 cannot mean 1234."""
    return re.sub(r"(\.\d{3})$", r"\g<1>0", as_text(number)).replace(".", mark)
