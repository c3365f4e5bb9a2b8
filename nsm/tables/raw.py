"""What every format's reader hands on, and the limits that they share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import pyarrow as pa

from nsm.errors import NsmError

MAX_BYTES = 8 << 30
MAX_COLUMNS = 100_000
MAX_CELLS = 2_000_000_000


@dataclass
class RawTable:
    """Columns as the file holds them: typed where that is certain, and otherwise text.

    Attributes:
        locate: where a row is in the file, such as ``line 12``.
        point_is_usual: whether 1.234 is a decimal number unless the file shows otherwise.
        decimal_marks: the marks seen in columns that are already numbers.
        undecoded: why text that is not ASCII cannot be trusted, if it cannot.
        doubts: by column position, what stops a column from being used.
        typed_by_hand: whether empty rows and a totals row can occur.
        value_labels: by column name, the code behind each label.
        notes: what was assumed in reading it.
    """

    names: list[str]
    columns: list[pa.ChunkedArray]
    locate: Callable[[int], str] = lambda row: f"row {row + 1:,}"
    point_is_usual: bool = True
    decimal_marks: set[str] = field(default_factory=set)
    undecoded: str | None = None
    doubts: dict[int, str] = field(default_factory=dict)
    typed_by_hand: bool = False
    value_labels: dict[str, dict[str, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class UnclearValue(Exception):
    """A column has no single reading. ``position`` is that of a value which shows it."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position


def check_size(n_rows: int, n_columns: int) -> None:
    if n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS:
        raise NsmError(
            f"The table has {n_columns:,} columns, and the limits are {MAX_COLUMNS:,} columns and "
            f"{MAX_CELLS:,} cells. Keep only the rows and columns that you need, or pass a sparse "
            "matrix from Python."
        )


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise NsmError(
            f"It holds more than {MAX_BYTES / (1 << 30):g} GiB of text, which is the limit. "
            "Save it as Parquet, or keep only the columns that you need."
        )
