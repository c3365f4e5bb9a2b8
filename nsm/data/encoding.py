"""The one way from a user's rows to a model's inputs, fitted once and replayed on new rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from nsm import defaults
from nsm.data.blocks import Block, Columns, restore_blocks, store_blocks
from nsm.data.scaling import ColumnKinds, Scaling, in_form
from nsm.data.table import Table
from nsm.types import Column, Json, Matrix


def block_values(blocks: list[Block], table: Table, rows: np.ndarray) -> Matrix:
    """The blocks side by side, unscaled."""
    parts = [block.values(table, rows) for block in blocks]
    if len(parts) == 1:
        return parts[0]
    if any(map(sparse.issparse, parts)):
        return sparse.hstack(list(map(sparse.csr_array, parts)), format="csr")
    return np.hstack(parts)


@dataclass(frozen=True)
class Encoder:
    """Blocks of covariates and their scaling, as a checkpoint stores them."""

    blocks: list[Block]
    scaling: Scaling

    @classmethod
    def fit(cls, frame: pd.DataFrame) -> "Encoder":
        block, x = Columns.fit_values(frame)
        kinds = ColumnKinds.of(x)
        stored = in_form(x, is_sparse=defaults.is_sparse(kinds.shape))
        return cls([block], Scaling.fit(stored, kinds, defaults.raw_counts(kinds.shape)))

    def transform(
        self, data: pd.DataFrame | Table, rows: np.ndarray | None = None, dtype: type = np.float32
    ) -> Matrix:
        """Shape (n, len(names)), for all rows or for ``rows``, which ascend."""
        table = data if isinstance(data, Table) else Table(data)
        rows = np.arange(len(table.frame)) if rows is None else rows
        return self.scaling.apply(block_values(self.blocks, table, rows), dtype)

    @property
    def columns(self) -> list[Column]:
        return [column for block in self.blocks for column in block.columns]

    @property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    def to_dict(self) -> Json:
        return {
            "blocks": store_blocks(self.blocks),
            "centre": self.scaling.centre.tolist(),
            "scale": self.scaling.scale.tolist(),
            "sparse": self.scaling.is_sparse,
        }

    @classmethod
    def from_dict(cls, stored: Json) -> "Encoder":
        if "blocks" not in stored:  # format 1
            stored = {**stored, "blocks": [{"kind": "columns", **stored}], "sparse": False}
        scaling = Scaling(np.array(stored["centre"]), np.array(stored["scale"]), stored["sparse"])
        return cls(restore_blocks(stored["blocks"]), scaling)
