"""CSV and its relatives. pyarrow reads regular files; the csv module, any that it cannot."""

import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from nsm.errors import NsmError, counted
from nsm.progress import progress
from nsm.tables.decoding import read_utf8
from nsm.tables.layout import (
    Record,
    find_delimiter,
    find_header,
    records,
    sample_records,
    usual_width,
)
from nsm.tables.numbers import shows_decimal_mark
from nsm.tables.options import ReaderOptions
from nsm.tables.raw import RawTable, check_size
from nsm.tables.words import MISSING_AMONG_NUMBERS, clean_name

_CELLS_PER_BATCH = 1_000_000


def read_delimited(path: Path, options: ReaderOptions, is_text: Callable[[str], bool]) -> RawTable:
    data, note, undecoded = read_utf8(path, options.encoding)
    delimiter = options.delimiter or find_delimiter(data, options.header_row)
    sample = sample_records(data, delimiter, options.header_row)
    if sample and sample[0].cells[0].startswith("sep="):
        del sample[0]
    header, *body = sample[find_header(sample, options.header_row, "line") :]
    start = _end_of_line(data, header.last_line)
    names = _names(header, body, quoted=data[start : start + 1] == b'"')
    check_size(0, len(names))
    if len(names) == 1 and options.delimiter is None and names[0].count(" ") > 1:
        raise NsmError(
            f"Line {header.line} has no comma, semicolon or tab. Say what separates the fields, "
            "as in --delimiter space."
        )

    def rows(strict: bool = False) -> Iterator[Record]:
        return (row for row in records(data, delimiter, strict=strict) if row.line > header.line)

    mark, decimals = _decimal_columns(names, body, options, is_text)
    columns = None
    # pyarrow takes a quote that follows a space as text.
    if not re.search(re.escape(delimiter).encode() + rb' +"', data[: 1 << 20]):
        columns = _parse_quickly(data, start, delimiter, len(names), decimals, mark)
        if columns is None and decimals:
            columns = _parse_quickly(data, start, delimiter, len(names), [], mark)
    if columns is None:
        columns = _parse_carefully(rows(strict=True), len(names), data.count(b"\n"))
    return RawTable(
        names,
        columns,
        locate=lambda row: f"line {next(itertools.islice(rows(), row, None)).line:,}",
        point_is_usual=delimiter == ",",
        decimal_marks={mark} if any(c.type == pa.float64() for c in columns) else set(),
        undecoded=undecoded,
        notes=[note] if note else [],
        typed_by_hand=True,
    )


def _end_of_line(data: bytes, line: int) -> int:
    ending = next(itertools.islice(re.finditer(rb"\r\n?|\n", data), line - 1, None), None)
    return ending.end() if ending else len(data)


def _names(header: Record, body: list[Record], *, quoted: bool) -> list[str]:
    """The header's cells, with a blank for each column that it leaves out on purpose."""
    names = [clean_name(cell) for cell in header.cells]
    width = usual_width(body)[0] if body else len(names)
    if not any(names[width:]):
        names = names[:width]
    if width > len(names) and not any("".join(row.cells[len(names) :]).strip() for row in body):
        return names + [""] * (width - len(names))
    # R's write.table quotes its row names and gives them no heading.
    if width == len(names) + 1 and quoted and len({row.cells[0] for row in body}) == len(body):
        return ["", *names]
    return names


def _decimal_columns(
    names: list[str], body: list[Record], options: ReaderOptions, is_text: Callable[[str], bool]
) -> tuple[str, list[int]]:
    """A decimal mark, and the columns whose first rows prove that they use it."""
    regular = [row.cells for row in body if len(row.cells) == len(names)]
    for mark in options.decimal or ".,":
        positions = [
            position
            for position, cells in enumerate(zip(*regular, strict=True))
            if not is_text(names[position]) and shows_decimal_mark(cells, mark)
        ]
        if positions:
            return mark, positions
    return ".", []


def _parse_quickly(
    data: bytes, start: int, delimiter: str, width: int, decimals: list[int], mark: str
) -> list[pa.ChunkedArray] | None:
    """The columns, or None if the file is irregular."""
    types = dict.fromkeys(map(str, range(width)), pa.string())
    types.update(dict.fromkeys(map(str, decimals), pa.float64()))
    has_quotes = data.find(b'"', start) >= 0
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(start)),
            arrow_csv.ReadOptions(column_names=list(types), block_size=max(1 << 22, width << 13)),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
            arrow_csv.ConvertOptions(
                column_types=types,
                null_values=["NA", "N/A", "NULL", "#N/A", *MISSING_AMONG_NUMBERS],
                decimal_point=mark,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if has_quotes:
        # pyarrow lets an unclosed quote swallow the following rows, or the end of the file.
        last_line = data[max(data.rfind(b"\n"), start) :]
        texts = (column for column in table.columns if column.type == pa.string())
        if last_line.count(b'"') % 2 or any(_has_line_break(column) for column in texts):
            return None
    return table.columns


def _has_line_break(column: pa.ChunkedArray) -> bool:
    buffers = (chunk.buffers()[2] for chunk in column.chunks)
    texts = (buffer.to_pybytes() for buffer in buffers if buffer is not None)
    return any(b"\n" in text or b"\r" in text for text in texts)


def _parse_carefully(rows: Iterator[Record], width: int, n_lines: int) -> list[pa.ChunkedArray]:
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    with progress("Reading", n_lines) as advance:
        while batch := list(itertools.islice(rows, max(1, _CELLS_PER_BATCH // width))):
            for row in batch:
                if len(row.cells) < width or "".join(row.cells[width:]).strip():
                    last = row is batch[-1] and next(rows, None) is None
                    raise NsmError(_ragged_message(row, width, last=last))
            cells = pa.array([row.cells for row in batch], pa.list_(pa.string()))
            for position, column in enumerate(chunks):
                column.append(pc.list_element(cells, position))
            advance(len(batch))
    return [pa.chunked_array(column, pa.string()) for column in chunks]


def _ragged_message(row: Record, width: int, *, last: bool) -> str:
    if len(row.cells) > width:
        advice = "Quote any value that holds the delimiter, or check --delimiter and --header-row."
    elif last:
        advice = "The file seems to be cut short. If that line is only a note, delete it."
    else:
        advice = "Mend or delete that line, or check --delimiter and --header-row."
    found = counted(len(row.cells), "field")
    return f"Line {row.line:,} has {found}, but the header has {width:,}. {advice}"
