"""Whatever the user passed as data, as a table of our own and perhaps a sparse matrix."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsm import scratch
from nsm.data.column_codes import as_labels, as_numbers, one_spelling
from nsm.data.events import Codes
from nsm.data.frames import as_pandas
from nsm.data.roles import as_list, check_columns
from nsm.data.row_numbers import rows_named
from nsm.data.values import ValueLabels, is_text, written_numbers
from nsm.errors import NsmError, counted
from nsm.tables.words import closest_name
from nsm.types import Column, dense

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def is_vector(value: Any) -> bool:
    """Whether an argument gives one value for each row, in place of a column's name."""
    return isinstance(value, list) or (
        hasattr(value, "__array__")
        and hasattr(value, "__len__")
        and not isinstance(value, np.generic)
    )


@dataclass
class Table:
    """A snapshot of the user's data, in the user's row order.

    Attributes:
        frame: The columns that are held as a table.
        matrix: (n, len(matrix_columns)) CSR, if the user passed a sparse matrix.
        by_position: Whether the data came as an array, so that a number may stand for a column.
    """

    frame: pd.DataFrame
    matrix: sparse.csr_array | None = None
    matrix_columns: Sequence[str] = ()
    by_position: bool = False
    #: Covariates that are held beside the table, and the folder of its relative paths.
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    codes: list[Codes] = field(default_factory=list)
    folder: Path = field(default_factory=Path)
    #: From ``read_table``: the code behind each label, by column; and what it assumed.
    value_labels: Mapping[Column, ValueLabels] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: The columns that the data came with, before any vector was adopted.
    given_columns: list[Column] = field(init=False)

    def __post_init__(self) -> None:
        self.given_columns = self.columns

    @classmethod
    def of(cls, data: Any, column_names: Sequence[str] | None = None) -> "Table":
        if isinstance(data, Table):
            return data
        if isinstance(data, str | os.PathLike):
            raise NsmError(f"Read the file first: nsm.match(nsm.read_table('{data}'), ...).")
        data = as_pandas(data)
        if isinstance(data, pd.DataFrame):
            if column_names is not None:
                raise NsmError("column_names is for arrays. Rename the table's columns instead.")
            frame = data.copy(deep=not (_COPIES_ON_WRITE or scratch.is_active()))
            frame.attrs = {}  # pandas would copy them at every step
            labels, notes = data.attrs.get("value_labels"), as_list(data.attrs.get("nsm_notes"))
            return cls(frame, value_labels=labels if isinstance(labels, dict) else {}, notes=notes)
        if np.ma.isMaskedArray(data):
            data = np.ma.filled(data.astype(np.float64), np.nan)
        data = data if sparse.issparse(data) else np.asarray(data)
        if data.ndim > 2:  # images and the like, as flat rows
            data = data.reshape(len(data), -1)
        if data.ndim != 2:
            raise NsmError(
                "The data must be a pandas DataFrame, or an array or sparse matrix with one row "
                f"for each unit; this has shape {data.shape}."
            )
        names = (
            [f"x{j}" for j in range(data.shape[1])] if column_names is None else list(column_names)
        )
        if len(names) != data.shape[1]:
            raise NsmError(f"column_names has {len(names):,} names for {data.shape[1]:,} columns.")
        if not sparse.issparse(data):
            return cls(pd.DataFrame(data, columns=names, copy=True), by_position=True)
        matrix = sparse.csr_array(data, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if (bad := np.flatnonzero(~np.isfinite(matrix.data))).size:
            row, column = np.searchsorted(matrix.indptr, bad[0], "right"), matrix.indices[bad[0]]
            raise NsmError(
                f"Column '{names[column]}' of the sparse matrix is not finite in row {row}. "
                "Fill in missing values first, and add a column that flags them."
            )
        return cls(pd.DataFrame(index=range(data.shape[0])), matrix, names, by_position=True)

    def attach(self, arrays: object, codes: object) -> None:
        """Take the arguments ``arrays`` and ``codes`` of ``nsm.match``."""
        if not isinstance(arrays, Mapping | None):
            raise NsmError("Give each array a name, as in arrays={'scan': array}.")
        for name, given in (arrays or {}).items():
            array = np.asarray(dense(given))
            if np.ma.is_masked(given):
                array = np.ma.filled(given.astype(np.float64), np.nan)
            if (
                array.dtype.kind not in "biuf"
                or array.shape[:1] != (len(self.frame),)
                or not array.size
            ):
                raise NsmError(
                    f"The array '{name}' has shape {array.shape} and type {array.dtype}. Give "
                    f"numbers, with a first axis of {len(self.frame):,} rows in the table's order."
                )
            if isinstance(given, pd.DataFrame | pd.Series):
                self.vector(pd.Series(0, given.index), f"array '{name}'")  # checks the index
            self.arrays[str(name)] = array
        self.codes += as_list(codes if isinstance(codes, list | tuple | None) else [codes])
        if not all(isinstance(each, Codes) for each in self.codes):
            raise NsmError(
                "Give codes as nsm.Codes(events, id=..., code=..., date=..., before=...)."
            )

    @property
    def linking_id(self) -> Column:
        """The column by which codes find their units, if the table has it."""
        return next((each.id for each in self.codes if each.id in self.frame.columns), None)

    @property
    def links(self) -> list[Column]:
        """The table's columns that its codes refer to."""
        named = [name for each in self.codes for name in (each.id, each.before)]
        return [name for name in dict.fromkeys(named) if name in self.frame.columns]

    @property
    def columns(self) -> list[Column]:
        return [*self.matrix_columns, *self.frame.columns]

    def names(self, references: Any) -> list[Column]:
        """Column names, from names in any letter case or, for an array, positions."""
        columns = self.columns
        known = set(columns)

        def is_position(item: Any) -> bool:
            is_number = isinstance(item, int | np.integer)
            return self.by_position and is_number and item in range(len(columns))

        return [
            columns[item] if is_position(item) else closest_name(item, known)
            for item in as_list(references)
        ]

    def labels(self, name: Column) -> ValueLabels:
        found = self.value_labels.get(name)
        return found if isinstance(found, Mapping) else {}

    def codes_note(self, name: Column) -> str | None:
        """What to say of a column of the file's labels that is used as a number."""
        if not self.labels(name) or not is_text(self.column(name, "column")):
            return None
        labels = list(self.labels(name))
        numbers = written_numbers(labels, name, self.labels(name))
        shown = ", ".join(
            f"{code:g}={label}"
            for code, label in zip(np.asarray(numbers)[:6], labels, strict=False)
        )
        shown += ", ..." * (len(labels) > 6)
        return f"Column '{name}' has labels, and its codes were used as numbers: {shown}."

    def column(self, name: Column, role: str) -> pd.Series:
        check_columns([name], self.columns, role)
        if self.matrix is None or name in self.frame.columns:
            return self.frame[name]
        return pd.Series(self.matrix[:, [self.matrix_columns.index(name)]].toarray()[:, 0])

    def subset(self, rows: np.ndarray) -> "Table":
        return replace(
            self,
            frame=self.frame.iloc[rows],
            matrix=None if self.matrix is None else self.matrix[rows],
            arrays={name: array[rows] for name, array in self.arrays.items()},
        )

    def take(self, columns: list[Column], rows: np.ndarray) -> pd.DataFrame:
        """Some columns of ``rows``, which ascend."""
        if self.matrix is None:
            frame = self.frame[columns]
        else:
            frame = pd.DataFrame({name: self.column(name, "covariates") for name in columns})
        return frame if len(rows) == len(frame) else scratch.take_frame(frame, rows)

    def numbers(self, name: Column, role: str, rows: np.ndarray) -> np.ndarray:
        """The values in ``rows`` of a column that must be numbers or dates with none missing."""
        values = as_numbers(column := self.column(name, role))
        if values is None and self.labels(name):
            codes, labels = as_labels(column)
            numbers = written_numbers(labels.tolist(), name, self.labels(name))
            values = None if numbers is None else np.append(numbers, np.nan)[codes]
        if values is None:
            raise NsmError(f"Column '{name}' ({role}) must hold numbers or dates, but holds text.")
        absent = np.zeros(len(values), bool)
        absent[rows] = ~np.isfinite(values[rows])
        if absent.any():
            raise NsmError(
                f"Column '{name}' ({role}) has {counted(absent.sum(), 'missing or infinite value')}"
                f" ({rows_named(absent)}). Fill them in, or drop those rows."
            )
        return values[rows]

    def categories(self, name: Column, role: str, rows: np.ndarray) -> tuple[np.ndarray, list]:
        """The code of each of ``rows``, and each code's value, sorted; missing is a last one."""
        values = self.column(name, role).iloc[rows]
        if is_text(values):
            codes, labels = as_labels(values)
            values = pd.Series(np.array([*one_spelling(codes, labels), None], dtype=object)[codes])
        codes, levels = pd.factorize(values, sort=True)
        missing = codes < 0
        return np.where(missing, len(levels), codes), [*levels, *["(missing)"] * int(missing.any())]

    def vector(self, values: Any, role: str) -> pd.Series:
        """One value for each row, given apart from the table. An outcome may lack some rows."""
        is_indexed = isinstance(values, pd.Series) and not self.by_position
        values = as_pandas(values)
        if role == "outcome" and isinstance(values, pd.Series) and is_indexed:
            own = self.frame.index
            is_part = len(values) < len(own) and own.is_unique and values.index.is_unique
            # A fresh index would also fit, and give the values to the first rows.
            is_fresh = values.index.equals(pd.RangeIndex(len(values)))
            if is_part and not is_fresh and values.index.isin(own).all():
                values = values.reindex(own)
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = np.ravel(values)
        if np.shape(values) != (len(self.frame),):
            raise NsmError(
                f"The {role} has shape {np.shape(values)}. Give a column's name, or one value for "
                f"each of the {len(self.frame):,} rows."
            )
        if is_indexed and not values.index.equals(self.frame.index):
            raise NsmError(
                f"The {role}'s index differs from the table's, so its values may belong to other "
                "rows. Add it to the table as a column, or pass values.to_numpy()."
            )
        return pd.Series(values, copy=True).set_axis(self.frame.index)

    def adopt(self, value: Any, role: str) -> Column:
        """The name of the column with this role, which is added first if values were given."""
        if not is_vector(value):
            return value if value is None else self.names([value])[0]
        values = self.vector(value, role)
        own_name = getattr(value, "name", None)
        if own_name in self.frame.columns and values.equals(self.frame[own_name]):
            return own_name
        name = role
        while name in self.columns:
            name += "_"
        self.frame = pd.concat([self.frame, values.rename(name)], axis=1)
        return name
