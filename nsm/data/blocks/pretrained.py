"""Loading pretrained encoders, and keeping their outputs on disk."""

import hashlib
import importlib
import os
import sqlite3
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from nsm.data.download import cache_folder
from nsm.errors import NsmError, NsmWarning
from nsm.progress import progress

if TYPE_CHECKING:
    from torch import nn

_ITEMS_PER_STEP = 128


@contextmanager
def loading(package: str, model: str, option: str) -> Iterator[ModuleType]:
    """Import ``package``, and word whatever goes wrong while the block loads ``model``."""
    try:
        module = importlib.import_module(package)
        from transformers.utils import logging
    except ImportError as error:
        raise NsmError(
            f"{option} needs the package {package.replace('_', '-')}. Install it with: "
            "pip install 'neural-score-matching[pretrained]'"
        ) from error
    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield module
    except Exception as error:  # the hub, the file formats and the model classes share no class
        cause = " ".join(str(error).split())[:300]
        raise NsmError(
            f"Cannot load the {option} '{model}'. Give a name on huggingface.co, with a network "
            f"connection, or a model's folder. The library said: {cause}"
        ) from error
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()


def fingerprint(model: "nn.Module", settings: object) -> str:
    """Of the weights, so that a model which changed under its name is not taken for the old one."""
    digest = hashlib.sha256(repr(settings).encode())
    for weights in model.parameters():
        digest.update(weights.detach().float().cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()


def check_unchanged(found: str, trained_with: str, model: str) -> None:
    if found != trained_with:
        raise NsmError(
            f"The model '{model}' has other weights than when the network was trained on its "
            "embeddings. Restore that version, or train again."
        )


def cached(
    model: str, contents: Sequence[bytes], embed: Callable[[list[int]], np.ndarray], title: str
) -> np.ndarray:
    """A float32 row for each content. ``embed`` gets the positions that the cache lacks."""
    keys = [hashlib.sha256(model.encode() + content).digest() for content in contents]
    with closing(_open_cache()) as cache:
        query = "SELECT vector FROM embeddings WHERE key = ?"
        found = [(cache.execute(query, (key,)).fetchone() or [None])[0] for key in keys]
        lacking = [position for position, vector in enumerate(found) if vector is None]
        with progress(title, len(lacking)) as advance:
            for start in range(0, len(lacking), _ITEMS_PER_STEP):
                part = lacking[start : start + _ITEMS_PER_STEP]
                for position, vector in zip(part, embed(part), strict=True):
                    found[position] = np.asarray(vector, np.float32).tobytes()
                with suppress(sqlite3.Error), cache:  # a full disk costs only the cache
                    entries = [(keys[position], found[position]) for position in part]
                    cache.executemany("INSERT OR REPLACE INTO embeddings VALUES (?, ?)", entries)
                advance(len(part))
    return np.frombuffer(b"".join(found), np.float32).reshape(len(keys), -1)


def _open_cache() -> sqlite3.Connection:
    path = Path(os.environ.get("NSM_CACHE_DIR") or cache_folder(), "embeddings.sqlite").expanduser()
    create = "CREATE TABLE IF NOT EXISTS embeddings (key BLOB PRIMARY KEY, vector BLOB)"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)  # embeddings can disclose what they encode
        return sqlite3.connect(path, timeout=60).execute(create).connection
    except (OSError, sqlite3.Error) as error:
        warnings.warn(
            f"Embeddings are not being cached ({error}). Delete embeddings.sqlite if it is "
            "damaged, or set NSM_CACHE_DIR to a folder that you can write to.",
            NsmWarning,
            stacklevel=2,
        )
        return sqlite3.connect(":memory:").execute(create).connection
