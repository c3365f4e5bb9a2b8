"""A data set as plain arrays, and the paper's split and preparation of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsm.errors import NsmError, counted

_VALUES_PER_BLOCK = 2**22


@dataclass(frozen=True, eq=False)
class Cohort:
    """Units in their original order. Each array has one entry a unit, or is None if unknown.

    Attributes:
        covariates: ``(n, columns)``: a DataFrame, an array, a CSR matrix or a ``DiskMatrix``.
        treatment: Booleans.
        outcome: The observed outcome.
        mu0: The expected outcome without treatment.
        mu1: The expected outcome with treatment.
        propensity: The true probability of treatment.
        ids: Labels for the units in exported files.
        names: One for each column, where ``covariates`` is not a DataFrame.
    """

    covariates: Any
    treatment: np.ndarray
    outcome: np.ndarray | None = None
    mu0: np.ndarray | None = None
    mu1: np.ndarray | None = None
    propensity: np.ndarray | None = None
    ids: pd.Series | None = None
    names: list[str] | None = None

    def __len__(self) -> int:
        return self.covariates.shape[0]

    def column_names(self) -> list[str]:
        """The covariates' names, or ``x0``, ``x1``... where they have none."""
        if isinstance(self.covariates, pd.DataFrame):
            return [str(name) for name in self.covariates.columns]
        return self.names or [f"x{column}" for column in range(self.covariates.shape[1])]

    def true_att(self, rows: np.ndarray | slice = slice(None)) -> float:
        """The mean of ``mu1 - mu0`` over the treated units among ``rows``."""
        if self.mu0 is None or self.mu1 is None:
            raise NsmError("The true effect is known only where mu0 and mu1 are.")
        return float((self.mu1[rows] - self.mu0[rows])[self.treatment[rows]].mean())


@dataclass(frozen=True, eq=False)
class Split:
    """Row numbers for training, validation and testing. The last two may be empty."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray

    @property
    def in_sample(self) -> np.ndarray:
        return np.concatenate([self.train, self.validation])


def paper_split(n: int) -> Split:
    """60% train, 20% validate and the rest test, the same for every draw and seed."""
    train, validation = int(0.6 * n), int(0.2 * n)
    return Split(*np.split(np.random.default_rng(0).permutation(n), [train, train + validation]))


def paper_covariates(frame: pd.DataFrame) -> pd.DataFrame:
    """A dummy for every level of a text column; in-sample scaling of all but two-valued ones."""
    numeric = pd.get_dummies(frame).astype(np.float64)
    scaled = numeric.columns[numeric.nunique() != 2]
    in_sample = numeric.iloc[paper_split(len(frame)).in_sample][scaled]
    numeric[scaled] = (numeric[scaled] - in_sample.mean()) / in_sample.std(ddof=0).replace(0, 1)
    return numeric


def rows_per_block(covariates: Any, *, dense: bool = False) -> int:
    """How many rows fit in a few tens of megabytes, as stored or once made dense."""
    rows, width = covariates.shape
    if sparse.issparse(covariates) and not dense:
        width = covariates.nnz // max(rows, 1)
    return max(1, _VALUES_PER_BLOCK // max(width, 32))


def blocks(covariates: Any) -> Iterator[tuple[slice, Any]]:
    """Walk through a matrix, yielding a range of rows and their values."""
    step = rows_per_block(covariates)
    for start in range(0, covariates.shape[0], step):
        rows = slice(start, start + step)
        yield rows, covariates[rows]


def check_finite(cohort: Cohort) -> None:
    """Refuse arrays of unequal length, and any value that is NaN or infinite."""
    for role in ("treatment", "outcome", "mu0", "mu1", "propensity"):
        values = getattr(cohort, role)
        if values is None:
            continue
        if values.shape != (len(cohort),):
            raise NsmError(
                f"The {role} has shape {values.shape}, but there are {len(cohort):,} rows of "
                "covariates. Give one value a row."
            )
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise NsmError(
                f"The {role} is missing or infinite in {counted(bad.size, 'row')}, the first "
                f"being row {bad[0]:,} (counted from 0). Correct or drop them."
            )
    for rows, block in blocks(cohort.covariates):
        if not np.isfinite(block.data if sparse.issparse(block) else block).all():
            entries = sparse.coo_array(block)
            first = np.flatnonzero(~np.isfinite(entries.data))[0]
            raise NsmError(
                f"Covariate '{cohort.column_names()[entries.col[first]]}' is missing or infinite "
                f"in row {rows.start + entries.row[first]:,} (counted from 0). Fill in such "
                "values or drop their rows."
            )


def check_split(split: Split, treatment: np.ndarray) -> None:
    """Refuse a split with a part that cannot be trained on, scored or matched."""
    parts = {"training": split.train, "validation": split.validation, "test": split.test}
    seen = np.zeros(len(treatment), bool)
    for part, rows in parts.items():
        if not len(rows) and part != "training":
            continue
        if len(rows) and not 0 <= rows.min() <= rows.max() < len(treatment):
            raise NsmError(f"The {part} rows must be numbers from 0 to {len(treatment) - 1:,}.")
        if seen[rows].any():
            raise NsmError(f"Some {part} rows are in another split too. Give each row one split.")
        seen[rows] = True
        treated = int(treatment[rows].sum())
        if treated in (0, len(rows)):
            raise NsmError(
                f"The {part} split has {treated:,} treated and {len(rows) - treated:,} control "
                "units, and needs both groups. Check the treatment, or use more rows."
            )
