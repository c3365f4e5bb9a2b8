"""A matrix that stays on disk."""

import weakref
from pathlib import Path
from typing import IO

import numpy as np

from nsm.errors import NsmError

#: Rows that are read, and shuffled between epochs, as one piece.
ROWS_PER_READ = 256


class DiskMatrix:
    """A row-major matrix in an open file, indexed by a slice or an array of row numbers.

    Rows are read rather than mapped: mapped pages count as the process's own memory, which
    gets a job killed under some schedulers' limits.
    """

    def __init__(
        self, file: IO[bytes], shape: tuple[int, int], dtype: np.dtype, *, offset: int = 0
    ) -> None:
        self.shape = shape
        self.dtype = dtype
        self._file = file
        self._offset = offset
        weakref.finalize(self, file.close)

    @classmethod
    def from_npy(cls, path: Path) -> "DiskMatrix":
        """Open a ``.npy`` file. Axes after the first are flattened."""
        mapped = map_npy(path)
        if mapped.ndim < 2 or not mapped.flags.c_contiguous:
            raise NsmError(
                f"'{path}' must hold one row a unit in C order. Save it with "
                "numpy.save(path, numpy.ascontiguousarray(covariates))."
            )
        shape = (len(mapped), int(np.prod(mapped.shape[1:])))
        return cls(path.open("rb"), shape, mapped.dtype, offset=mapped.offset)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(self.shape[0])
            return self._read(start, stop)
        values = np.empty((len(rows), self.shape[1]), self.dtype)
        if len(rows):
            order = np.argsort(rows)
            for piece in np.split(order, np.flatnonzero(np.diff(rows[order] // ROWS_PER_READ)) + 1):
                wanted = rows[piece]
                values[piece] = self._read(wanted[0], wanted[-1] + 1)[wanted - wanted[0]]
        return values

    def _read(self, start: int, stop: int) -> np.ndarray:
        row_bytes = self.shape[1] * self.dtype.itemsize
        self._file.seek(self._offset + int(start) * row_bytes)
        content = self._file.read(int(stop - start) * row_bytes)
        return np.frombuffer(content, self.dtype).reshape(stop - start, self.shape[1])


def map_npy(path: Path) -> np.memmap:
    """Map a ``.npy`` file of numbers without reading it."""
    if not path.is_file():
        raise NsmError(f"There is no file '{path}'. Check the path.")
    try:
        mapped = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise NsmError(
            f"'{path}' is cut short or is not a .npy file of numbers. Save it again with "
            "numpy.save."
        ) from error
    if mapped.dtype.kind not in "biuf":
        raise NsmError(f"'{path}' holds values of type {mapped.dtype}. Save numbers.")
    return mapped
