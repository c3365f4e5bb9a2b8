"""Finding the benchmark data sets on disk, fetching those that are missing, and reading them."""

import io
import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pooch

from nsm.errors import NsmError
from nsm.progress import progress

_TIMEOUT_SECONDS = 30


def cache_folder() -> Path:
    return Path(pooch.os_cache("neural-score-matching"))


def data_folder(data_dir: str | Path | None) -> Path:
    """``data_dir`` if given, else ``NSM_DATA_DIR``, else the user's cache folder."""
    return Path(data_dir or os.environ.get("NSM_DATA_DIR") or cache_folder()).expanduser()


def fetch(url: str, path: Path, *, sha256: str | None) -> Path:
    """Download ``url`` to ``path`` unless it is there. A failed download leaves nothing."""
    if path.exists():
        return path
    logger = pooch.get_logger()
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.WARNING)
        bar = _Bar(f"Downloading {path.name}", stack)
        downloader = pooch.HTTPDownloader(progressbar=bar, timeout=_TIMEOUT_SECONDS)
        try:
            pooch.retrieve(url, sha256, path.name, path.parent, downloader=downloader)
        except OSError as error:
            raise NsmError(
                f"'{path}' is missing, and downloading it failed ({type(error).__name__}). "
                f"Get {url} and save it at that path, or set NSM_DATA_DIR to a folder that has "
                "the data."
            ) from error
        except ValueError as error:
            raise NsmError(
                f"The download from {url} does not have the expected SHA-256, so it was thrown "
                f"away. Try again, or save an intact copy as '{path}'."
            ) from error
    return path


class _Bar:
    """Our progress bar, behind the part of tqdm's interface that pooch uses."""

    def __init__(self, description: str, stack: ExitStack) -> None:
        self.total = 0
        self._open = lambda: stack.enter_context(progress(description, self.total or 1))
        self._advance: Callable[[float], None] | None = None

    def update(self, amount: int) -> None:
        self._advance = self._advance or self._open()
        self._advance(amount)

    def reset(self) -> None:
        pass

    def close(self) -> None:
        pass


def damaged(path: Path, problem: str) -> NsmError:
    return NsmError(
        f"'{path}' is cut short or damaged: {problem}. Replace it, or delete it so that it is "
        "downloaded again."
    )


def parse_csv(
    content: bytes, path: Path, *, header: bool, columns: int, rows: int | None = None
) -> pd.DataFrame:
    """Parse a benchmark file, refusing one of the wrong shape or with a value missing."""
    if not content.endswith(b"\n"):
        raise damaged(path, "its last line is not complete")
    try:
        frame = pd.read_csv(io.BytesIO(content), header=0 if header else None)
    except ValueError as error:
        raise damaged(path, "it is not a CSV table") from error
    if frame.shape[1] != columns:
        raise damaged(path, f"it has {frame.shape[1]} columns in place of {columns}")
    if rows is not None and len(frame) != rows:
        raise damaged(path, f"it has {len(frame):,} rows in place of {rows:,}")
    if (bad := np.flatnonzero((frame.isna() | frame.isin([np.inf, -np.inf])).any(axis=1))).size:
        raise damaged(path, f"line {bad[0] + 1 + header:,} has a missing or infinite value")
    return frame


def numbers(frame: pd.DataFrame, path: Path) -> np.ndarray:
    """The float64 values of a table that must hold no text."""
    try:
        return frame.to_numpy(np.float64, copy=True)
    except ValueError as error:
        raise damaged(path, "it has text in place of a number") from error
