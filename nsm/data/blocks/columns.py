"""Ordinary covariates: a table's columns, and a sparse matrix's."""

from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from nsm import scratch
from nsm.data.blocks.base import Block, Convert, Terms
from nsm.data.column_codes import ColumnCode
from nsm.data.roles import Roles, check_columns
from nsm.data.table import Table
from nsm.data.vectors import holds_vectors
from nsm.errors import NsmError, counted, listing
from nsm.tables.raw import MAX_CELLS
from nsm.threads import for_blocks, in_threads
from nsm.types import Column, Json, Matrix


@dataclass(frozen=True)
class Columns(Block):
    """Numbers in their own units, dates as days, categories as dummies, gaps filled and flagged."""

    kind = "columns"
    codes: list[ColumnCode]

    @classmethod
    def fit_all(cls, table: Table, roles: Roles, rows: np.ndarray) -> Iterator[tuple[Self, Matrix]]:
        if table.matrix is None:
            chosen = [
                name for name in roles.covariates or () if not holds_vectors(table.frame[name])
            ]
            if chosen:
                yield cls.fit_values(table.take(chosen, rows), roles.categorical)

    @classmethod
    def fit(cls, frame: pd.DataFrame, categorical: Collection[Column] = ()) -> Self:
        return cls([ColumnCode.fit(frame[c], c, is_code=c in categorical) for c in frame.columns])

    @classmethod
    def fit_values(
        cls, frame: pd.DataFrame, categorical: Collection[Column] = ()
    ) -> tuple[Self, np.ndarray]:
        """Fit and apply. A table of complete numbers is copied only once."""
        floats = {np.dtype("float64"), np.dtype("float32")}
        is_plain = set(frame.dtypes) <= floats and not categorical
        if is_plain and frame.size <= MAX_CELLS and not scratch.is_active():
            # One made from a row-major array is many times slower to read by column than by block.
            source, matrix = frame.to_numpy(), np.empty(frame.shape, order="F")
            for_blocks(lambda rows: np.copyto(matrix[rows], source[rows]), *frame.shape)
            frame = pd.DataFrame(matrix, columns=frame.columns, copy=False)
            if all(in_threads(lambda column: np.isfinite(column).all(), list(matrix.T))):
                return cls.fit(frame), matrix
        block = cls.fit(frame, categorical)
        return block, block.apply(frame)

    @property
    def columns(self) -> list[Column]:
        return [code.column for code in self.codes]

    @property
    def names(self) -> list[str]:
        """A distinct name for each column of the matrix."""
        names: dict[str, None] = {}
        for code in self.codes:
            for name in code.names:
                while name in names:
                    name += "'"
                names[name] = None
        return list(names)

    @property
    def notes(self) -> list[str]:
        merged = [
            f"In '{code.column}', {listing(code.merged)} counted as the same category as another "
            "spelling that differs only in case or spacing. To keep them apart, rename one."
            for code in self.codes
            if code.merged
        ]
        return merged + [
            f"Covariate '{code.column}' has {counted(code.n_missing, 'missing value')}. "
            + (
                "They form their own category"
                if code.levels
                else "They were filled with its median"
            )
            + f", and the indicator '{code.names[-1]}' is balanced too. Its own balance is that "
            "of the observed values."
            for code in self.codes
            if code.n_missing
        ]

    def values(self, table: Table, rows: np.ndarray) -> np.ndarray:
        check_columns(self.columns, table.columns, "covariates")
        return self.apply(table.take(self.columns, rows))

    def apply(self, frame: pd.DataFrame) -> np.ndarray:
        """Shape (n, len(names)), float64, column-major."""
        width = len(self.names)
        if len(frame) * width > MAX_CELLS:
            raise NsmError(
                f"The covariates expand to {len(frame):,} rows by {width:,} columns, over the "
                f"limit of {MAX_CELLS:,} cells. Group rare categories, or pass a sparse matrix."
            )
        matrix = scratch.empty((len(frame), width), order="F")
        columns = (part for code in self.codes for part in code.apply(frame[code.column]))
        for position, column in enumerate(columns):
            matrix[:, position] = column
        return matrix

    def terms(self, table: Table, rows: np.ndarray, values: Matrix) -> Terms:
        ends = np.cumsum([len(code.names) for code in self.codes]).tolist()
        flagged = zip(self.codes, ends, strict=True)
        gaps = [slice(end - len(code.names), end - 1) for code, end in flagged if code.n_missing]
        return Terms(self.names, values, gaps)

    def add_to(self, roles: Json) -> None:
        super().add_to(roles)
        roles["categorical"] += [code.column for code in self.codes if code.levels is not None]

    def state(self, convert: Convert) -> Json:
        return {"codes": [asdict(replace(c, column=convert(c.column))) for c in self.codes]}

    @classmethod
    def from_state(cls, state: Json, convert: Convert) -> Self:
        return cls([ColumnCode(**c | {"column": convert(c["column"])}) for c in state["codes"]])


@dataclass(frozen=True)
class MatrixColumns(Block):
    """Columns of the user's sparse matrix, as they are."""

    kind = "matrix"
    chosen: list[Column]

    @classmethod
    def fit_all(cls, table: Table, roles: Roles, rows: np.ndarray) -> Iterator[tuple[Self, Matrix]]:
        if table.matrix is not None and roles.covariates:
            if roles.categorical:
                raise NsmError("'categorical' needs a DataFrame. Give a sparse matrix its dummies.")
            yield (block := cls(roles.covariates)), block.values(table, rows)

    @property
    def columns(self) -> list[Column]:
        return self.chosen

    @property
    def names(self) -> list[str]:
        return list(map(str, self.chosen))

    def values(self, table: Table, rows: np.ndarray) -> Matrix:
        matrix: Matrix = table.matrix
        return matrix[rows][:, pd.Index(table.matrix_columns).get_indexer(self.chosen)]

    def state(self, convert: Convert) -> Json:
        return {"columns": list(map(convert, self.chosen))}

    @classmethod
    def from_state(cls, state: Json, convert: Convert) -> Self:
        return cls(list(map(convert, state["columns"])))
