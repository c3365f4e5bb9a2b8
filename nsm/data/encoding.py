"""Turning a table of covariates into a matrix, in a way that can be replayed on new rows."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsm.data.column_codes import ColumnCode
from nsm.data.roles import check_columns
from nsm.errors import NsmError, counted
from nsm.threads import for_blocks, in_threads

MAX_CELLS = 2_000_000_000


@dataclass(frozen=True)
class Expansion:
    """Numbers in their own units, dates as days, categories as dummies, gaps filled and flagged."""

    codes: list[ColumnCode]

    @classmethod
    def fit(cls, frame: pd.DataFrame) -> "Expansion":
        return cls([ColumnCode.fit(frame[column], column) for column in frame.columns])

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
        return [
            f"Covariate '{code.column}' has {counted(code.n_missing, 'missing value')}. "
            + (
                "They form their own category"
                if code.levels
                else "They were filled with its median"
            )
            + f", and the indicator '{code.names[-1]}' is balanced too."
            for code in self.codes
            if code.n_missing
        ]

    def apply(self, frame: pd.DataFrame) -> np.ndarray:
        """Shape (n, len(names)), float64, column-major."""
        check_columns([code.column for code in self.codes], list(frame.columns), "covariates")
        width = len(self.names)
        if len(frame) * width > MAX_CELLS:
            raise NsmError(
                f"The covariates expand to {len(frame):,} rows by {width:,} columns, over the "
                f"limit of {MAX_CELLS:,} cells. Group rare categories, or pass a sparse matrix."
            )
        matrix = np.empty((len(frame), width), order="F")
        columns = (part for code in self.codes for part in code.apply(frame[code.column]))
        for position, column in enumerate(columns):
            matrix[:, position] = column
        return matrix


def expand(frame: pd.DataFrame) -> tuple[Expansion, np.ndarray]:
    """Fit an expansion and apply it. A table of complete numbers is copied only once."""
    if set(frame.dtypes) <= {np.dtype("float64"), np.dtype("float32")} and frame.size <= MAX_CELLS:
        # One made from a row-major array is many times slower to read by column than by block.
        source, matrix = frame.to_numpy(), np.empty(frame.shape, order="F")
        for_blocks(lambda rows: np.copyto(matrix[rows], source[rows]), *frame.shape)
        frame = pd.DataFrame(matrix, columns=frame.columns, copy=False)
        if all(in_threads(lambda column: np.isfinite(column).all(), list(matrix.T))):
            return Expansion.fit(frame), matrix
    expansion = Expansion.fit(frame)
    return expansion, expansion.apply(frame)


def is_two_valued(column: np.ndarray) -> bool:
    """Whether the column holds at most two distinct values."""
    if len(np.unique(column[:50])) > 2:
        return False
    return bool(((column == column.min()) | (column == column.max())).all())


@dataclass(frozen=True)
class Scaling:
    """A centre and a scale for each column, both of shape (D,)."""

    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(cls, matrix: np.ndarray) -> "Scaling":
        """Two-valued columns become 0/1; the others get mean 0 and SD 1."""

        def moments_of(j: int) -> tuple[float, float]:
            column = matrix[:, j]
            if is_two_valued(column):
                return column.min(), np.ptp(column)
            return column.mean(), column.std()

        moments = list(in_threads(moments_of, range(matrix.shape[1])))
        centre, scale = np.array(moments, dtype=np.float64).reshape(-1, 2).T
        return cls(centre, np.where(scale > 0, scale, 1.0))

    def apply(self, matrix: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """Shape (n, D), row-major, so that a batch of rows is cheap to fetch."""
        scaled: np.ndarray = np.empty(matrix.shape, dtype=dtype)

        def scale(rows: slice) -> None:
            block = matrix[rows] - self.centre
            scaled[rows] = np.divide(block, self.scale, out=block)

        for_blocks(scale, *matrix.shape)
        return scaled


def scale_full_columns(matrix: sparse.csr_array) -> sparse.csr_array:
    """Standardise the columns that are mostly not zero, such as an age among word counts."""
    is_full = np.bincount(matrix.indices, minlength=matrix.shape[1]) > matrix.shape[0] / 2
    if not is_full.any():
        return matrix
    block = matrix[:, is_full].toarray()
    parts = [matrix[:, ~is_full], sparse.csr_array(Scaling.fit(block).apply(block, np.float64))]
    return sparse.hstack(parts, format="csr")[:, np.argsort(np.argsort(is_full, kind="stable"))]


@dataclass(frozen=True)
class Encoder:
    """A table's expansion and scaling together, as a checkpoint stores them."""

    expansion: Expansion
    scaling: Scaling

    @classmethod
    def fit(cls, frame: pd.DataFrame) -> "Encoder":
        expansion, matrix = expand(frame)
        return cls(expansion, Scaling.fit(matrix))

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """Shape (n, len(names)), float32."""
        return self.scaling.apply(self.expansion.apply(frame))

    @property
    def columns(self) -> list[Any]:
        return [code.column for code in self.expansion.codes]

    @property
    def names(self) -> list[str]:
        return self.expansion.names

    @property
    def notes(self) -> list[str]:
        return self.expansion.notes

    def to_dict(self) -> dict[str, Any]:
        return {
            "codes": [asdict(code) for code in self.expansion.codes],
            "centre": self.scaling.centre.tolist(),
            "scale": self.scaling.scale.tolist(),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Encoder":
        expansion = Expansion([ColumnCode(**code) for code in stored["codes"]])
        return cls(expansion, Scaling(np.array(stored["centre"]), np.array(stored["scale"])))
