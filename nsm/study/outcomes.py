"""Reading a study's outcomes from its table, and refusing one that was matched on."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsm import scratch
from nsm.data.cohort import Cohort
from nsm.data.row_numbers import counting_rows_of, rows_named
from nsm.data.table import is_vector
from nsm.data.values import event_status, missing_mask, outcome_values, shown_value
from nsm.errors import NsmError, counted
from nsm.study.settings import Settings
from nsm.types import Column

_ROWS_TO_COMPARE = 5000
_MIN_ROWS_OFF_MODE = 15


class Outcomes:
    """An ``outcome`` is a column's name, one value for each input row, or None for the study's."""

    def __init__(self, cohort: Cohort, settings: Settings) -> None:
        self._cohort, self._settings = cohort, settings
        self._columns: dict[Column, np.ndarray] = {}

    def name(self, outcome: Any) -> Column:
        if outcome is None and self._settings.outcome is None:
            raise NsmError("Name the outcome, as in effect('y'), or give outcome= to nsm.match.")
        if is_vector(outcome) or not isinstance(outcome, Hashable):
            return "outcome"
        given = self._settings.outcome if outcome is None else outcome
        return self._cohort.source.names([given])[0]

    def values(self, outcome: Any) -> np.ndarray:
        """(n,), with NaN where it is missing."""
        if is_vector(outcome) or not isinstance(outcome, Hashable):
            y = self._read(outcome)
        else:
            if (name := self.name(outcome)) not in self._columns:
                self._columns[name] = scratch.spill(self._read(name))
            y = self._columns[name]
        return np.where(y == 2, 0, y) if self.is_censored(outcome) else y

    def require(self, outcome: Any, needed: np.ndarray) -> None:
        """Refuse an outcome that is missing in any of the ``needed`` rows, (n,)."""
        missing = np.isnan(self.values(outcome))
        named = np.zeros(len(self._cohort.source.frame), bool)
        named[self._cohort.positions] = missing & needed
        if named.any():
            raise NsmError(
                f"Outcome column '{self.name(outcome)}' has "
                f"{counted(missing.sum(), 'missing value')}, and the match needs at least "
                f"{named.sum():,} of them ({rows_named(named)}). Fill those in, or drop rows with "
                "no outcome by --drop-missing (drop_missing=True), which changes the match."
            )

    def event(self, outcome: Any) -> str | None:
        """What counts as the event, in the user's words, if the outcome is one."""
        y = self.values(outcome)
        if not (y == 1).any() or not ((y == 0) | (y == 1) | np.isnan(y)).all():
            return None
        value = self._column(outcome).iloc[self._cohort.positions[np.argmax(y == 1)]]
        return shown_value(value, self._cohort.source.labels(self.name(outcome)))

    def is_censored(self, outcome: Any) -> bool:
        """Whether it is the event that ends the study's follow-up."""
        return self._settings.time is not None and self._is_own(outcome)

    def status(self, outcome: Any) -> np.ndarray:
        """For such an event, (n,): 0 if censored, 1 for the event and 2 for a competing one."""
        return self._read(outcome)

    def _is_own(self, outcome: Any) -> bool:
        s = self._settings
        if s.outcome is None:
            return is_vector(outcome) or self.name(outcome) not in s.negative_controls
        return not is_vector(outcome) and self.name(outcome) == s.outcome

    def _column(self, outcome: Any) -> pd.Series:
        table = self._cohort.source
        if is_vector(outcome) or not isinstance(outcome, Hashable):
            return table.vector(outcome, "outcome")
        return table.column(self.name(outcome), "outcome")

    def _read(self, outcome: Any) -> np.ndarray:
        cohort, settings = self._cohort, self._settings
        name, column = self.name(outcome), self._column(outcome)
        is_column = not is_vector(outcome)
        if is_column and name == settings.treatment:
            raise NsmError(f"Column '{name}' is the treatment. Name another as the outcome.")
        if is_column and (name in (settings.covariates or ()) or name in settings.design_columns):
            raise NsmError(
                f"Column '{name}' was used as a covariate in matching, so the groups were "
                "made alike on it and any effect would be hidden. Match again with "
                f"outcome='{name}' or exclude=['{name}']."
            )
        if is_column and name == settings.time:
            raise NsmError(
                f"Column '{name}' is the follow-up, which censoring cuts short. Use survival()."
            )
        known = np.zeros(len(column), bool)
        known[cohort.positions] = True
        known &= ~missing_mask(column)
        labels = cohort.source.labels(name) if is_column else {}
        y = np.full(len(column), np.nan)
        if known.any():
            with counting_rows_of(np.flatnonzero(known)):
                level = settings.event_level if self._is_own(outcome) else None
                read = event_status if self.is_censored(outcome) else outcome_values
                y[known] = read(column[known], name, level, labels)
        y = y[cohort.positions]
        self._refuse_copies(y)
        return y

    def _refuse_copies(self, y: np.ndarray) -> None:
        """Refuse an outcome that is a covariate in disguise, such as its logarithm."""
        order = np.flatnonzero(~np.isnan(y))
        order = order[:: 1 + len(order) // _ROWS_TO_COMPARE]
        order = order[np.argsort(y[order])]
        steps = np.flatnonzero(np.diff(y[order])) + 1
        if not len(steps):
            return
        # With a handful of rows off the commonest value, a covariate could follow it by chance.
        may_be_chance = len(order) - np.diff([0, *steps, len(order)]).max() < _MIN_ROWS_OFF_MODE
        x, is_sparse = self._cohort.covariates[order], sparse.issparse(self._cohort.covariates)
        ends = x[[0, -1]].toarray() if is_sparse else x[[0, -1]]
        x = x.tocsc() if is_sparse else x
        for j in np.flatnonzero(ends[0] != ends[1]):
            column = x[:, [j]].toarray()[:, 0] if is_sparse else x[:, j]
            rising = column * np.sign(ends[1, j] - ends[0, j])
            follows = np.maximum.accumulate(rising)[steps - 1] < np.minimum.reduceat(rising, steps)
            if follows.all() and (not may_be_chance or np.array_equal(column, y[order])):
                raise NsmError(
                    f"The outcome equals the covariate '{self._cohort.column_names()[j]}', or is "
                    "computed from it alone, so matching would hide any effect. Exclude that "
                    "covariate and match again."
                )
