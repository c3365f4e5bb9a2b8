"""How one column of a table becomes numbers: as it is, as days, or as dummies."""

import re
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nsm.data.row_numbers import rows_named
from nsm.data.values import is_text, missing_mask, plain_label, refuse_infinite, written_numbers
from nsm.data.vectors import holds_vectors
from nsm.errors import NsmError, NsmWarning, counted, listing
from nsm.tables import check_stray_words
from nsm.tables.columns import read_as_in_a_file
from nsm.tables.words import label_key

MAX_LEVELS = 1000
ID_NAME = re.compile(
    r"(?i:(^|[^a-z])((p|e|u|pat|case|u?subj|person|patient)?id|index|row(name)?s?|mrn|seqn|unnamed"
    r"|patient|subject|participant|person|record)([^a-z]*$|[^a-z](no|number)$)|^id[^a-z])"
    r"|[a-z]I[dD]$"
)
_ISO_DATE = r"\d{4}-\d\d-\d\d([T ].*)?"


def _days(values: pd.Series) -> np.ndarray:
    if values.dtype.kind != "m":
        values = pd.to_datetime(values, utc=True, format="ISO8601") - pd.Timestamp(0, tz="UTC")
    return (values / pd.Timedelta(days=1)).to_numpy(dtype=np.float64, na_value=np.nan)


