"""Numbers that come as one block: a column of lists, or an array beside the table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from nsm.data.blocks.base import Convert, VectorBlock
from nsm.data.roles import Roles
from nsm.data.row_numbers import rows_named
from nsm.data.table import Table
from nsm.data.vectors import holds_vectors, missing_vectors
from nsm.errors import NsmError, counted
from nsm.types import Column, Json, Matrix


@dataclass(frozen=True, kw_only=True)
class Embedding(VectorBlock):
    """A column whose cells are lists of numbers, or such lists written out as text."""

    kind = "embedding"

    @classmethod
    def fit_all(cls, table: Table, roles: Roles, rows: np.ndarray) -> Iterator[tuple[Self, Matrix]]:
        for name in roles.covariates or ():
            if table.matrix is None and holds_vectors(table.frame[name]):
                cells = table.frame[name].iloc[rows]
                values, missing = _stack(cells, name, None), missing_vectors(cells)
                remark = (
                    f"Column '{name}' has no vector in {counted(missing.sum(), 'row')} "
                    f"({rows_named(missing)}). They were given zeros."
                )
                remarks = [remark] if missing.any() else []
                yield cls(column=name, shape=[values.shape[1]], remarks=remarks), values

    @property
    def description(self) -> str:
        return f"'{self.label}' was an embedding of {counted(self.shape[0], 'dimension')}."

    def values(self, table: Table, rows: np.ndarray) -> Matrix:
        return _stack(table.column(self.column, "embedding").iloc[rows], self.column, self.shape[0])


def _stack(cells: pd.Series, name: Column, width: int | None) -> np.ndarray:
    vectors = {}
    for row in np.flatnonzero(~missing_vectors(cells)):
        cell, problem = cells.iloc[row], ""
        try:
            parts = cell.strip("[] \n").replace(",", " ").split() if isinstance(cell, str) else cell
            vectors[row] = vector = np.asarray(parts, np.float64).ravel()
        except (TypeError, ValueError):
            problem = "something other than a list of numbers"
        else:
            width = width or len(vector)
            if len(vector) != width:
                problem = f"{counted(len(vector), 'number')} in place of {width:,}"
            elif not np.isfinite(vector).all():
                problem = "a missing or infinite number"
        if problem:
            raise NsmError(
                f"Column '{name}' is read as an embedding, but "
                f"{rows_named(np.arange(len(cells)) == row)} has {problem}. Give every row a whole "
                "vector of one length, or exclude the column."
            )
    values = np.zeros((len(cells), width or 1))
    for row, vector in vectors.items():
        values[row] = vector
    return values


@dataclass(frozen=True, kw_only=True)
class Array(VectorBlock):
    """One of the user's ``arrays``. Its ``column`` is the array's name."""

    kind = "array"

    @classmethod
    def fit_all(cls, table: Table, roles: Roles, rows: np.ndarray) -> Iterator[tuple[Self, Matrix]]:
        for name, array in table.arrays.items():
            block = cls(column=name, shape=list(array.shape[1:]) or [1], remarks=[])
            yield block, block.values(table, rows)

    @property
    def columns(self) -> list[Column]:
        return []

    @property
    def is_unscaled(self) -> bool:
        return True

    @property
    def description(self) -> str:
        return f"'{self.label}' was an array of {' by '.join(map(str, self.shape))} values a unit."

    def values(self, table: Table, rows: np.ndarray) -> Matrix:
        array = table.arrays.get(self.label)
        if array is None or (list(array.shape[1:]) or [1]) != self.shape:
            raise NsmError(
                f"The network was trained with the array '{self.label}', of shape {self.shape} for "
                "each unit. Give it in arrays (--arrays)."
            )
        values = np.array(array[rows], np.float64).reshape(len(rows), -1)
        if (bad := np.asarray(~np.isfinite(values).all(axis=1))).any():
            raise NsmError(
                f"The array '{self.label}' has missing or infinite values in "
                f"{counted(bad.sum(), 'row')} ({rows_named(bad)}). Fill them in, or drop the rows."
            )
        return values

    def state(self, convert: Convert) -> Json:
        return super().state(str)

    @classmethod
    def from_state(cls, state: Json, convert: Convert) -> Self:
        return super().from_state(state, str)
