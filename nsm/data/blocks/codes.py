"""Code histories as a 0/1 column for each code."""

import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from nsm.data.blocks.base import MIN_UNITS_TO_NAME, Block, Convert, Terms
from nsm.data.events import Codes, Window
from nsm.data.roles import Roles
from nsm.data.row_numbers import rows_named
from nsm.data.table import Table
from nsm.errors import NsmError, NsmWarning, counted
from nsm.types import Column, Json, Matrix

_MIN_UNITS = 2  # a code that one unit has can be balanced by nobody


@dataclass(frozen=True)
class CodeHistory(Block):
    """The number of distinct codes, whether there are none, and whether a unit has each.

    ``codes`` are by falling frequency, and only the first ``n_named`` may be shown.
    """

    kind = "codes"
    noun = "code"
    is_recomputed = False
    options: Json
    study_id: Column
    codes: list[str]
    n_named: int
    remarks: list[str]

    @classmethod
    def fit_all(cls, table: Table, roles: Roles, rows: np.ndarray) -> Iterator[tuple[Self, Matrix]]:
        for source in table.codes:
            id_column = source.id if source.id in table.frame.columns else roles.id
            window = _window(source, table, id_column, rows)
            pairs = pd.DataFrame({"unit": window.unit, "code": window.code}).drop_duplicates()
            units = (
                pairs["code"]
                .value_counts()
                .sort_index()
                .sort_values(ascending=False, kind="stable")
            )
            if not len(units):
                raise NsmError(f"{window.notes[0]} Check the dates and the window.")
            without = np.bincount(window.unit, minlength=len(rows)) == 0
            said = (
                f"{without.sum():,} of {counted(len(rows), 'unit')} have no '{source.code}' codes "
                f"in the window ({rows_named(without)})."
            )
            if without.mean() > 0.5:
                warnings.warn(f"{said} Check the ids and the dates.", NsmWarning, stacklevel=2)
            options = {
                k: v if isinstance(v, int | float | None) else str(v)
                for k, v in source.options().items()
            }
            block = cls(
                options,
                id_column,
                units.index[units >= _MIN_UNITS].tolist(),
                int((units >= MIN_UNITS_TO_NAME).sum()),
                window.notes + [said] * bool(without.any()),
            )
            yield block, block._matrix(window, len(rows))

    @property
    def columns(self) -> list[Column]:
        return []

    @property
    def label(self) -> str:
        return str(self.options["code"])

    @property
    def names(self) -> list[str]:
        named = [f"{self.label}={code}" for code in self.codes[: self.n_named]]
        rare = [
            f"{self.label} (rare code {j})" for j in range(1, len(self.codes) - self.n_named + 1)
        ]
        return [f"{self.label} (number of codes)", f"{self.label} (no codes)", *named, *rare]

    @property
    def notes(self) -> list[str]:
        return self.remarks

    @property
    def description(self) -> str:
        days, before = self.options["days"], self.options["before"]
        when = f" in the {days:g} days" if days else ""
        when += f" before '{before}'" if before is not None else ""
        return (
            f"{len(self.codes):,} '{self.label}' codes were each counted as present or not{when}."
        )

    def values(self, table: Table, rows: np.ndarray) -> Matrix:
        source = next((each for each in table.codes if str(each.code) == self.label), None)
        if source is None or source.days != self.options["days"]:
            raise NsmError(
                f"The network was trained with the codes {self.options}. Give them, with the same "
                "window, in codes (--codes)."
            )
        id_column = source.id if source.id in table.frame.columns else self.study_id
        return self._matrix(_window(source, table, id_column, rows), len(rows))

    def _matrix(self, window: Window, n: int) -> sparse.csr_array:
        pairs = pd.DataFrame({"unit": window.unit, "code": window.code}).drop_duplicates()
        unit, column = pairs["unit"].to_numpy(), pd.Index(self.codes).get_indexer(pairs["code"])
        known, total = column >= 0, np.bincount(unit, minlength=n)
        entries = (
            np.ones(known.sum()),
            (unit[known].astype(np.int32), column[known].astype(np.int32)),
        )
        present = sparse.csr_array(entries, (n, len(self.codes)))
        totals = sparse.csr_array(np.column_stack([total, total == 0]).astype(np.float64))
        return sparse.hstack([totals, present], format="csr")

    def terms(self, table: Table, rows: np.ndarray, values: Matrix) -> Terms:
        return Terms(self.names[: 2 + self.n_named], values[:, : 2 + self.n_named])

    def state(self, convert: Convert) -> Json:
        return asdict(self) | {"study_id": convert(self.study_id)}

    @classmethod
    def from_state(cls, state: Json, convert: Convert) -> Self:
        fields = {key: value for key, value in state.items() if key != "kind"}
        return cls(**fields | {"study_id": convert(state["study_id"])})


def _window(source: Codes, table: Table, id_column: Column, rows: np.ndarray) -> Window:
    if id_column is None:
        raise NsmError(
            f"The table has no column '{source.id}' to link it to the codes. Name its own with "
            "--id (id=)."
        )
    return source.window(table.frame.iloc[rows], table.column(id_column, "id").iloc[rows])
