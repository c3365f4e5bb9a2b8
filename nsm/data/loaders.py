"""Loaders that slice whole batches out of a matrix."""

import math
import warnings
from collections.abc import Iterator
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nsm.data.cohort import Cohort, rows_per_block
from nsm.data.disk import ROWS_PER_READ, DiskMatrix

_MOST_ROWS_IN_AN_ORDERED_BATCH = 8192


class Batch(NamedTuple):
    """``x`` is ``(n, columns)``; the rest are ``(n,)``. ``rows`` are the user's positions."""

    x: Tensor
    treatment: Tensor
    rows: Tensor
    propensity: Tensor | None = None
    outcome: Tensor | None = None


class Share(NamedTuple):
    """This process's place among those that divide the work."""

    rank: int = 0
    world_size: int = 1

    def of(self, rows: np.ndarray) -> np.ndarray:
        """A contiguous part of ``rows``. In rank order, the parts make up the whole."""
        return np.array_split(rows, self.world_size)[self.rank]


def as_tensor(values: Any, *, keep_sparse: bool = False, dtype: type = np.float32) -> Tensor:
    """An array or a CSR matrix as a tensor."""
    if not sparse.issparse(values):
        return torch.from_numpy(np.require(values, dtype, "W"))
    values = values.astype(dtype, copy=False)
    if not keep_sparse:
        return torch.from_numpy(values.toarray())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            torch.from_numpy(values.indptr),
            torch.from_numpy(values.indices),
            torch.from_numpy(values.data),
            values.shape,
            check_invariants=False,
        )


def _optional(values: np.ndarray | None, rows: np.ndarray) -> Tensor | None:
    return None if values is None else as_tensor(values[rows])


class ShuffledLoader:
    """Training batches, in an order fixed by the seed and the epoch, so that a run can resume.

    Gradients are averaged at every step, so all processes must take equally many. Up to
    ``world_size - 1`` rows are therefore seen twice in an epoch.
    """

    def __init__(
        self,
        cohort: Cohort,
        rows: np.ndarray,
        *,
        batch_size: int,
        seed: int,
        share: Share,
        keep_sparse: bool = False,
    ) -> None:
        self.cohort = cohort
        self.rows = np.sort(rows)
        self.batch_size = batch_size
        self.seed = seed
        self.share = share
        self.keep_sparse = keep_sparse
        self.epoch = 0
        self._rows_per_process = math.ceil(len(rows) / share.world_size)

    @property
    def sampler(self) -> "ShuffledLoader":
        """Where Lightning looks for ``set_epoch``."""
        return self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return math.ceil(self._rows_per_process / self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        size = self.batch_size
        for window in self._windows():
            x = self.cohort.covariates[window]
            treatment = as_tensor(self.cohort.treatment[window]).split(size)
            rows = torch.from_numpy(self.cohort.positions_of(window)).split(size)
            outcome = _optional(self.cohort.outcome, window)
            rest = repeat(None), repeat(None) if outcome is None else outcome.split(size)
            if sparse.issparse(x):
                starts = range(0, len(window), size)
                xs = (as_tensor(x[at : at + size], keep_sparse=self.keep_sparse) for at in starts)
                yield from map(Batch, xs, treatment, rows, *rest)
            else:
                yield from map(Batch, as_tensor(x).split(size), treatment, rows, *rest)

    def _windows(self) -> Iterator[np.ndarray]:
        """This process's rows for the epoch, as many batches at a time as are fetched at once."""
        rng = np.random.default_rng([self.seed, self.epoch])
        on_disk = isinstance(self.cohort.covariates, DiskMatrix)
        rows = self.rows
        if self.cohort.sample_weight is not None:
            # Systematic resampling, so that any network's loss is the weighted one on average.
            totals = np.cumsum(self.cohort.sample_weight[rows])
            places = (np.arange(len(rows)) + rng.random()) * totals[-1] / len(rows)
            rows = rows[np.searchsorted(totals, places).clip(max=len(rows) - 1)]
        if on_disk:
            # Reading single rows is slow, so shuffle short runs here and their rows below.
            runs = np.split(rows, range(ROWS_PER_READ, len(rows), ROWS_PER_READ))
            order = np.concatenate([runs[run] for run in rng.permutation(len(runs))])
        else:
            order = rng.permutation(rows)
        if len(order) % self.share.world_size:
            order = np.resize(order, self._rows_per_process * self.share.world_size)
        order = self.share.of(order)
        step = max(1, rows_per_block(self.cohort.covariates) // self.batch_size) * self.batch_size
        for start in range(0, len(order), step):
            window = order[start : start + step]
            yield rng.permutation(window) if on_disk else window


def ordered_batches(
    covariates: Any, rows: np.ndarray, *, keep_sparse: bool, at_least: int = 1
) -> list[np.ndarray]:
    """Cut ``rows``, sorted, into nearly equal batches that are large but fit in memory."""
    size = min(rows_per_block(covariates, dense=not keep_sparse), _MOST_ROWS_IN_AN_ORDERED_BATCH)
    return np.array_split(np.sort(rows), max(at_least, math.ceil(len(rows) / size)))


class OrderedLoader:
    """Batches in row order. Each row goes to exactly one process, with no padding."""

    def __init__(
        self, cohort: Cohort, rows: np.ndarray, *, share: Share, keep_sparse: bool = False
    ) -> None:
        self.cohort = cohort
        self.keep_sparse = keep_sparse
        # Lightning needs every process to take equally many steps, so each batch is divided.
        batches = ordered_batches(cohort.covariates, rows, keep_sparse=keep_sparse)
        self._batches = [share.of(batch) for batch in batches]

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Batch]:
        cohort = self.cohort
        for rows in self._batches:
            yield Batch(
                as_tensor(cohort.covariates[rows], keep_sparse=self.keep_sparse),
                as_tensor(cohort.treatment[rows]),
                torch.from_numpy(cohort.positions_of(rows)),
                _optional(cohort.propensity, rows),
                _optional(cohort.outcome, rows),
            )
