"""Refusing arrays and splits that cannot be trained on."""

import numpy as np
from scipy import sparse

from nsm.data.cohort import Cohort, Split, row_blocks
from nsm.errors import NsmError, counted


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
    for rows, block in row_blocks(cohort.covariates):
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
