"""The user's own table."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nsm.data import sampling, values
from nsm.data.cohort import Cohort
from nsm.data.column_codes import looks_like_identifier
from nsm.data.datamodule import CohortDataModule
from nsm.data.download import cache_folder
from nsm.data.encoding import Encoder
from nsm.data.files import table_with_files
from nsm.data.roles import Roles, as_list, follow_up_roles
from nsm.data.streaming import ParquetColumns
from nsm.data.table import Table
from nsm.errors import NsmError, check_choice
from nsm.tables import read_table
from nsm.tables.options import ReaderOptions
from nsm.tables.words import closest_name
from nsm.types import Column, Json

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
        text: Columns of free text.
        text_model: A sentence-transformers name or folder. By default n-grams serve.
        tokenize: Give the network that model's token ids, to fine-tune it, in place of embeddings.
        images: Columns of paths to image files, from the table's folder.
        image_model: A transformers name or folder. By default the pixels serve, shrunk.
        arrays: By name, .npy files with a row for each of the table's.
        codes: The path of a table of events and the options of ``nsm.Codes``, such as
            {path: events.csv, id: patient, code: icd, date: day, before: index_date, days: 365}.
        categorical: Covariates whose numbers are codes for categories.
        event_level: Which of the outcome's two values is the event.
        time: The follow-up of an event: a column of durations, or two of dates.
        exposure: The time over which the outcome was counted.
        cluster: Rows that belong together. The split never divides them.
        sample_weight: Survey weights. Training draws rows in proportion to them.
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
        text: list[str] | None = None,
        text_model: str | None = None,
        tokenize: bool = False,
        images: list[str] | None = None,
        image_model: str | None = None,
        arrays: dict[str, str] | None = None,
        codes: dict[str, Any] | None = None,
        categorical: list[str] | None = None,
        event_level: str | None = None,
        time: str | list[str] | None = None,
        exposure: str | None = None,
        cluster: str | None = None,
        sample_weight: str | None = None,
        batch_size: int = 100,
    ) -> None:
        super().__init__(batch_size=batch_size)
        if (mu0 is None) != (mu1 is None) or (mu0 is not None and outcome is None):
            raise NsmError("The ATT error needs outcome, mu0 and mu1. Name all three.")
        self.path = Path(path).expanduser()
        self.roles: Json = dict(zip(_MEASURED, (outcome, mu0, mu1, propensity), strict=True))
        self.roles |= {"treatment": treatment, "id": id, "exposure": exposure, "cluster": cluster}
        self.roles |= {"sample_weight": sample_weight, **follow_up_roles(as_list(time))}
        self.treated_level, self.covariates, self.exclude = treated_level, covariates, exclude
        self.blocks: Json = {"text": as_list(text), "text_model": text_model, "tokenize": tokenize}
        self.blocks |= {"images": as_list(images), "image_model": image_model}
        self.categorical, self.event_level = as_list(categorical), event_level
        self.arrays, self.codes = dict(arrays or {}), dict(codes or {})
        self.stream, self.reader = stream, dict(reader or {})
        for option in self.reader:
            check_choice("reader option", option, [field.name for field in fields(ReaderOptions)])
        self.scratch_dir = Path(scratch_dir or cache_folder()).expanduser()
        self.name = self.path.stem
        self._columns: list[Column] = []

    def read(self) -> Cohort:
        roles = self._roles()
        if roles.treatment is None and not self.predicting:
            raise NsmError("Name the treatment column with --data.treatment.")
        table = None if self._is_streamed() else self._read_table(roles)
        columns = ParquetColumns(self.path).columns if table is None else table.columns
        self._columns = list(columns)
        roles = self._roles()
        linked = replace(roles, links=table.links if table else [])
        chosen: list[Any] = linked.choose_covariates(columns)
        if not (chosen or self._has_blocks):
            raise NsmError(f"'{self.path}' has no column left to use as a covariate. Add some.")
        if table is None:
            x = ParquetColumns(self.path, chosen)
            frame = ParquetColumns(self.path, list(map(str, roles.named.values()))).read()
        else:
            x, frame = table.frame[[*chosen, *roles.text, *roles.images]], table.frame
        found = {role: frame[column] for role, column in roles.named.items()}
        source, rows = table or Table(frame), np.arange(x.shape[0])
        return replace(
            self._with_roles(x, found, source),
            table=table,
            cluster=sampling.cluster_codes(source, roles, rows),
            sample_weight=sampling.sample_weights(source, roles, rows),
        )

    def study_inputs(self) -> Json:
        if not self.replayable_encoding():
            return super().study_inputs()
        roles = self._roles()
        passed = (
            "treatment",
            "treated_level",
            "outcome",
            "event_level",
            "id",
            "covariates",
            "categorical",
        )
        inputs = {
            name: getattr(roles, name) for name in (*passed, "exposure", "cluster", "sample_weight")
        }
        time = [name for name in (roles.start, roles.time) if name is not None]
        return {"df": self._read_table(roles), **inputs, "time": time or None}

    def study_options(self) -> Json:
        return {name: value for name, value in self.blocks.items() if value and name != "tokenize"}

    @property
    def _has_blocks(self) -> bool:
        return bool(self.blocks["text"] or self.blocks["images"] or self.arrays or self.codes)

    def _roles(self) -> Roles:
        named: Json = {"id": self.roles["id"]} if self.predicting else self.roles
        chosen: Json = {"covariates": self.covariates and as_list(self.covariates), **self.blocks}
        chosen |= {"exclude": as_list(self.exclude), "categorical": self.categorical}
        if self.encoding is not None and self.covariates is None:
            chosen |= Encoder.from_dict(self.encoding).roles() | {"exclude": []}
        links = [self.codes[key] for key in ("id", "before") if key in self.codes]
        levels: Json = {"treated_level": self.treated_level, "event_level": self.event_level}
        roles = Roles(**named, **chosen, **levels, links=links)
        return roles.renamed(lambda name: closest_name(name, self._columns))

    def _read_table(self, roles: Roles) -> Table:
        verbatim = list(map(str, [*as_list(roles.id), *roles.text, *roles.images]))
        try:
            frame = read_table(self.path, text_columns=verbatim, columns=roles.uses, **self.reader)
            return table_with_files(frame, self.path, self.arrays, self.codes, self.reader)
        except NsmError as error:
            if " --" not in str(error):
                raise
            hint = "Here such options go into --data.reader, as in '{encoding: cp1252}'."
            raise NsmError(f"{error} {hint}") from error

    def _is_streamed(self) -> bool:
        is_parquet = self.path.suffix.lower() in (".parquet", ".pq") and self.path.is_file()
        is_large = is_parquet and self.path.stat().st_size > _BYTES_TO_STREAM
        if not (is_large if self.stream is None else self.stream):
            return False
        is_plain = (
            not (self._has_blocks or self.categorical) and not ParquetColumns(self.path).has_lists
        )
        if self.stream and not is_plain:
            raise NsmError("Only ordinary columns can be streamed. Leave out --data.stream.")
        return is_plain

    def _with_roles(
        self, x: pd.DataFrame | ParquetColumns, found: dict[str, pd.Series], table: Table
    ) -> Cohort:
        if not x.shape[0]:
            raise NsmError(f"'{self.path}' has no rows. Check the file.")
        treatment = np.zeros(x.shape[0], bool)  # unknown and unused when predicting
        if (column := found.get("treatment")) is not None:
            treatment = values.treatment_indicator(
                column, column.name, self.treated_level, table.labels(column.name)
            )
        if (ids := found.get("id")) is not None:
            values.check_ids(ids, ids.name)
        if "time" in found:  # a censored event is no outcome for the paper's metrics
            found = {role: column for role, column in found.items() if role != "outcome"}
        outcome, mu0, mu1, propensity = (
            values.outcome_values(
                found[role],
                found[role].name,
                self.event_level if role == "outcome" else None,
                table.labels(found[role].name),
            )
            if role in found
            else None
            for role in _MEASURED
        )
        return Cohort(x, treatment, outcome, mu0, mu1, propensity, ids)

    def encode(self, cohort: Cohort) -> Cohort:
        x, roles = cohort.covariates, self._roles()
        if self.encoding is None:
            if not len(self.split_rows(len(cohort)).train):
                raise NsmError(f"'{self.path}' has too few rows to split. Use more rows.")
            # All rows, as in nsm.match: the run's study adjusts for the hold-out rows too.
            table = cohort.table or Table(x.sample())
            chosen = [name for name in x.columns if name not in (*roles.text, *roles.images)]
            if self.covariates is None:
                _refuse_identifiers(table.frame[chosen].drop(columns=roles.categorical))
            self.encoding = Encoder.fit(table, replace(roles, covariates=chosen)).to_dict()
        encoder = Encoder.from_dict(self.encoding)
        if set(x.columns) != set(encoder.columns):
            raise NsmError("The covariates differ from the checkpoint's. Leave out that option.")
        matrix = (
            encoder.transform(cohort.table) if cohort.table else x.encode(encoder, self.scratch_dir)
        )
        return replace(cohort, covariates=matrix, names=encoder.names, table=None)


def _refuse_identifiers(frame: pd.DataFrame) -> None:
    for name, column in frame.items():
        if looks_like_identifier(column, name):
            raise NsmError(
                f"Column '{name}' looks like an id or free text. Name it with --data.id or "
                "--data.text, leave it out with --data.exclude, or list the covariates with "
                "--data.covariates."
            )
