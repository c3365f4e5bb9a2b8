"""Dates, with or without a time, whose order of day and month is proved or given."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from nsm.tables.options import DATE_ORDERS
from nsm.tables.raw import UnclearValue
from nsm.tables.words import matches

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_NAME = f"(?:{'|'.join(_MONTH_NUMBERS)})"
_DAYS = (
    r"(\d{4}|\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d?)",
    rf"(\d{{4}}|\d\d?)[-/. ]*({_NAME})[-/., ]*(\d{{4}}|\d\d)",
    rf"({_NAME})[-. ]+(\d\d?)[-, ]+(\d{{4}}|\d\d)",
)
_TIME = r"(?:[T ,:]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|[+-]\d\d(?::?\d\d)?)?)?"
_DATE = f"(?i)^(?:{'|'.join(_DAYS)}){_TIME}$"
_MOSTLY = 0.8


class Dates(NamedTuple):
    values: pa.Array
    century_assumed: bool = False


def parse_dates(values: pa.Array, counts: np.ndarray, order: str | None) -> Dates | None:
    """Parse distinct values, which occur ``counts`` times; None if they are not dates.

    Times with an offset become UTC.
    """
    present = values.is_valid().to_numpy(zero_copy_only=False)
    enough = _MOSTLY * counts[present].sum()
    shaped = matches(values, _DATE)
    if counts[shaped].sum() < enough:
        return None
    try:
        return Dates(values.cast(pa.timestamp("us")))
    except pa.ArrowInvalid:
        pass  # not plain ISO 8601
    found = [re.match(_DATE, value or "") for value in values.to_pylist()]
    readings = {
        candidate: pd.to_datetime(
            [match and _as_iso(match, candidate) for match in found],
            format="ISO8601",
            errors="coerce",
            utc=True,
        ).tz_localize(None)
        for candidate in ([order] if order else DATE_ORDERS)
    }
    failures = {key: present & reading.isna() for key, reading in readings.items()}
    best = min(failures, key=lambda key: counts[failures[key]].sum())
    short_years = any(match and not re.search(r"\d{4}", "-".join(_day(match))) for match in found)
    if failures[best].any():
        if short_years and not order and counts[present & ~failures[best]].sum() < enough:
            return None  # codes such as 10-20-30
        raise UnclearValue(
            int(failures[best].argmax()),
            "is not a date like the others. Correct it, check --date-order or, if it means "
            "missing, name it with --missing.",
        )
    for other, reading in readings.items():
        differs = present & (reading != readings[best])
        if not failures[other].any() and differs.any():
            position = int(differs.argmax())
            raise UnclearValue(
                position,
                f"could be {readings[best][position]:%d %B %Y} or {reading[position]:%d %B %Y}. "
                f"Pass --date-order {best} or --date-order {other}.",
            )
    return Dates(pa.array(readings[best].as_unit("us"), from_pandas=True), short_years)


def _day(match: re.Match[str]) -> list[str]:
    return [part for part in match.groups()[:9] if part]


def _as_iso(match: re.Match[str], order: str) -> str | None:
    parts = _day(match)
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha() and (order == "mdy" or len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) == 2:
        this_year = datetime.date.today().year
        year = str(this_year - (this_year - int(year)) % 100)
    if len(year) != 4:
        return None
    hours, minutes, seconds, half, zone = match.groups()[9:]
    hour = int(hours or 0)
    if half:
        hour = hour % 12 + 12 * (half.lower() == "pm")
    offset = zone if zone and zone[0] in "+-" else ""
    date = f"{year}-{_MONTH_NUMBERS.get(month.lower(), month):0>2}-{day:0>2}"
    return f"{date}T{hour:02}:{minutes or '00'}:{seconds or '00'}{offset}"
