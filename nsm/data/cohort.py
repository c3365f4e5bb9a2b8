"""A data set as plain arrays, and its split."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsm import scratch
from nsm.data.blocks.base import Block, Terms
from nsm.data.components import ColumnGroup, Components
from nsm.data.encoding import Encoder, spans
from nsm.data.ordering import thinned
from nsm.data.scaling import in_form
from nsm.data.table import Table
from nsm.errors import NsmError
from nsm.threads import for_blocks
from nsm.types import Column, Matrix

_VALUES_PER_BLOCK = 2**22
_ROWS_FOR_COMPONENTS = 20_000


@dataclass(frozen=True, eq=False)
class Cohort:
    """Units, in either door. Each array has one entry a unit, or is None if unknown.

    Attributes:
        covariates: ``(n, columns)``: a DataFrame, an array, a CSR matrix or a ``DiskMatrix``.
        treatment: Booleans.
        outcome: The observed outcome.
        mu0: The expected outcome without treatment.
        mu1: The expected outcome with treatment.
        propensity: The true probability of treatment.
        ids: Labels for the units in exported files.
        names: One for each column, where ``covariates`` is not a DataFrame.
        rows: Each unit's position in the user's data, if a study has put them in its own order.
        table: That data, for the columns with other roles.
        encoder: How it became ``covariates``, which are then unscaled, and how to scale them.
        varying: Marks the covariates that are not constant.
        cluster: Codes from 0. Rows of one cluster are not independent.
        sample_weight: How many of the population each unit stands for, with mean 1.
        exposure: The time over which the outcome was counted.
    """

    covariates: Any
    treatment: np.ndarray
    outcome: np.ndarray | None = None
    mu0: np.ndarray | None = None
    mu1: np.ndarray | None = None
    propensity: np.ndarray | None = None
    ids: pd.Series | None = None
    names: list[str] | None = None
    rows: np.ndarray | None = None
    table: Table | None = None
    encoder: Encoder | None = None
    varying: np.ndarray | None = None
    cluster: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    exposure: np.ndarray | None = None

    def __len__(self) -> int:
        return self.covariates.shape[0]

    def take(self, rows: np.ndarray) -> "Cohort":
        """A study's cohort with only these of its rows."""
        names = ("covariates", "treatment", "cluster", "sample_weight", "exposure")
        parts = {
            name: values[rows] for name in names if (values := getattr(self, name)) is not None
        }
        return replace(self, **parts, rows=self.positions[rows])

    def column_names(self) -> list[str]:
        """The covariates' names, or ``x0``, ``x1``... where they have none."""
        if isinstance(self.covariates, pd.DataFrame):
            return [str(name) for name in self.covariates.columns]
        return self.names or [f"x{column}" for column in range(self.covariates.shape[1])]

    @property
    def positions(self) -> np.ndarray:
        """Each unit's row in the user's data, counted from 0."""
        return np.arange(len(self)) if self.rows is None else self.rows

    def positions_of(self, units: np.ndarray) -> np.ndarray:
        return units if self.rows is None else self.rows[units]

    @property
    def source(self) -> Table:
        if self.table is None:
            raise NsmError("This cohort has no table, so its columns cannot be named.")
        return self.table

    def numbers(self, name: Column, role: str = "column") -> np.ndarray:
        """A column of the user's table, which must be numbers or dates: (n,)."""
        return self.source.numbers(name, role, self.positions)

    def categories(self, name: Column, role: str = "column") -> tuple[np.ndarray, list]:
        """A column of the user's table as codes (n,), and each code's value."""
        return self.source.categories(name, role, self.positions)

    def scaled(self, dtype: type) -> Matrix:
        """The standardised covariates without the constant ones, which so change no result."""
        if self.encoder is None:
            return self.covariates
        x = self.encoder.scaling.apply(self.covariates, dtype)
        if self.varying is None or self.varying.all():
            return x
        if sparse.issparse(x):
            return x[:, self.varying]
        varying, kept = self.varying, scratch.empty((len(self), int(self.varying.sum())), dtype)
        for_blocks(lambda rows: np.copyto(kept[rows], x[rows].compress(varying, axis=1)), *x.shape)
        return kept

    @cached_property
    def model_matrix(self) -> Matrix:
        """``scaled`` in float32: what the built-in scores and the outcome model see."""
        return self.scaled(np.float32)

    def network_inputs(self) -> Matrix:
        """What a DataModule would give a network: a table encoded, and a matrix as it came."""
        if self.encoder is None:
            return self.covariates
        if self.source.by_position and not any(block.label for block in self.encoder.blocks):
            is_sparse = self.source.matrix is not None
            return in_form(self.covariates, is_sparse=is_sparse).astype(np.float32)
        return self.encoder.network_scaling.apply(self.covariates)

    def components(self, rows: np.ndarray) -> np.ndarray:
        """Some rows' principal components, in which distance means similarity: (len(rows), d)."""
        return self.projection(self.covariates[rows])

    @cached_property
    def projection(self) -> Components:
        columns = np.arange(self.covariates.shape[1])
        varying = columns >= 0 if self.varying is None else self.varying
        blocks = spans(self.encoder.blocks) if self.encoder else ()
        groups = [ColumnGroup(columns[s][varying[s]], block.shared_units) for block, s in blocks]
        x = self.covariates[thinned(self.treatment, _ROWS_FOR_COMPONENTS)]
        return Components.fit(x, [group for group in groups if len(group.columns)])

    def by_block(self) -> Iterator[tuple[Block, Matrix]]:
        """Each block of a study's cohort, with its unscaled columns."""
        blocks = self.encoder.blocks if self.encoder else []
        for block, span in spans(blocks):
            yield block, self.covariates if len(blocks) == 1 else self.covariates[:, span]

    @cached_property
    def terms(self) -> list[tuple[Block, Terms]]:
        """What balance is judged on: ordinary columns, common words and codes, and dimensions."""
        return [
            (block, block.terms(self.source, self.positions, x)) for block, x in self.by_block()
        ]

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


def split_by_cluster(cluster: np.ndarray, split: Callable[[int], Split]) -> Split:
    """Split the clusters as ``split`` would that many rows."""
    found = split(int(cluster.max()) + 1)
    parts = (found.train, found.validation, found.test)
    return Split(*(np.flatnonzero(np.isin(cluster, part)) for part in parts))


def rows_per_block(covariates: Any, *, dense: bool = False) -> int:
    """How many rows fit in a few tens of megabytes, as stored or once made dense."""
    rows, width = covariates.shape
    if sparse.issparse(covariates) and not dense:
        width = covariates.nnz // max(rows, 1)
    return max(1, _VALUES_PER_BLOCK // max(width, 32))


def row_blocks(covariates: Any, *, dense: bool = False) -> Iterator[tuple[slice, Any]]:
    """Walk through a matrix, yielding a range of rows and their values."""
    step = rows_per_block(covariates, dense=dense)
    for start in range(0, covariates.shape[0], step):
        rows = slice(start, start + step)
        yield rows, covariates[rows]
