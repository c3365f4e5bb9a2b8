"""Reading a column as a treatment, an outcome or ids, and refusing one that cannot be."""

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real

import numpy as np
import pandas as pd

from nsm.errors import NsmError, counted, listing
from nsm.tables import is_missing_text

# Pairs of (control, treated) labels that need no explanation.
_OBVIOUS_LABELS = (
    ("0", "1"),
    ("false", "true"),
    ("no", "yes"),
    ("n", "y"),
    ("control", "treated"),
    ("control", "treatment"),
    ("untreated", "treated"),
)
# Three numbers or more, since two may be a band such as [20, 30].
_WRITTEN_VECTOR = re.compile(r"\[\s*(?:[-+.\deE]++[,\s]++){2,}[-+.\deE]++\s*\]")
_positions: ContextVar[np.ndarray | None] = ContextVar("positions", default=None)


def is_text(values: pd.Series) -> bool:
    return values.dtype.kind in "OSU"


def missing_mask(values: pd.Series) -> np.ndarray:
    """True where a value is absent, or is text that says so. Shape (n,)."""
    missing = values.isna().to_numpy()
    if is_text(values):
        try:
            codes, labels = pd.factorize(values)
        except TypeError:
            raise NsmError(
                f"Column '{values.name}' holds lists that are not numbers. Exclude it, or give "
                "codes as a long table with nsm.Codes."
            ) from None
        said = np.asarray(
            is_missing_text(pd.Series([str(label) for label in labels], dtype=object))
        )
        missing = missing | np.append(said, True)[codes]
    return missing


@contextmanager
def counting_rows_of(positions: np.ndarray) -> Iterator[None]:
    """Inside the block, messages about a subset of a table give the whole table's row numbers."""
    token = _positions.set(positions)
    try:
        yield
    finally:
        _positions.reset(token)


def rows_named(mask: np.ndarray) -> str:
    """``row 3`` or ``rows 3, 8, 9, ...``, counting data rows from 1."""
    positions = _positions.get()
    rows = np.flatnonzero(mask)[:4]
    rows = 1 + (rows if positions is None else positions[rows])
    shown = ", ".join(map(str, rows[:3])) + (", ..." if len(rows) > 3 else "")
    return f"row {shown}" if len(rows) == 1 else f"rows {shown}"


def refuse_missing(values: pd.Series, name: Hashable, role: str) -> None:
    missing = missing_mask(values)
    if missing.any():
        raise NsmError(
            f"{role.capitalize()} column '{name}' has {counted(missing.sum(), 'missing value')} "
            f"({rows_named(missing)}). Fill them in, or drop those rows; nsm match does so "
            "with --drop-missing (drop_missing=True)."
        )


def plain_label(value: object) -> str:
    """One spelling for 1, 1.0 and ' 1', and for Yes and YES."""
    text = str(value).strip().casefold()
    try:
        number = float(text)
    except ValueError:
        return text
    return str(int(number)) if number.is_integer() else text


def _obvious_positive(labels: set[str]) -> str | None:
    return next((pair[1] for pair in _OBVIOUS_LABELS if labels <= set(pair)), None)


def _labelled(values: pd.Series) -> tuple[np.ndarray, list[str], dict[str, object]]:
    """Each row's code, each code's label, and each label as the user spelt it."""
    codes, distinct = pd.factorize(values)
    labels = [plain_label(value) for value in distinct]
    return codes, labels, dict(zip(labels, distinct, strict=True))


