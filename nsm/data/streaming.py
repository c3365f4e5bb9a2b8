"""Encoding a Parquet file a piece at a time, so that its covariates are never all in memory."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nsm.data.column_codes import MAX_LEVELS
from nsm.data.disk import DiskMatrix
from nsm.data.encoding import Encoder
from nsm.data.scaling import in_form
from nsm.errors import NsmError
from nsm.progress import progress

_VALUES_PER_PIECE = 2**21
_VALUES_TO_FIT_ON = 2**22
_FEWEST_ROWS_TO_FIT_ON = 10_000


class ParquetColumns:
    """Some columns of a Parquet file, not yet read. By default all but pandas' unnamed index."""

    def __init__(self, path: Path, columns: list[str] | None = None) -> None:
        self.path = path
        with self._open() as file:
            names = [name for name in file.schema_arrow.names if not name.startswith("__index_l")]
            self.columns = names if columns is None else columns
            self.has_lists = any(pa.types.is_nested(field.type) for field in file.schema_arrow)
            self.shape = (file.metadata.num_rows, len(self.columns))

    def read(self) -> pd.DataFrame:
        with self._open() as file:
            return _frame(file.read(self.columns))

    def sample(self) -> pd.DataFrame:
        """Enough rows to fit an encoding: a random part, and the first of each rare value.

        A category or a gap that the sample lacked would get no column of its own.
        """
        rows, size = self.shape[0], max(_FEWEST_ROWS_TO_FIT_ON, _VALUES_TO_FIT_ON // self.shape[1])
        drawn = np.zeros(rows, bool)
        drawn[np.random.default_rng(0).choice(rows, min(size, rows), replace=False)] = True
        seen: list[set] = [set() for _ in self.columns]
        parts = []
        for place, piece in self._pieces("Sampling"):
            keep = drawn[place]
            for column, known in zip(piece.columns, seen, strict=True):
                keep[_rows_with_new_values(column, known)] = True
            parts.append(piece.filter(keep))
        return _frame(pa.Table.from_batches(parts))

    def encode(self, encoder: Encoder, scratch_dir: Path) -> DiskMatrix:
        """Write the encoded rows to a nameless file, which vanishes with the process."""
        scratch_dir.mkdir(parents=True, exist_ok=True)
        file = tempfile.TemporaryFile(dir=scratch_dir)  # noqa: SIM115  the matrix closes it
        matrix = DiskMatrix(file, (self.shape[0], len(encoder.names)), np.dtype(np.float32))
        for place, piece in self._pieces("Encoding", width=matrix.shape[1]):
            try:
                encoded = in_form(encoder.transform(_frame(piece)), is_sparse=False)
            except NsmError as error:
                where = f" Add {place.start:,} to any row number above." if place.start else ""
                raise NsmError(f"{error}{where}") from error
            try:
                file.write(np.ascontiguousarray(encoded).data)
            except OSError as error:
                raise NsmError(
                    f"Cannot write the encoded rows in '{scratch_dir}': {error.strerror}. "
                    "Choose another folder with --data.scratch_dir."
                ) from error
        pa.default_memory_pool().release_unused()
        return matrix

    def _pieces(self, task: str, *, width: int = 0) -> Iterator[tuple[slice, pa.RecordBatch]]:
        size = max(1, _VALUES_PER_PIECE // max(width, self.shape[1]))
        start = 0
        with self._open() as file, progress(task, self.shape[0]) as advance:
            for piece in file.iter_batches(size, columns=self.columns, use_threads=False):
                yield slice(start, start + len(piece)), piece
                start += len(piece)
                advance(len(piece))

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        try:
            # With a buffer, a huge row group is read in parts.
            with pq.ParquetFile(self.path, buffer_size=2**16, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise NsmError(
                f"Cannot read '{self.path}' as Parquet. It is missing, cut short or in another "
                f"format ({error})"
            ) from error


def _frame(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    return table.to_pandas(ignore_metadata=True, date_as_object=False)


def _rows_with_new_values(column: pa.Array, known: set) -> list[int]:
    """The first row of a gap and of each label that is not in ``known``, which is updated."""
    rows = []
    if None not in known:
        gaps = pc.is_null(column, nan_is_null=True)
        if pc.any(gaps).as_py():
            known.add(None)
            rows.append(pc.index(gaps, True).as_py())
    labelled = pa.types.is_string, pa.types.is_large_string, pa.types.is_dictionary
    if any(test(column.type) for test in labelled) and len(known) <= MAX_LEVELS:
        labels = column.to_pandas().dropna().drop_duplicates()[: MAX_LEVELS + 1]
        rows += [row for row, label in labels.items() if label not in known]
        known.update(labels)
    return rows
