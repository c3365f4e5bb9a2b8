"""A trained network with its encoder: what a checkpoint is to a study."""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from nsm.data.blocks.columns import Columns, MatrixColumns
from nsm.data.cohort import Cohort
from nsm.data.encoding import Encoder
from nsm.data.roles import Roles
from nsm.data.table import Table
from nsm.errors import NsmError, NsmWarning, counted, listing
from nsm.nets import ScoreNet
from nsm.registry import allow_imports_from
from nsm.storage import StrPath
from nsm.training.checkpoint import find_checkpoint, read_checkpoint
from nsm.training.module import PropensityModule
from nsm.training.networks import Network, network_factory
from nsm.training.quiet import quiet_lightning
from nsm.types import Column, Json, Matrix


@dataclass(frozen=True, eq=False)
class FittedNetwork:
    """A network whose weights stay as they are.

    Attributes:
        columns: The network's inputs, by name.
        encoder: None if it was trained on a matrix, or on an encoding of the user's own.
        source: What messages call it.
        data_options: Those of the run's DataModule.
    """

    net: ScoreNet
    columns: list[str]
    encoder: Encoder | None
    source: str
    data_options: Json = field(default_factory=dict)

    @classmethod
    def of(cls, checkpoint: "StrPath | FittedNetwork", network: Network = None) -> "FittedNetwork":
        """Read a run's folder or a checkpoint. ``network`` replaces the class that it names."""
        if isinstance(checkpoint, FittedNetwork):
            return checkpoint
        if not isinstance(checkpoint, str | os.PathLike):
            raise NsmError("'checkpoint' must be the path of a run's folder, or of its .ckpt file.")
        path = find_checkpoint(checkpoint)
        stored = read_checkpoint(path)
        saved, config = stored["nsm"], stored.get("nsm_config", {})
        if network is None:
            network = config.get("model", {}).get("net") or saved.get("net")
        if network is None:
            raise NsmError(f"'{path}' does not name its network's class. Give that as network=.")
        allow_imports_from([Path.cwd()])
        with quiet_lightning(), torch.random.fork_rng(devices=[]):
            module = PropensityModule(network_factory(network))
            module.on_load_checkpoint(stored)
        try:
            module.load_state_dict(stored["state_dict"])
        except RuntimeError as error:
            raise NsmError(
                f"The weights in '{path}' do not fit its network. Restore the class as it was in "
                "training, and leave out network=."
            ) from error
        encoding = saved["encoding"] if saved.get("is_replayable", True) else None
        options = config.get("data", {}).get("init_args") or {}
        encoder = encoding and Encoder.from_dict(encoding)
        return cls(module.net.eval(), saved["columns"], encoder or None, str(checkpoint), options)

    @property
    def source_columns(self) -> list[Column]:
        return self.encoder.columns if self.encoder else list(self.columns)

    @property
    def _is_unnamed(self) -> bool:
        return self.columns == [f"x{j}" for j in range(len(self.columns))]

    def _columns_in(self, table: Table) -> list[Column]:
        if self.encoder is not None:
            return self.encoder.columns
        by_name = {str(name): name for name in table.columns}
        if table.by_position and not by_name.keys() >= set(self.columns):
            return table.given_columns
        return [by_name.get(name, name) for name in self.columns]

    def roles_in(self, table: Table, roles: Roles) -> Json:
        """The fields of ``Roles`` that name the network's data. Refuses a table that lacks it."""
        needed, width = self._columns_in(table), len(table.given_columns)
        if table.by_position and self.encoder is None and width != len(self.columns):
            raise NsmError(
                f"The network of '{self.source}' takes {counted(len(self.columns), 'column')}, "
                f"and this data has {width:,}. Give it the columns that it was trained on."
            )
        present = set(table.columns)
        if lacking := [name for name in needed if name not in present]:
            fix = "Add or rename them, or train on this table's columns."
            if table.by_position:
                fix = "Pass a DataFrame, or name the array's columns with column_names."
            elif self.encoder is None:
                fix = "It stores no encoder, so pass the matrix as it was prepared for training."
            raise NsmError(
                f"The data lacks {counted(len(lacking), 'column')} that '{self.source}' was "
                f"trained on: {listing(lacking)}. {fix}"
            )
        role_of = dict.fromkeys(roles.exclude, "excluded")
        role_of |= {
            name: f"the {role}" for role, name in roles.named.items() if role not in roles.ASIDE
        }
        role_of |= dict.fromkeys([*roles.other_outcomes, *roles.negative_controls], "an outcome")
        for name in filter(role_of.__contains__, needed):
            raise NsmError(
                f"Column '{name}' is {role_of[name]}, but '{self.source}' was trained with it as "
                "a covariate. Train again without it."
            )
        return self.encoder.roles() if self.encoder else {"covariates": needed}

    def level_of(self, role: str, column: Column) -> object:
        """The run's treated level or event level, if ``column`` had that role in it."""
        option = {"treatment": "treated_level", "outcome": "event_level"}[role]
        return self.data_options.get(option) if self.data_options.get(role) == column else None

    def inputs(self, cohort: Cohort) -> Matrix:
        """The network's inputs for a study's cohort, in its order."""
        table, kept = cohort.source, np.sort(cohort.positions)
        order = np.searchsorted(kept, cohort.positions)
        if self.encoder is not None:
            return self.encoder.transform(table, kept)[order]
        columns = self._columns_in(table)
        if table.matrix is not None:
            return MatrixColumns(columns).values(table, kept)[order].astype(np.float32)
        block, x = Columns.fit_values(table.take(columns, kept))
        if changed := [c.column for c in block.codes if c.n_missing or c.levels is not None]:
            raise NsmError(
                f"'{self.source}' stores no encoder, so it needs complete numbers, and "
                f"{listing(changed)} has text or missing values. Prepare them as for training."
            )
        if not (table.by_position or self._is_unnamed):
            warnings.warn(
                f"'{self.source}' stores no encoder, so the columns reach its network unscaled. "
                "The score is right only if they are prepared as they were for training.",
                NsmWarning,
                stacklevel=2,
            )
        return np.ascontiguousarray(x[order], np.float32)
