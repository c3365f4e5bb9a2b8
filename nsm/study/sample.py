"""The units of a study as arrays, made from the user's table."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsm.data import roles
from nsm.data.column_codes import as_labels, as_numbers, looks_like_identifier
from nsm.data.encoding import Expansion, Scaling, expand, scale_full_columns
from nsm.errors import NsmError, counted
from nsm.study.inputs import Table
from nsm.study.ordering import order_by_content, order_by_id, reorder
from nsm.study.settings import Settings

_MAX_EXACT_DUMMIES = 60
_WIDE = 256
_MAX_DENSE_COLUMNS = 1200
_SPARSE_DENSITY = 0.2
_MAX_CELLS_TO_DENSIFY = 20_000_000


@dataclass
class Sample:
    """The rows that take part. Every array here is in the order of ``rows``.

    Attributes:
        rows: (n,) positions in the user's table.
        covariates: The table's columns that ``x`` was made from.
        expansion: How they became numbers; None for a sparse matrix.
        x: (n, len(names)) in the covariates' own units; CSR if wide and mostly zero.
    """

    table: Table
    rows: np.ndarray
    treated: np.ndarray
    covariates: list[Any]
    expansion: Expansion | None
    x: Any
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return self.expansion.names if self.expansion else list(map(str, self.covariates))

    def scaled(self, dtype: type) -> Any:
        """``x`` as models take it: standardised, except for its mostly zero columns if sparse."""
        if sparse.issparse(self.x):
            return scale_full_columns(self.x).astype(dtype)
        return Scaling.fit(self.x).apply(self.x, dtype)

    @cached_property
    def model_matrix(self) -> Any:
        return self.scaled(np.float32)

    def numbers(self, name: Any, role: str) -> np.ndarray:
        """A column that must be numbers or dates with none missing: (n,)."""
        values = as_numbers(self.table.column(name, role))
        if values is None:
            raise NsmError(f"Column '{name}' ({role}) must hold numbers or dates, but holds text.")
        absent = np.zeros(len(values), bool)
        absent[self.rows] = ~np.isfinite(values[self.rows])
        if absent.any():
            raise NsmError(
                f"Column '{name}' ({role}) has {counted(absent.sum(), 'missing or infinite value')}"
                f" ({roles.rows_named(absent)}). Fill them in, or drop those rows."
            )
        return values[self.rows]

    def categories(self, name: Any, role: str) -> tuple[np.ndarray, list[Any]]:
        """Each row's code (n,), and each code's value in sorted order; missing is a last one."""
        values = self.table.column(name, role).iloc[self.rows]
        if roles.is_text(values):
            codes, labels = as_labels(values)
            values = pd.Series(np.array([*labels, None], dtype=object)[codes])
        codes, levels = pd.factorize(values, sort=True)
        missing = codes < 0
        return np.where(missing, len(levels), codes), [*levels, *["(missing)"] * int(missing.any())]

    def strata(self, exact: list[Any]) -> np.ndarray | None:
        """(n,) codes that are equal where all the ``exact`` columns are."""
        strata = None
        for name in exact:
            codes, levels = self.categories(name, "exact")
            strata = codes if strata is None else pd.factorize(strata * len(levels) + codes)[0]
        return strata


def build_sample(table: Table, settings: Settings, covariates: Any, exclude: Any) -> Sample:
    chosen, warnings = _choose_covariates(table, settings, covariates, exclude)
    kept, on_dropping = _complete_rows(table, settings)
    with roles.counting_rows_of(kept):
        treatment = table.column(settings.treatment, "treatment").iloc[kept]
        treated = roles.treatment_indicator(treatment, settings.treatment, settings.treated_level)
        if table.matrix is None:
            expansion, x = expand(_take(table.frame[chosen], kept))
            x = _in_best_form(x)
        else:
            expansion, x = None, covariate_matrix(table, chosen, None, kept)
        if settings.id is None:
            order = order_by_content(x, treated)
        else:
            ids = table.column(settings.id, "id").iloc[kept]
            roles.check_ids(ids, settings.id)
            order = order_by_id(ids)
    notes = expansion.notes if expansion else []
    x, warnings = reorder(x, order), [*warnings, *on_dropping]
    return Sample(table, kept[order], treated[order], chosen, expansion, x, notes, warnings)


def _choose_covariates(
    table: Table, s: Settings, covariates: Any, exclude: Any
) -> tuple[list[Any], list[str]]:
    """The covariates, and a warning for each column that was left out unasked."""
    chosen = roles.choose_covariates(
        table.columns,
        roles={"treatment": s.treatment, "outcome": s.outcome, "id": s.id},
        covariates=None if covariates is None else table.names(covariates),
        exclude=table.names(exclude),
    )
    roles.check_columns(s.design_columns, table.columns, "named for matching")
    for role, name in (("treatment", s.treatment), ("outcome", s.outcome)):
        if name is not None and name in s.design_columns:
            raise NsmError(f"Column '{name}' is the {role}, so units cannot be matched on it.")
    if not len(table.frame):
        raise NsmError("The table has no rows.")

    def is_left_out(name: Any) -> bool:
        values = table.frame[name]
        # Exact matching balances a column, so one of many categories needs no dummies.
        if name in s.exact and roles.is_text(values) and values.nunique() > _MAX_EXACT_DUMMIES:
            return True
        return looks_like_identifier(values, name)

    by_default = covariates is None and table.matrix is None
    left_out = list(filter(is_left_out, chosen)) if by_default else []
    warnings = [
        f"Column '{name}' looks like an id or free text, so it was left out and is not adjusted "
        "for. If that is right, name it as the id or exclude it; if not, list it in covariates."
        for name in left_out
        if name not in s.design_columns
    ]
    chosen = [name for name in chosen if name not in left_out] or [*dict.fromkeys(s.score_columns)]
    if not chosen:
        raise NsmError(" ".join(["No column is left to be a covariate.", *warnings]))
    return chosen, warnings


def _complete_rows(table: Table, s: Settings) -> tuple[np.ndarray, list[str]]:
    kept, warnings = np.arange(len(table.frame)), []
    for role, name in (("treatment", s.treatment), ("outcome", s.outcome)):
        if s.drop_missing and name is not None:
            missing = roles.missing_mask(table.column(name, role))[kept]
            kept = kept[~missing]
            if missing.any():
                warnings.append(
                    f"Dropped on request: {counted(missing.sum(), 'row')} with a missing {role} "
                    f"'{name}'. The estimate describes only the other {len(kept):,}, and is biased "
                    "if being missing depends on the outcome."
                )
    if not len(kept):
        raise NsmError("No row has both a treatment and an outcome. Check the columns' names.")
    return kept, warnings


def _take(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    return frame if len(rows) == len(frame) else frame.iloc[rows]


def covariate_matrix(
    table: Table, covariates: list[Any], expansion: Expansion | None, rows: np.ndarray
) -> Any:
    """The covariates of ``rows``, which ascend."""
    if expansion is not None:
        return _in_best_form(expansion.apply(_take(table.frame[covariates], rows)))
    positions = pd.Index(table.matrix_columns).get_indexer(covariates)
    return _in_best_form(table.matrix[rows][:, positions])


def _in_best_form(x: Any) -> Any:
    """Content, and not how the data was passed, decides between dense and sparse."""
    if not sparse.issparse(x):
        return sparse.csr_array(x) if _belongs_sparse(x) else x
    too_large = x.shape[0] * x.shape[1] > _MAX_CELLS_TO_DENSIFY
    return x if too_large or _belongs_sparse(x) else x.toarray(order="F")


def _belongs_sparse(x: Any) -> bool:
    """Mostly zeros, and wide by more than the dummies of a few categories."""
    rows, columns = x.shape
    if columns <= _WIDE or (x != 0).sum() >= _SPARSE_DENSITY * rows * columns:
        return False
    return columns > _MAX_DENSE_COLUMNS or int(np.count_nonzero((x > 1).sum(axis=0))) > _WIDE / 2
