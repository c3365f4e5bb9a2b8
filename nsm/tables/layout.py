"""Finding the delimiter and the header among the first rows of a file or sheet."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from nsm.errors import NsmError, listing
from nsm.tables.words import MISSING_AMONG_NUMBERS, PADDING

SAMPLE_ROWS = 200
_SAMPLE_CELLS = 200_000
_LONGEST_FIELD = 1 << 24
_FRACTION = re.compile(r"[+-]?\d*[.,]\d+")


class Record(NamedTuple):
    """A row that is not empty, and the first and last line that it lies on, counted from 1."""

    line: int
    last_line: int
    cells: list[str]


def records(data: bytes, delimiter: str, *, strict: bool = False) -> Iterator[Record]:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_FIELD))
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if any(cell.strip(PADDING) for cell in cells):
                yield Record(line, reader.line_num, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise NsmError(
            f"Line {line:,} opens a quote that is not closed properly ({error}). The file may be "
            'cut short. Inside a quoted field, a quote is written twice: "".'
        ) from None


def sample_records(data: bytes, delimiter: str, header_row: int | None) -> list[Record]:
    """The first rows, from the header on if its line is known."""
    sample: list[Record] = []
    rows = (row for row in records(data, delimiter) if row.line >= (header_row or 1))
    for row in itertools.islice(rows, SAMPLE_ROWS):
        sample.append(row)
        if len(sample) > 30 and len(sample) * len(row.cells) > _SAMPLE_CELLS:
            break
    return sample


def usual_width(sample: list[Record]) -> tuple[int, int]:
    """The commonest number of fields, and how many rows have it. Lone titles do not count."""
    widths = Counter(len(row.cells) for row in sample if len(row.cells) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def find_delimiter(data: bytes, header_row: int | None) -> str:
    """The delimiter under which the most rows have the same number of fields."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[\r\n]', data):
        return declared[1].decode()
    head = data[: 1 << 22]
    agreement, failure = {}, None
    for delimiter in "\t;,|":
        if delimiter.encode() in head:
            try:
                agreement[delimiter] = _agreement(sample_records(data, delimiter, header_row))
            except NsmError as error:
                failure = error
    most = max(agreement.values(), default=(0, False))
    if not most[0]:
        if failure:
            raise failure
        return ","
    best = [delimiter for delimiter, rows in agreement.items() if rows == most]
    if len(best) > 1 and "\t" not in best:
        raise NsmError(
            f"Its rows split evenly at each of {listing(best)}. Say which separates the fields, "
            f"as in --delimiter '{best[0]}'."
        )
    return best[0]


def _agreement(sample: list[Record]) -> tuple[int, bool]:
    """How many rows have the usual width, and whether they run unbroken to the sample's end."""
    width, count = usual_width(sample)
    return count, all(len(row.cells) == width for row in sample[len(sample) - count :])


def find_header(sample: list[Record], header_row: int | None, unit: str) -> int:
    """The header's position in the sample: the first row that spans most of the table.

    ``unit`` is the word for a place in the file, "line" or "row".
    """
    if header_row is not None:
        if not sample or sample[0].line != header_row:
            raise NsmError(f"--header-row is {header_row}, but that {unit} is empty or absent.")
        return 0
    if not sample:
        raise NsmError("It is empty.")
    filled = [{i for i, cell in enumerate(row.cells) if cell.strip(PADDING)} for row in sample]
    in_use = set().union(*filled[len(filled) // 2 :])
    spans = [len(cells | {0}) for cells in filled]  # row names have no heading
    needed = min(len(in_use) // 2 + 1, max(spans))
    position = next(i for i, span in enumerate(spans) if span >= needed)
    # Export details and group names fill fewer cells than the row of words that follows them.
    for later in range(position + 1, min(position + 10, len(sample) - 1)):
        if spans[position] >= len(in_use) or _has_numbers(sample[later]):
            break
        if spans[later] >= len(in_use) and _has_numbers(sample[later + 1]):
            raise NsmError(
                f"The column names could be on {unit} {sample[position].line} or on {unit} "
                f"{sample[later].line}. Say which, as in --header-row {sample[later].line}."
            )
    header = sample[position]
    fractions = [cell for cell in header.cells if _FRACTION.fullmatch(cell.strip())]
    if fractions and 2 * _count_numbers(header) >= len(filled[position]):
        raise NsmError(
            f"{unit.capitalize()} {header.line} should hold the column names, but it has numbers "
            f"such as '{fractions[0]}'. Add a row of names, or give its place with --header-row."
        )
    _refuse_second_header(sample[position + 1 :], unit)
    return position


def _refuse_second_header(body: list[Record], unit: str) -> None:
    """Refuse a first row that has no numbers but puts words above columns of them."""
    if len(body) < 3 or _has_numbers(body[0]):
        return
    words = [
        first
        for first, *rest in zip(*(row.cells for row in body), strict=False)
        if first.strip().lower() not in MISSING_AMONG_NUMBERS and all(map(_is_number, rest))
    ]
    if len(words) > 1:
        raise NsmError(
            f"{unit.capitalize()} {body[0].line} has {listing(words, 3)} above columns of numbers. "
            f"If these are units, delete the {unit}. If they are the column names, pass "
            f"--header-row {body[0].line}."
        )


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[\d.,]*\d", cell.strip()))


def _count_numbers(row: Record) -> int:
    return sum(map(_is_number, row.cells))


def _has_numbers(row: Record) -> bool:
    return _count_numbers(row) > 0
