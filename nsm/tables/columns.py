"""Giving one column its type. Text is examined once for each distinct value."""

import unicodedata
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nsm.errors import NsmError, NsmWarning
from nsm.tables.dates import parse_dates
from nsm.tables.numbers import WrittenNumbers
from nsm.tables.options import ReaderOptions
from nsm.tables.raw import UnclearValue
from nsm.tables.words import (
    MISSING_AMONG_NUMBERS,
    PADDING,
    among,
    looks_numeric,
    matches,
    missing_among_labels,
)


def holds_text(column: pa.ChunkedArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def as_text(value: object) -> str:
    """A typed cell as it would be written: 12.0 is "12"."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None or value != value else str(value)


class TextColumn:
    """A column of text, as its trimmed distinct values and each row's position among them."""

    def __init__(self, column: pa.ChunkedArray, options: ReaderOptions, *, verbatim: bool) -> None:
        encoded = column.cast(pa.large_string()).fill_null("").combine_chunks().dictionary_encode()
        self.codes = encoded.indices.to_numpy()
        self.options, self.verbatim = options, verbatim
        self.values = pc.utf8_trim(encoded.dictionary, PADDING)
        self.is_ascii = pc.all(pc.string_is_ascii(encoded.dictionary), min_count=0).as_py()
        self.numbers = None
        if verbatim:
            return
        if not self.is_ascii:
            # macOS stores an accent as a character of its own, which would split a category.
            composed = [unicodedata.normalize("NFC", value) for value in self.values.to_pylist()]
            self.values = pa.array(composed, pa.large_string())
        self.declared_missing = among(self.values, options.missing)
        missing = self.declared_missing | among(self.values, MISSING_AMONG_NUMBERS)
        self.present = _without(self.values, missing)
        self.all_missing = missing.all()
        if not self.all_missing and (missing | looks_numeric(self.values)).all():
            numbers = WrittenNumbers(self.present, options)
            self.numbers = None if numbers.are_codes() else numbers

    def proved_marks(self) -> set[str]:
        """The decimal mark, if this column's numbers allow only one."""
        return self.numbers.marks if self.numbers and len(self.numbers.marks) == 1 else set()

    def first_row(self, position: int) -> int:
        return int(np.argmax(self.codes == position))

    def text(self) -> pa.Array:
        if self.verbatim:
            return _without(self.values, matches(self.values, "^$")).take(self.codes)
        missing = self.declared_missing | missing_among_labels(self.values)
        if missing.all():
            return pa.nulls(len(self.codes), pa.float64())
        return _without(self.values, missing).take(self.codes)

    def typed(self, name: str, file_marks: set[str], *, point_is_usual: bool) -> pa.Array:
        """Numbers, dates, booleans or text. Raises UnclearValue if there is no single reading."""
        if self.verbatim or self.all_missing:
            return self.text()
        if self.numbers:
            return self.numbers.parse(file_marks, point_is_usual=point_is_usual).take(self.codes)
        labels = _without(self.values, self.declared_missing | missing_among_labels(self.values))
        if among(labels.drop_null(), ("true", "false")).all():
            return pc.equal(pc.utf8_lower(labels), "true").take(self.codes)
        dates = parse_dates(self.present, np.bincount(self.codes), self.options.date_order)
        if dates is None:
            return self.text()
        if dates.century_assumed:
            span = pc.min_max(pc.year(dates.values)).as_py()
            warnings.warn(
                f"Column '{name}' has two-digit years, read as {span['min']} to {span['max']}. "
                "If that is wrong, save the file with four-digit years.",
                NsmWarning,
                stacklevel=2,
            )
        return dates.values.take(self.codes)


def read_as_in_a_file(labels: list[str], name: object) -> pa.Array:
    """Distinct texts from a DataFrame, as numbers or dates if they are those, and else as text."""
    text = TextColumn(pa.chunked_array([labels], pa.string()), ReaderOptions(), verbatim=False)
    try:
        return text.typed(str(name), text.proved_marks(), point_is_usual=True)
    except UnclearValue as unclear:
        raise NsmError(
            f"In column '{name}', '{text.values[unclear.position].as_py()}' {unclear} Those are "
            "options of nsm.read_table; in a DataFrame, convert the column with pandas."
        ) from None


def _without(values: pa.Array, missing: np.ndarray) -> pa.Array:
    return pc.if_else(missing, pa.scalar(None, values.type), values)


def missing_codes(options: ReaderOptions) -> list[float]:
    """The numbers that the user declared missing, also as single precision would store them."""
    codes = []
    for word in options.missing:
        try:
            codes.append(float(word.replace(",", ".") if options.decimal == "," else word))
        except ValueError:
            continue
    return codes + [
        float(np.float32(code))
        for code in codes
        if abs(code) < 1e38 and (code % 1 or abs(code) > 2**24)
    ]


def standardise(column: pa.Array, options: ReaderOptions) -> pa.Array:
    """Narrow a typed column to the types that we hand on, and blank its missing codes."""
    kind = column.type
    if pa.types.is_decimal(kind):
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_null(kind):
        column = column.cast(pa.float64())
    elif pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz):
        return column.cast(pa.timestamp("us"), safe=False)
    elif pa.types.is_dictionary(kind) and options.missing:
        declared = pc.is_in(column.cast(pa.string()), pa.array(options.missing))
        return pc.if_else(declared, None, column.cast(kind.value_type)).dictionary_encode()
    codes = missing_codes(options)
    if codes and (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        declared = np.isin(column.to_numpy(zero_copy_only=False), codes)
        return _without(column, declared)
    return column
