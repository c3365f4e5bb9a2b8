"""Writing files so that nothing is lost, and checking the format of what is read back."""

import itertools
import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nsm.errors import NsmError

StrPath = str | os.PathLike[str]


@contextmanager
def atomic_path(path: StrPath, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path that becomes ``path`` only if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise NsmError(f"'{target}' is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise NsmError(f"'{target}' already exists. Choose another name or pass overwrite=True.")
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise NsmError(f"Cannot write '{target}': {error.strerror or error}.") from error


def write_text(path: StrPath, text: str, *, overwrite: bool = False) -> None:
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: StrPath, content: Any, *, overwrite: bool = False) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""
    text = json.dumps(plain(content), indent=2, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n", overwrite=overwrite)


def plain(value: Any) -> Any:
    """The value in JSON's own types."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def new_folder(parent: StrPath, stem: str) -> Path:
    """Create ``stem``, or else ``stem-2``, ``stem-3``...; safe when processes race."""
    try:
        Path(parent).mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):
            folder = Path(parent, stem if number == 1 else f"{stem}-{number}")
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            break
    except OSError as error:
        raise NsmError(f"Cannot create a folder in '{parent}': {error.strerror}.") from error
    return folder


def check_format_version(found: object, supported: int, source: StrPath) -> None:
    """Refuse a stored file that is not ours, or that a later release wrote."""
    if not isinstance(found, int):
        raise NsmError(f"'{source}' has no format version, so nsm did not write it.")
    if found > supported:
        raise NsmError(
            f"'{source}' has format version {found}, and this release reads up to {supported}. "
            "Upgrade neural-score-matching."
        )