def treatment_indicator(
    values: pd.Series, name: Hashable, treated_level: object = None
) -> np.ndarray:
    """True for treated rows. Shape (n,)."""
    refuse_missing(values, name, "treatment")
    codes, labels, spelling = _labelled(values)
    if len(spelling) != 2:
        sizes = pd.Series(np.bincount(codes), index=labels).groupby(level=0).sum()
        sizes = sizes.sort_values(ascending=False)
        shown = ", ".join(
            f"'{spelling[label]}' ({counted(size, 'row')})" for label, size in sizes[:5].items()
        )
        fix = "Drop or recode the other rows." if len(sizes) > 2 else "Check the column's name."
        raise NsmError(
            f"Treatment column '{name}' has {counted(len(sizes), 'value')}: {shown}"
            f"{', ...' if len(sizes) > 5 else ''}. Matching needs two, a treated group and a "
            f"control group. {fix}"
        )
    first, second = (spelling[label] for label in sorted(spelling))
    if treated_level is None:
        treated = _obvious_positive(set(labels))
        if treated is None:
            raise NsmError(
                f"Treatment column '{name}' holds '{first}' and '{second}'. Say which is treated, "
                f"for example with --treated-level '{second}' (treated_level='{second}')."
            )
    else:
        treated = plain_label(treated_level)
        if treated not in spelling:
            raise NsmError(
                f"The treated level '{treated_level}' is not in column '{name}', which holds "
                f"'{first}' and '{second}'. Name one of those."
            )
    return np.array([label == treated for label in labels])[codes]


def outcome_values(values: pd.Series, name: Hashable) -> np.ndarray:
    """The outcome as float64, with yes/no and true/false as 1/0. Shape (n,)."""
    refuse_missing(values, name, "outcome")
    if values.dtype.kind in "mMc":
        raise NsmError(f"Outcome column '{name}' holds {values.dtype} values. Make it a number.")
    if is_text(values):
        codes, labels, _ = _labelled(values)
        positive = _obvious_positive(set(labels))
        if positive is not None:
            return np.array([float(label == positive) for label in labels])[codes]
        words = pd.to_numeric(pd.Series(labels), errors="coerce").isna().to_numpy()[codes]
        if words.any():
            raise NsmError(
                f"Outcome column '{name}' holds words: {listing(values[words].unique(), 3)} "
                f"({rows_named(words)}). Recode them as numbers, such as 1 for an event, else 0."
            )
        numbers = np.array([float(label) for label in labels])[codes]
    else:
        numbers = values.to_numpy(dtype=np.float64, copy=True)
    refuse_infinite(numbers, name)
    return numbers


def refuse_infinite(numbers: np.ndarray, name: Hashable) -> None:
    infinite = np.isinf(numbers)
    if infinite.any():
        raise NsmError(
            f"Column '{name}' has {counted(infinite.sum(), 'infinite value')} "
            f"({rows_named(infinite)}). Replace them with finite numbers."
        )


def check_ids(values: pd.Series, name: Hashable) -> None:
    """Refuse ids that are absent or repeated."""
    absent = values.isna().to_numpy()
    if absent.any():
        raise NsmError(
            f"Id column '{name}' is empty in {counted(absent.sum(), 'row')} "
            f"({rows_named(absent)}). Give every row an id, or do not name an id column."
        )
    if not values.is_unique:
        raise NsmError(
            f"Id column '{name}' repeats {listing(values[values.duplicated()].unique())}. "
            "Each row must be one unit: keep one row for each id."
        )


def missing_vectors(cells: pd.Series) -> np.ndarray:
    """For a column of lists, where a cell is absent or has no numbers. Shape (n,)."""
    sizes = (
        len(c.strip("[] ") if isinstance(c, str) else c) if _has_length(c) else -1 for c in cells
    )
    return cells.isna().to_numpy() | (np.fromiter(sizes, int, len(cells)) == 0)


def _has_length(cell: object) -> bool:
    return isinstance(cell, str | list | tuple) or np.ndim(cell) > 0  # type: ignore[arg-type]


def holds_vectors(values: pd.Series) -> bool:
    """Whether the first cell is a list of numbers, or one written out, such as '[0.1, 0.2, 3]'."""
    if values.dtype.kind not in "OU" or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    cell = next((each for each in values.dropna() if not _has_length(each) or len(each)), None)
    if isinstance(cell, str):
        return bool(_WRITTEN_VECTOR.fullmatch(cell.strip()))
    return _has_length(cell) and all(isinstance(v, Real) for v in np.asarray(cell, object).ravel())
