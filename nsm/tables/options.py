"""The options that settle how a file is read. This module imports no pandas."""

import argparse
from dataclasses import dataclass, fields, replace
from typing import Any

from nsm.errors import NsmError, check_choice

DATE_ORDERS = ("dmy", "mdy", "ymd")
_CHARACTER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(kw_only=True)
class ReaderOptions:
    """Checked options. None means "work it out from the file"."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    date_order: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    missing: tuple[str, ...] = ()

    def for_column(self, name: str) -> "ReaderOptions":
        """A missing value written as ``COLUMN=VALUE`` applies to that column alone."""
        own = [w.removeprefix(f"{name}=") for w in self.missing if w.startswith(f"{name}=")]
        return replace(self, missing=(*self.missing, *own)) if own else self

    def __post_init__(self) -> None:
        self.delimiter = _character("--delimiter", self.delimiter)
        self.decimal = _character("--decimal", self.decimal)
        self.thousands = _character("--thousands", self.thousands)
        if self.delimiter is not None and not self.delimiter.isascii():
            raise NsmError(f"--delimiter must be an ASCII character, not '{self.delimiter}'.")
        if self.decimal is not None:
            check_choice("--decimal", self.decimal, (".", ","))
        if self.thousands is not None:
            check_choice("--thousands", self.thousands, (",", ".", " ", "'"))
            if self.thousands == self.decimal:
                raise NsmError(f"--decimal and --thousands cannot both be '{self.decimal}'.")
            self.decimal = self.decimal or {",": ".", ".": ","}.get(self.thousands)
        if self.date_order is not None:
            check_choice("--date-order", self.date_order, DATE_ORDERS)
        row = self.header_row
        if row is not None and (not isinstance(row, int) or row < 1):
            raise NsmError(f"--header-row is a line number counted from 1, not {row!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise NsmError(
                    f"Unknown --encoding '{self.encoding}'. Common ones are utf-8, utf-16, "
                    "cp1252, cp1251, gbk, cp932 and cp949."
                ) from None


def _character(flag: str, value: str | None) -> str | None:
    if value is None:
        return None
    value = _CHARACTER_NAMES.get(value, value)
    if not isinstance(value, str) or len(value) != 1 or value in '"\r\n':
        raise NsmError(f"{flag} takes one character, 'tab' or 'space', not {value!r}.")
    return value


def add_reader_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `reader_options` turns into arguments of `read_table`."""
    group = parser.add_argument_group("reading the file (needed only when a message asks)")
    add = group.add_argument
    add("--encoding", metavar="NAME", help="such as cp1252, if the guess was wrong")
    add("--delimiter", metavar="CHAR", help="what separates fields: a character, tab or space")
    add("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    add("--thousands", metavar="CHAR", help="the thousands separator")
    add("--date-order", choices=DATE_ORDERS, help="how to read a date such as 01/02/2024")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by number from 1")
    add("--header-row", type=int, metavar="N", help="the line of the column names, from 1")
    add(
        "--missing",
        nargs="+",
        action="extend",
        metavar="VALUE",
        help="further values that mean missing, such as unknown or -99; COL=VALUE for one column",
    )


def reader_options(namespace: argparse.Namespace) -> dict[str, Any]:
    """The reader's flags that were given, as keyword arguments of `read_table`."""
    given = {field.name: getattr(namespace, field.name) for field in fields(ReaderOptions)}
    return {name: value for name, value in given.items() if value is not None}
