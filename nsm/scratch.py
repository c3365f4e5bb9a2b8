"""Large arrays in nameless files, so that a study need not fit in memory.

They are ordinary NumPy arrays on a memory map, so every stage and every result is as in memory.
Outside ``scratch_space`` nothing goes to disk.
"""

import mmap
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from nsm.errors import NsmError

if TYPE_CHECKING:
    import pandas as pd
    from _typeshed import DataclassInstance

Array = TypeVar("Array")
Record = TypeVar("Record", bound="DataclassInstance")

_SMALLEST_BYTES = 1 << 20
_BYTES_PER_GATHER = 1 << 27
_SECONDS_BETWEEN_RELEASES = 0.01
_folder: ContextVar[Path | None] = ContextVar("scratch", default=None)
_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_lock = threading.Lock()


@contextmanager
def scratch_space(folder: Path) -> Iterator[None]:
    """Inside the block, large arrays live in ``folder``. The files vanish with the arrays."""
    token, done = _folder.set(folder), threading.Event()
    releaser = threading.Thread(target=_keep_releasing, args=(done,), daemon=True)
    releaser.start()
    try:
        yield
    finally:
        _folder.reset(token)
        done.set()
        releaser.join()


def _keep_releasing(done: threading.Event) -> None:
    while not done.wait(_SECONDS_BETWEEN_RELEASES):
        _release()


def _release() -> None:
    """Hand mapped pages back to the system's file cache, which keeps them if it has room.

    They would otherwise count as the process's own, and some schedulers would kill the job.
    """
    with _lock:
        for mapped in _maps if hasattr(mmap, "MADV_DONTNEED") else ():
            mapped.madvise(mmap.MADV_DONTNEED)


class _Mapped(np.ndarray):
    """A matrix whose scattered rows are fetched region by region, or all its pages would be in."""

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(np.ndarray)
        if not (isinstance(key, np.ndarray) and key.ndim == 1 and key.dtype.kind == "i"):
            return plain[key]
        region = key // max(1, _BYTES_PER_GATHER * len(self) // max(1, self.nbytes))
        if not len(key) or np.ptp(region) < 2:
            return plain[key]
        taken = np.empty((len(key), *self.shape[1:]), self.dtype)
        for number in np.unique(region):
            taken[region == number] = plain[key[region == number]]
            _release()
        return taken

    def __array_wrap__(self, result: np.ndarray, context: Any = None, scalar: bool = False) -> Any:
        return result[()] if scalar else result.view(np.ndarray)


def is_active() -> bool:
    return _folder.get() is not None


def empty(
    shape: tuple[int, ...], dtype: DTypeLike = np.float64, order: Literal["C", "F"] = "C"
) -> np.ndarray:
    folder, size = _folder.get(), int(np.prod(shape)) * np.dtype(dtype).itemsize
    if folder is None or size < _SMALLEST_BYTES or np.dtype(dtype).hasobject:
        return np.empty(shape, dtype, order)
    try:
        # Writing to a map on a full disk kills the process, so the room is claimed first.
        if shutil.disk_usage(folder).free < size:
            raise OSError(0, "The disk is full")
        with tempfile.TemporaryFile(dir=folder) as file:
            file.truncate(size)
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            mapped = mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise NsmError(
            f"Cannot keep the working arrays in '{folder}': {error.strerror}. Choose another "
            "folder with --scratch-dir."
        ) from error
    with _lock:
        _maps.add(mapped)
    kind = _Mapped if len(shape) == 2 and size > _BYTES_PER_GATHER else np.ndarray
    return kind(shape, dtype, mapped, order=order)


def spill(array: Array) -> Array:
    """A copy on disk of a NumPy array; anything else, as it is."""
    if not (is_active() and isinstance(array, np.ndarray)) or array.nbytes < _SMALLEST_BYTES:
        return array
    copy = empty(array.shape, array.dtype)
    copy[...] = array
    return copy  # type: ignore[return-value]


def spill_fields(record: Record) -> Record:
    """A dataclass with its arrays on disk."""
    if not is_active():
        return record
    return replace(record, **{f.name: spill(getattr(record, f.name)) for f in fields(record)})


def take(x: Array, rows: np.ndarray) -> Array:
    """``x[rows]``."""
    if not (is_active() and isinstance(x, np.ndarray)):
        return x[rows]  # type: ignore[index]
    taken = empty((len(rows), *x.shape[1:]), x.dtype)
    for start in range(0, len(rows), 1 << 16):
        taken[start : start + (1 << 16)] = x[rows[start : start + (1 << 16)]]
    return taken  # type: ignore[return-value]


def take_frame(frame: "pd.DataFrame", rows: np.ndarray) -> "pd.DataFrame":
    """``frame.iloc[rows]``."""
    import pandas as pd

    if not is_active():
        return frame.iloc[rows]
    columns = {
        position: take(column.to_numpy(), rows)
        if isinstance(column.dtype, np.dtype)
        else column.array[rows]
        for position, (_, column) in enumerate(frame.items())
    }
    taken = pd.DataFrame(columns, frame.index[rows], copy=False)
    taken.columns = frame.columns
    return taken
