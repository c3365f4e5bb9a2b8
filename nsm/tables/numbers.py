"""Numbers written with either decimal mark, thousands separators, currency or per cent."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nsm.tables.options import ReaderOptions
from nsm.tables.raw import UnclearValue
from nsm.tables.words import MISSING_AMONG_NUMBERS, matches

_OTHER_MARK = {".": ",", ",": "."}
_COULD_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {mark: re.compile(rf"[+-]?\d+([{mark}]\d+)?([eE][+-]?\d+)?") for mark in ".,"}
_LARGEST_EXACT_INTEGER = 2**53


def shows_decimal_mark(cells: Sequence[str], mark: str) -> bool:
    """Whether these are plain numbers, of which one can only have ``mark`` as its decimal mark."""
    if not any(mark in cell and not _COULD_BE_GROUPED.fullmatch(cell) for cell in cells):
        return False
    values = [cell for cell in cells if cell.lower() not in MISSING_AMONG_NUMBERS]
    return any(mark in cell for cell in values) and all(map(_PLAIN[mark].fullmatch, values))


def _pattern(mark: str, thousands: str | None) -> str:
    separator = f"[{thousands}]" if thousands else f"[{_OTHER_MARK[mark]}' ]"
    # The second form of grouping is the Indian one: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+|[1-9]\d?({separator}\d\d)+{separator}\d{{3}}"
    digits = rf"(\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+"
    return rf"(?i)^[+-]?(({digits})(e[+-]?\d+)?|inf|infinity)$"


class WrittenNumbers:
    """The distinct values of a column that all look like numbers; nulls are missing."""

    def __init__(self, values: pa.Array, options: ReaderOptions) -> None:
        self.options = options
        self.present = values.is_valid().to_numpy(zero_copy_only=False)
        self.units = {}
        if matches(values, r"[^\d.,eE+-]").any():
            for unit in "%$€£¥":
                if (found := matches(values, re.escape(unit))).any():
                    self.units[unit] = found
            for old, new in (
                (r"[\x{a0}\x{202f}]", " "),
                (r"\x{2019}", "'"),
                (r"\x{2212}", "-"),
                (" ?[%$€£¥] ?", ""),
            ):
                values = pc.replace_substring_regex(values, old, new)
        self.values = values
        self.misfits = {
            mark: self.present & ~matches(values, _pattern(mark, options.thousands))
            for mark in ".,"
        }
        self.marks = {mark for mark, misfit in self.misfits.items() if not misfit.any()}

    def are_codes(self) -> bool:
        """Whether they only look like numbers: 007, 1.2.3, or too many digits for a float."""
        if (self.misfits["."] & self.misfits[","]).sum() > 0.1 * self.present.sum():
            return True
        if not matches(self.values, r"^\d+$")[self.present].all():
            return False
        if matches(self.values, r"^0\d|^\d{19}").any():
            return True
        return pc.max(self.values.cast(pa.int64())).as_py() > _LARGEST_EXACT_INTEGER

    def parse(self, file_marks: set[str], *, point_is_usual: bool) -> pa.Array:
        """The numbers. ``file_marks`` are the decimal marks that the file's columns prove."""
        self._check_units()
        mark = self._decimal_mark(file_marks, point_is_usual)
        text = pc.replace_substring_regex(self.values, rf"[{_OTHER_MARK[mark]}' ]|^\+", "")
        text = pc.replace_substring(text, mark, ".")
        if "%" in self.units:
            return pc.divide(text.cast(pa.float64()), 100)
        whole = matches(text, r"^-?\d{1,18}$")[self.present].all()
        return text.cast(pa.int64() if whole else pa.float64())

    def _check_units(self) -> None:
        for unit, found in self.units.items():
            lacking = self.present & ~found
            if lacking.any() and (unit == "%" or len(self.units) > 1):
                raise UnclearValue(
                    int(lacking.argmax()),
                    f"lacks the '{unit}' that other values have. Write them all in one unit.",
                )

    def _decimal_mark(self, file_marks: set[str], point_is_usual: bool) -> str:
        if (chosen := self.options.decimal) or not self.marks:
            mark = chosen or min(".,", key=lambda mark: self.misfits[mark].sum())
            if mark not in self.marks:
                raise UnclearValue(
                    int(self.misfits[mark].argmax()),
                    f"is not a number with '{mark}' as its decimal mark. Write the whole column "
                    "one way, and check --decimal and --thousands.",
                )
            return mark
        has_point, has_comma = (matches(self.values, f"[{mark}]") for mark in ".,")
        if len(self.marks) == 1:
            (mark,) = self.marks
            if mark == "," and point_is_usual and "." in file_marks:
                raise UnclearValue(
                    int(self.misfits["."].argmax()),
                    "has a decimal comma, but other columns have a decimal point. Write them all "
                    "one way (see --decimal); if these are lists of codes, join them with '+'.",
                )
            return mark
        if not has_comma.any() and (
            not has_point.any() or (point_is_usual and file_marks != {","})
        ):
            return "."
        if len(file_marks) == 1 and not (point_is_usual and has_point.any()):
            return next(iter(file_marks))
        position = int(np.argmax(has_point | has_comma))
        mark = "." if has_point[position] else ","
        raise UnclearValue(
            position,
            f"could have a decimal mark or a thousands separator. Pass --decimal '{mark}' or "
            f"--thousands '{mark}'.",
        )
