"""Measuring the covariates' shape, and standardising them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nsm import scratch
from nsm.defaults import Shape
from nsm.threads import for_blocks, in_threads
from nsm.types import Matrix


def in_form(x: Matrix, *, is_sparse: bool) -> Matrix:
    """``x`` as CSR, or as a dense array."""
    if is_sparse == sparse.issparse(x):
        return x
    return x.toarray(order="F") if isinstance(x, sparse.csr_array) else sparse.csr_array(x)


def _by_column(x: Matrix) -> list[np.ndarray]:
    """Each column's values; of a sparse matrix, those stored and a zero if it has any."""
    if not isinstance(x, sparse.csr_array):
        return list(x.T)
    stored = x.tocsc()
    parts = np.split(stored.data, stored.indptr[1:-1])
    return [part if len(part) == x.shape[0] else np.append(part, 0) for part in parts]


def _count_values(column: np.ndarray) -> int:
    """1, 2, or 3 for more."""
    if len(set(column[:50].tolist())) > 2:
        return 3
    low, high = column.min(), column.max()
    return 1 if low == high else 2 if ((column == low) | (column == high)).all() else 3


@dataclass(frozen=True)
class ColumnKinds:
    """``n_values`` (D,) is 1, 2, or 3 for more. ``density`` (D,) is the share that is not zero."""

    rows: int
    n_values: np.ndarray
    density: np.ndarray

    @classmethod
    def of(cls, x: Matrix) -> "ColumnKinds":
        columns = _by_column(x)
        n_values = np.array([_count_values(column) for column in columns], int)
        nonzero = np.array(list(in_threads(np.count_nonzero, columns)))
        return cls(x.shape[0], n_values, nonzero / x.shape[0])

    @property
    def varying(self) -> np.ndarray:
        """(D,) the columns that models see: those that vary, or else the first."""
        varies = self.n_values > 1
        return varies if varies.any() else np.arange(len(varies)) == 0

    @property
    def mostly_zero(self) -> np.ndarray:
        """(D,) 1 up to a density of 0.4, falling to 0 at 0.6."""
        return ((0.6 - self.density) / 0.2).clip(0, 1)

    @property
    def shape(self) -> Shape:
        continuous, varying = self.n_values > 2, self.varying
        return Shape(
            self.rows,
            int(varying.sum()),
            int(continuous.sum()),
            float(self.mostly_zero[continuous].sum()),
            float(self.density[varying].mean()),
        )


@dataclass(frozen=True)
class Scaling:
    """A centre and a scale for each column, both (D,), and whether the result is sparse."""

    centre: np.ndarray
    scale: np.ndarray
    is_sparse: bool = False

    @classmethod
    def fit(
        cls, x: Matrix, kinds: ColumnKinds, raw_counts: float, shared: Sequence[slice] = ()
    ) -> "Scaling":
        """Two-valued columns become 0/1, and the others get mean 0 and SD 1.

        ``raw_counts`` is that of ``Defaults``. A sparse matrix's mostly zero columns are not
        centred, which changes no distance. The columns of a ``shared`` slice get one scale, the
        root mean square of their SDs.
        """
        columns, rows = _by_column(x), x.shape[0]

        is_shared = np.zeros(x.shape[1], bool)
        for span in shared:
            is_shared[span] = True

        def moments_of(j: int) -> tuple[float, float]:
            column = columns[j]
            if kinds.n_values[j] == 1 or (kinds.n_values[j] == 2 and not is_shared[j]):
                return column.min(), np.ptp(column)
            if len(column) == rows:
                return column.mean(), column.std()
            mean = column.sum() / rows
            squares = np.square(column - mean).sum() + (rows - len(column)) * mean**2
            return mean, np.sqrt(squares / rows)

        moments = list(in_threads(moments_of, range(x.shape[1])))
        centre, scale = np.array(moments, dtype=np.float64).reshape(-1, 2).T
        for span in shared:
            scale[span] = np.sqrt(
                np.square(scale[span]).sum() / max(1, np.count_nonzero(scale[span]))
            )
        scale = np.where(scale > 0, scale, 1.0) ** (1 - raw_counts * kinds.mostly_zero * ~is_shared)
        if sparse.issparse(x):
            centre = np.where(kinds.density > 0.5, centre, 0.0)
        return cls(centre, scale, sparse.issparse(x))

    def apply(self, x: Matrix, dtype: type = np.float32) -> Matrix:
        """Shape (n, D). A dense result is row-major, so that a batch of rows is cheap to fetch."""
        x = in_form(x, is_sparse=self.is_sparse)
        if isinstance(x, sparse.csr_array):
            centred = x - sparse.csr_array(np.ones((x.shape[0], 1))) @ sparse.csr_array(
                self.centre[None]
            )
            centred.data /= self.scale[centred.indices]
            return centred.astype(dtype)
        scaled = scratch.empty(x.shape, dtype)

        def scale(rows: slice) -> None:
            block = x[rows] - self.centre
            scaled[rows] = np.divide(block, self.scale, out=block)

        for_blocks(scale, *x.shape)
        return scaled
