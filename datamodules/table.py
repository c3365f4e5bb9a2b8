"""The user's own table."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nsm.data import roles
from nsm.data.cohort import Cohort
from nsm.data.column_codes import looks_like_identifier
from nsm.data.datamodule import CohortDataModule
from nsm.data.download import cache_folder
from nsm.data.encoding import Encoder
from nsm.data.streaming import ParquetColumns
from nsm.errors import NsmError, check_choice
from nsm.tables import read_table
from nsm.tables.options import ReaderOptions

_BYTES_TO_STREAM = 20 * 2**20
_MEASURED = ("outcome", "mu0", "mu1", "propensity")


class TableDataModule(CohortDataModule):
    """One row a unit, in any format that ``nsm match`` reads.

    Args:
        path: The file.
        treatment: The treatment column. Rows to predict need none.
        treated_level: The value that means treated, unless it is 1, true, yes or treated.
        outcome: The outcome column. Naming it keeps it out of the covariates.
        id: The column that labels units in the results. By default rows are counted from 0.
        covariates: The columns to balance. By default, all that have no other role.
        exclude: Columns to leave out of that default.
        mu0: The expected outcome without treatment, in simulated data.
        mu1: The expected outcome with treatment, in simulated data.
        propensity: The true propensity, in simulated data.
        reader: Options of ``nsm.read_table`` for an ambiguous file, such as {encoding: cp1252}.
        stream: Keep the covariates on disk. The default for a Parquet file over 20 MB.
        scratch_dir: Where streamed covariates are kept. Defaults to the cache folder.
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(
        self,
        *,
        path: str | Path,
        treatment: str | None = None,
        treated_level: str | None = None,
        outcome: str | None = None,
        id: str | None = None,
        covariates: list[str] | None = None,
        exclude: list[str] | None = None,
        mu0: str | None = None,
        mu1: str | None = None,
        propensity: str | None = None,
        reader: dict[str, Any] | None = None,
        stream: bool | None = None,
        scratch_dir: str | Path | None = None,
        batch_size: int = 100,
    ) -> None:
        super().__init__(batch_size=batch_size)
        if (mu0 is None) != (mu1 is None) or (mu0 is not None and outcome is None):
            raise NsmError("The ATT error needs outcome, mu0 and mu1. Name all three.")
        self.path = Path(path).expanduser()
        self.roles = dict(zip(_MEASURED, (outcome, mu0, mu1, propensity), strict=True))
        self.roles |= {"treatment": treatment, "id": id}
        self.treated_level, self.covariates, self.exclude = treated_level, covariates, exclude
        self.stream, self.reader = stream, dict(reader or {})
        for option in self.reader:
            check_choice("reader option", option, [field.name for field in fields(ReaderOptions)])
        self.scratch_dir = Path(scratch_dir or cache_folder()).expanduser()
        self.name = self.path.stem

    def read(self) -> Cohort:
        wanted = {"id": self.roles["id"]} if self.predicting else self.roles
        named = {role: column for role, column in wanted.items() if column is not None}
        if "treatment" not in named and not self.predicting:
            raise NsmError("Name the treatment column with --data.treatment.")
        covariates, exclude = self.covariates, self.exclude
        if self.encoding is not None and covariates is None:
            covariates, exclude = Encoder.from_dict(self.encoding).columns, None

        streamed = self._is_streamed()
        if streamed:
            columns = ParquetColumns(self.path).columns
        else:
            used = {*named.values(), *(covariates or ())}
            try:
                table = read_table(
                    self.path,
                    text_columns=roles.as_list(named.get("id")),
                    columns=used if covariates else lambda name: name not in (exclude or ()),
                    **self.reader,
                )
            except NsmError as error:
                if " --" not in str(error):
                    raise
                hint = "Here such options go into --data.reader, as in '{encoding: cp1252}'."
                raise NsmError(f"{error} {hint}") from error
            columns = list(table.columns)
        chosen = roles.choose_covariates(
            columns, roles=named, covariates=covariates, exclude=exclude
        )
        if not chosen:
            raise NsmError(f"'{self.path}' has no column left to use as a covariate. Add some.")
        if streamed:
            table = ParquetColumns(self.path, list(named.values())).read()
        x = ParquetColumns(self.path, chosen) if streamed else table[chosen]
        return self._with_roles(x, {role: table[column] for role, column in named.items()})

    def _is_streamed(self) -> bool:
        if self.stream is not None:
            return self.stream
        is_parquet = self.path.suffix.lower() in (".parquet", ".pq") and self.path.is_file()
        return is_parquet and self.path.stat().st_size > _BYTES_TO_STREAM

    def _with_roles(self, x: pd.DataFrame | ParquetColumns, found: dict[str, pd.Series]) -> Cohort:
        if not x.shape[0]:
            raise NsmError(f"'{self.path}' has no rows. Check the file.")
        treatment = np.zeros(x.shape[0], bool)  # unknown and unused when predicting
        if (values := found.get("treatment")) is not None:
            treatment = roles.treatment_indicator(values, values.name, self.treated_level)
        if (ids := found.get("id")) is not None:
            roles.check_ids(ids, ids.name)
        outcome, mu0, mu1, propensity = (
            roles.outcome_values(found[role], found[role].name) if role in found else None
            for role in _MEASURED
        )
        return Cohort(x, treatment, outcome, mu0, mu1, propensity, ids)

    def encode(self, cohort: Cohort) -> Cohort:
        x = cohort.covariates
        if self.encoding is None:
            rows = self.split_rows(len(cohort)).in_sample
            in_sample = x.sample(rows) if isinstance(x, ParquetColumns) else x.iloc[rows]
            if not len(in_sample):
                raise NsmError(f"'{self.path}' has too few rows to split. Use more rows.")
            if self.covariates is None:
                _refuse_identifiers(in_sample if isinstance(x, ParquetColumns) else x)
            self.encoding = Encoder.fit(in_sample).to_dict()
        encoder = Encoder.from_dict(self.encoding)
        if set(x.columns) != set(encoder.columns):
            raise NsmError("The covariates differ from the checkpoint's. Leave out that option.")
        if isinstance(x, ParquetColumns):
            matrix = x.encode(encoder, self.scratch_dir)
            return replace(cohort, covariates=matrix, names=encoder.names)
        return super().encode(cohort)


def _refuse_identifiers(frame: pd.DataFrame) -> None:
    for name, values in frame.items():
        if looks_like_identifier(values, name):
            raise NsmError(
                f"Column '{name}' looks like an id or free text. Name it with --data.id, leave it "
                "out with --data.exclude, or list the covariates with --data.covariates."
            )