def as_labels(values: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each row's code (-1 where missing) and each code's trimmed text."""
    codes, distinct = pd.factorize(values.mask(missing_mask(values)))
    return codes, pd.Series([str(value).strip() for value in distinct], dtype=object)


def one_spelling(codes: np.ndarray, labels: pd.Series) -> pd.Series:
    """Each of ``as_labels``'s labels in the commonest of the spellings that differ only in case."""
    keys = labels.map(label_key)
    if keys.is_unique or keys.nunique() == 1:  # AA, Aa and aa are three genotypes
        return labels
    rows = pd.Series(np.bincount(codes + 1, minlength=len(labels) + 1)[1:]).groupby(labels).sum()
    commonest = {label_key(label): label for label in rows[::-1].sort_values(kind="stable").index}
    return keys.map(commonest)


def as_numbers(values: pd.Series) -> np.ndarray | None:
    """The column as float64 with NaN for missing, or None if it holds categories."""
    if values.dtype.kind in "mM":
        return _days(values)
    if not is_text(values):
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return None
    codes, labels = as_labels(values)
    if len(labels) and labels.str.fullmatch(_ISO_DATE).all():
        try:
            return np.append(_days(labels), np.nan)[codes]
        except ValueError:
            return None
    if not labels.str.contains(r"\d|inf", case=False).sum() >= 0.8 * len(labels):
        return None
    numbers = None
    if not labels.str.fullmatch(r"0\d+(\.\d+)?").any():  # a postcode or the like
        numbers = written_numbers(labels.tolist(), values.name)
    if numbers is None:
        typed = read_as_in_a_file(labels.tolist(), values.name).to_pandas()
        if typed.dtype.kind != "M":
            return None
        numbers = _days(typed)
    return np.append(numbers, np.nan)[codes]


def looks_like_identifier(values: pd.Series, name: Hashable) -> bool:
    """Whether a column names its rows, or is free text, and so does not describe them."""
    rows = len(values)
    if holds_vectors(values):
        return False
    if values.dtype.kind in "mMb" or (
        values.dtype.kind == "f" and (values.iloc[:20] % 1 > 0).any()
    ):
        return False
    numbers = as_numbers(values)
    if numbers is None:
        if not isinstance(values.dtype, pd.CategoricalDtype):
            check_stray_words(values, str(name))
        levels = values.nunique()
        wordy = values.iloc[:1000].dropna().astype(str).str.count(" ").mean() >= 4
        return levels > max(10, rows / 2) or bool(wordy and levels > max(60, rows / 10))
    if rows < 20 or len(np.unique(numbers[:1000])) < min(rows, 1000) or (numbers % 1 != 0).any():
        return False
    counts_rows = np.ptp(numbers) == rows - 1
    return bool(counts_rows or ID_NAME.search(str(name))) and pd.Series(numbers).is_unique


@dataclass(frozen=True)
class ColumnCode:
    """What was learnt about a column. ``levels`` is None for a number or a date."""

    column: Any
    levels: list[str] | None
    fill: float
    n_missing: int
    #: Spellings that were counted as one of the levels.
    merged: list[str] = field(default_factory=list)

    @classmethod
    def fit(cls, values: pd.Series, column: Hashable, *, is_code: bool = False) -> "ColumnCode":
        """``is_code`` says that its numbers are categories."""
        if values.dtype.kind == "c":
            raise NsmError(f"Column '{column}' holds complex numbers. Leave it out.")
        numbers = None if is_code else as_numbers(values)
        if numbers is not None:
            missing = np.isnan(numbers)
            fill = 0.0
            if not missing.all():
                # The median is a value that occurs, so a 0/1 column stays 0/1.
                present = (
                    numbers[~missing] if missing.any() else numbers[:: 1 + len(numbers) // 9999]
                )
                fill = float(np.quantile(present, 0.5, method="lower"))
            return cls(column, None, fill, int(missing.sum()))
        if not (is_code or isinstance(values.dtype, pd.CategoricalDtype)):
            check_stray_words(values, str(column))
        codes, labels = as_labels(values)
        levels = sorted(
            set(one_spelling(codes, labels) if is_text(values) else labels.map(plain_label))
        )
        merged = sorted(set(labels) - set(levels)) if is_text(values) else []
        if len(levels) > min(MAX_LEVELS, max(10, len(values) / 2)):
            raise NsmError(
                f"Column '{column}' has {len(levels):,} different texts in {len(values):,} rows, "
                "too many for dummies. If it is free text, name it with --text (text=). If it is "
                "an id, exclude it. Otherwise match exactly on it and leave it out of the "
                "covariates, or group its values."
            )
        return cls(column, levels, 0.0, int((codes < 0).sum()), merged)

    @property
    def _dummies(self) -> list[str]:
        levels = self.levels or []
        return levels[1:] if len(levels) == 2 else levels

    @property
    def names(self) -> list[str]:
        names = [f"{self.column}={level}" for level in self._dummies]
        if self.levels is None:
            names = [str(self.column)]
        return names + [f"{self.column} (missing)"] * (self.n_missing > 0)

    def apply(self, values: pd.Series) -> Iterator[np.ndarray]:
        """One array of shape (n,) for each of ``names``."""
        if self.levels is None:
            numbers = as_numbers(values)
            if numbers is None:
                check_stray_words(values, str(self.column))
                raise NsmError(f"Column '{self.column}' held numbers in training but is text here.")
            refuse_infinite(numbers, self.column)
            missing = np.isnan(numbers)
            yield np.where(missing, self.fill, numbers) if missing.any() else numbers
        else:
            codes, labels = as_labels(values)
            missing = codes < 0
            if not is_text(values):  # labels such as '01' are read as numbers where all are digits
                spelt = {plain_label(level): level for level in self.levels}
                labels = labels.map(lambda label: spelt.get(plain_label(label), label))
            known = {label_key(level): level for level in self.levels}
            labels = labels.where(
                labels.isin(self.levels),
                labels.map(lambda label: known.get(label_key(label), label)),
            )
            if unseen := sorted(set(labels) - set(self.levels)):
                self._warn(f"has {listing(unseen)}, unseen in training; no category is set there")
            position = np.append(pd.Index(self._dummies).get_indexer(labels), -1)[codes]
            yield from (position == dummy for dummy in range(len(self._dummies)))
        if self.n_missing:
            yield missing
        elif missing.any():
            self._warn(
                f"has {counted(missing.sum(), 'missing value')} ({rows_named(missing)}) but had "
                "none in training; they were filled in"
            )

    def _warn(self, problem: str) -> None:
        warnings.warn(f"Column '{self.column}' {problem}.", NsmWarning, stacklevel=2)
