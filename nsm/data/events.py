"""A long table of dated codes, and the window in which they count."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsm.data.column_codes import as_labels, as_numbers
from nsm.data.frames import as_pandas
from nsm.data.roles import check_columns
from nsm.data.values import is_text, plain_label
from nsm.errors import NsmError, counted, listing
from nsm.types import Column, Json


class Window(NamedTuple):
    """The events that count, as a unit's position and a code's text, and notes on the others."""

    unit: np.ndarray
    code: np.ndarray
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Codes:
    """Code histories as covariates, from a table with a row for each event.

    An event counts if its day is before the unit's index date, and at most ``days`` before.

    Attributes:
        events: The long table. It is never changed.
        id: Its column that names the unit. The study's table has it too, or else its own ``id``.
        code: Its column of codes.
        date: Its column of dates, or of day numbers. Without it, every event counts.
        before: The column of index dates: in the study's table or, failing that, in ``events``.
        days: The window's length. By default it has no start.

    Examples:
        >>> import nsm, pandas as pd
        >>> df = pd.DataFrame({"person": [1, 2, 3], "t": [1, 0, 0], "start": [100, 100, 100]})
        >>> events = pd.DataFrame({"person": [1, 2, 3], "icd": "I10", "day": [90, 150, 80]})
        >>> history = nsm.Codes(events, id="person", code="icd", date="day", before="start")
        >>> m = nsm.match(df, "t", id="person", codes=history, score="euclidean")
        >>> m.pairs["match"].tolist()  # person 2's code came after the start
        [3]
    """

    events: pd.DataFrame
    _: KW_ONLY
    id: Column
    code: Column
    date: Column = None
    before: Column = None
    days: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "events", as_pandas(self.events))
        if not isinstance(self.events, pd.DataFrame):
            raise NsmError("Codes takes a DataFrame of events. Read a file with nsm.read_table.")
        if (self.date is None) != (self.before is None) or (self.days and self.date is None):
            raise NsmError(
                "Give the codes both 'date' and 'before', the index date, so that events after "
                "treatment are left out."
            )
        if self.days is not None and not (isinstance(self.days, Real) and 0 < self.days < math.inf):
            raise NsmError(f"The codes' 'days' must be a number above 0, not {self.days!r}.")
        named = [name for name in (self.id, self.code, self.date) if name is not None]
        check_columns(named, list(self.events.columns), "in the table of events")

    def options(self) -> Json:
        return {name: getattr(self, name) for name in ("id", "code", "date", "before", "days")}

    def window(self, units: pd.DataFrame, ids: pd.Series) -> Window:
        """For the rows of the study's table ``units``, which have these ``ids``."""
        unit = _positions(self.events[self.id], ids)
        if (unit < 0).all():
            raise NsmError(
                f"No event's '{self.id}' is among the table's ids: the events have "
                f"{listing(self.events[self.id].drop_duplicates()[:3])}, and the table "
                f"{listing(ids[:3])}. Check the columns."
            )
        codes, labels = as_labels(self.events[self.code])
        if not is_text(self.events[self.code]):
            labels = labels.map(plain_label)
        reasons = {"of units that are not in the study": unit < 0, "with no code": codes < 0}
        if self.date is not None:
            gap = self._days_before_index(units, unit, (unit >= 0) & (codes >= 0))
            reasons["on or after the index date"] = gap <= 0
            reasons[f"more than {self.days} days before it"] = gap > (self.days or math.inf)
        counts, left_out = np.ones(len(unit), bool), []
        for reason, applies in reasons.items():
            if number := int((applies & counts).sum()):
                left_out.append(f"{number:,} {reason}")
            counts &= ~applies
        note = f"Of {counted(len(unit), 'event')} with '{self.code}', {counts.sum():,} count."
        note += f" Left out were {', '.join(left_out)}." * bool(left_out)
        return Window(unit[counts], labels.to_numpy()[codes[counts]], [note])

    def _days_before_index(
        self, units: pd.DataFrame, unit: np.ndarray, used: np.ndarray
    ) -> np.ndarray:
        in_table = self.before in units.columns
        if not in_table:
            check_columns([self.before], [*units.columns, *self.events.columns], "the index date")
        day, is_date = _whole_days(self.events[self.date])
        index, index_is_date = _whole_days((units if in_table else self.events)[self.before])
        if is_date != index_is_date:
            raise NsmError(
                f"One of '{self.date}' and '{self.before}' holds dates and the other numbers. Make "
                "them the same."
            )
        index = index[unit] if in_table else index
        for name, values in ((self.date, day), (self.before, index)):
            if (missing := np.flatnonzero(np.isnan(values) & used)).size:
                raise NsmError(
                    f"Column '{name}' is missing for {counted(missing.size, 'event')}, the first "
                    f"in row {missing[0] + 1:,} of the events, so they cannot be placed before "
                    "treatment. Fill it in, or drop them."
                )
        if not in_table and (pd.Series(index[used]).groupby(unit[used]).nunique() > 1).any():
            raise NsmError(
                f"Column '{self.before}' differs within a unit. Give each one index date."
            )
        return index - day


def _whole_days(values: pd.Series) -> tuple[np.ndarray, bool]:
    """Calendar days, and whether the column held dates and not numbers."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    days = as_numbers(
        values.astype(object) if isinstance(values.dtype, pd.CategoricalDtype) else values
    )
    if days is None:
        raise NsmError(
            f"Column '{values.name}' must hold dates or day numbers, but has "
            f"{listing(values.dropna().unique()[:2])}. Convert it with pandas.to_datetime."
        )
    is_date = values.dtype.kind == "M" or (
        is_text(values) and pd.to_numeric(values, errors="coerce").isna().all()
    )
    if not is_date and np.nanmedian(days) > 1e6:
        raise NsmError(
            f"Column '{values.name}' has numbers too large to be days, perhaps dates such as "
            "20240131. Convert it with pandas.to_datetime."
        )
    return np.floor(days), bool(is_date)


def _positions(wanted: pd.Series, ids: pd.Series) -> np.ndarray:
    """Each wanted id's position, or -1. An id read as 7 in one table is '007' in the other."""
    spell = str if is_text(wanted) and is_text(ids) else plain_label
    (codes, labels), (own_codes, own_labels) = as_labels(wanted), as_labels(ids)
    known = pd.Index(np.append(own_labels.map(spell), "")[own_codes])
    if not known.is_unique or (own_codes < 0).any():
        raise NsmError(f"Column '{ids.name}' must give each row its own id, to find its codes.")
    return np.append(known.get_indexer(labels.map(spell)), -1)[codes]
