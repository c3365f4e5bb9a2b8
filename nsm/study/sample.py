"""The units of a study as arrays, in an order that does not depend on how the file was sorted."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsm.data import roles
from nsm.data.column_codes import as_labels, as_numbers, looks_like_identifier
from nsm.data.encoding import Expansion, Scaling, scale_full_columns, with_contiguous_columns
from nsm.errors import NsmError, counted
from nsm.study.inputs import Table
from nsm.study.settings import Settings
from nsm.threads import for_blocks, in_threads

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
    s, notes, warnings = settings, [], []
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

    kept = np.arange(len(table.frame))
    for role, name in (("treatment", s.treatment), ("outcome", s.outcome)):
        if s.drop_missing and name is not None:
            missing = roles.missing_mask(table.column(name, role))[kept]
            kept = kept[~missing]
            if missing.any():
                dropped = counted(missing.sum(), "row")
                notes.append(f"Dropped on request: {dropped} with a missing {role} '{name}'.")
    treatment = table.column(s.treatment, "treatment").iloc[kept]
    treated = roles.treatment_indicator(treatment, s.treatment, s.treated_level)

    if covariates is None and table.matrix is None:
        for name in [c for c in chosen if looks_like_identifier(table.frame[c], c)]:
            chosen.remove(name)
            if name not in s.design_columns:
                warnings.append(
                    f"Column '{name}' looks like an id or free text, so it was left out of the "
                    "covariates. Name it as the id or exclude it; if it is a covariate, list it "
                    "in covariates."
                )
    chosen = chosen or list(dict.fromkeys(s.score_columns))
    if not chosen:
        raise NsmError("No column is left to be a covariate. " + " ".join(warnings))
    if table.matrix is None:
        columns = with_contiguous_columns(_take(table.frame[chosen], kept))
        expansion = Expansion.fit(columns)
        x = _in_best_form(expansion.apply(columns))
        del columns
    else:
        expansion, x = None, covariate_matrix(table, chosen, None, kept)

    if s.id is None:
        order = _order_by_content(x, treated)
    else:
        ids = table.column(s.id, "id").iloc[kept]
        roles.check_ids(ids, s.id)
        order = _order_by_id(ids)
    notes += expansion.notes if expansion else []
    x = reorder(x, order)
    return Sample(table, kept[order], treated[order], chosen, expansion, x, notes, warnings)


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


def reorder(x: Any, order: np.ndarray) -> Any:
    """``x[order]``, in place when it is dense."""
    if sparse.issparse(x):
        return x[order]
    if (np.diff(order) != 1).any():
        list(in_threads(lambda column: np.copyto(column, column.take(order)), list(x.T)))
    return x


def _order_by_id(ids: pd.Series) -> np.ndarray:
    """Numeric ids sort as numbers, whether they were read as text or not."""
    ids = ids.reset_index(drop=True)
    if roles.is_text(ids):
        ids = ids.astype("string[pyarrow]")
        if ids.str.fullmatch(r"\d{1,18}").all():
            return np.lexsort((ids.str.len().to_numpy(int), ids.astype("int64").to_numpy()))
    return ids.sort_values().index.to_numpy()


def _order_by_content(x: Any, treated: np.ndarray) -> np.ndarray:
    """By a fixed random projection. Only rows with equal covariates keep the file's order."""
    direction = np.random.default_rng(0).uniform(1, 2, x.shape[1] + 1)
    key = treated * direction[-1]
    if sparse.issparse(x):
        key += x @ direction[:-1]
    else:
        # Column by column, since BLAS would round a row differently depending on its position.
        def project(rows: slice) -> None:
            for column, weight in zip(x[rows].T, direction, strict=False):
                key[rows] += column * weight

        for_blocks(project, len(key), 2)
    order = np.argsort(key)
    return order if np.diff(key[order]).all() else np.argsort(key, kind="stable")
