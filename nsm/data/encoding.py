"""The one way from a user's rows to a model's inputs, fitted once and replayed on new rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from nsm import defaults
from nsm.data.blocks.base import Block, fit_blocks, restore_blocks, store_blocks
from nsm.data.roles import Roles
from nsm.data.row_numbers import counting_rows_of
from nsm.data.scaling import ColumnKinds, Scaling, in_form
from nsm.data.table import Table
from nsm.errors import NsmError
from nsm.types import Column, Json, Matrix, Part


def side_by_side(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    if any(map(sparse.issparse, parts)):
        return sparse.hstack(list(map(sparse.csr_array, parts)), format="csr")
    return np.hstack(parts)


def spans(blocks: list[Block]) -> Iterator[tuple[Block, slice]]:
    """Each block, and its columns among all the blocks'."""
    start = 0
    for block in blocks:
        yield block, slice(start, start := start + len(block.names))


@dataclass(frozen=True)
class Encoder:
    """Blocks of covariates and their scaling, as a checkpoint stores them."""

    blocks: list[Block]
    scaling: Scaling

    @classmethod
    def fit(cls, data: pd.DataFrame | Table, roles: Roles | None = None) -> "Encoder":
        """By default every column is a covariate."""
        table = data if isinstance(data, Table) else Table(data)
        roles = roles or Roles(covariates=table.columns)
        blocks, parts = fit_blocks(table, roles, np.arange(len(table.frame)))
        kinds = ColumnKinds.of(x := side_by_side(parts))
        x = in_form(x, is_sparse=defaults.is_sparse(kinds.shape))
        return cls.of_values(blocks, x, kinds, defaults.raw_counts(kinds.shape))

    @classmethod
    def of_values(
        cls, blocks: list[Block], x: Matrix, kinds: ColumnKinds, raw_counts: float
    ) -> "Encoder":
        labels = [block.label for block in blocks if block.label]
        if repeated := {label for label in labels if labels.count(label) > 1}:
            raise NsmError(f"Two blocks of covariates are called '{min(repeated)}'. Rename one.")
        shared = [span for block, span in spans(blocks) if block.shared_units]
        return cls(blocks, Scaling.fit(x, kinds, raw_counts, shared))

    @cached_property
    def network_scaling(self) -> Scaling:
        """``scaling``, except that arrays, pixels and token ids stay as they are."""
        centre, scale = self.scaling.centre.copy(), self.scaling.scale.copy()
        for block, span in spans(self.blocks):
            if block.is_unscaled:
                centre[span], scale[span] = 0, 1
        return replace(self.scaling, centre=centre, scale=scale)

    def transform(
        self, data: pd.DataFrame | Table, rows: np.ndarray | None = None, dtype: type = np.float32
    ) -> Matrix:
        """A network's inputs, (n, len(names)), for all rows or for ``rows``, which ascend."""
        table = data if isinstance(data, Table) else Table(data)
        rows = np.arange(len(table.frame)) if rows is None else rows
        with counting_rows_of(rows):
            x = side_by_side([block.values(table, rows) for block in self.blocks])
        return self.network_scaling.apply(x, dtype)

    @property
    def columns(self) -> list[Column]:
        return [column for block in self.blocks for column in block.columns]

    @property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    @property
    def layout(self) -> dict[str, Part]:
        """Where each block lies in a network's inputs. Ordinary columns are called ``""``."""
        return {
            block.label: Part(span.start, span.stop, block.unit_shape, block.model)
            for block, span in spans(self.blocks)
        }

    def roles(self) -> Json:
        """The fields of ``Roles`` that name its data."""
        roles: Json = {"covariates": [], "categorical": [], "text": [], "images": []}
        for block in self.blocks:
            block.add_to(roles)
        return roles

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
