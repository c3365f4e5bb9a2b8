"""Data sets that have no download, and must be put in the data folder."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from nsm.errors import NsmError, listing


def read_local(path: Path, columns: Sequence[str]) -> pd.DataFrame:
    """A CSV or Parquet file that has at least these columns, and no missing value."""
    advice = "docs/data-sets.md says where it comes from and what it holds."
    if not path.is_file():
        raise NsmError(f"'{path}' is missing. Put it there or set NSM_DATA_DIR; {advice}")
    try:
        frame = pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
    except (OSError, ValueError) as error:
        raise NsmError(f"'{path}' cannot be read: {error}. Replace it; {advice}") from error
    if absent := [name for name in columns if name not in frame]:
        raise NsmError(f"'{path}' has no column {listing(absent)}. Replace it; {advice}")
    if frame.empty or frame.isna().any(axis=None):
        raise NsmError(f"'{path}' is empty or has missing values. Replace it; {advice}")
    return frame
