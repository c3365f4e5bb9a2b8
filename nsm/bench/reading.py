"""Reading configs, and importing the classes that they name."""

import importlib
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import get_loader

from nsm.errors import NsmError, suggestion


def read_yaml(path: Path) -> Any:
    # This loader, unlike PyYAML's, reads 1e-3 as a number.
    try:
        return get_loader("yaml")(path.read_text(encoding="utf-8"))
    except (yaml.YAMLError, UnicodeDecodeError) as error:
        raise NsmError(f"'{path}' is not valid YAML: {error}") from error


def check_keys(content: Any, known: Sequence[str], where: str) -> None:
    if not isinstance(content, Mapping):
        raise NsmError(f"Expected keys and values in {where}, but found {content!r:.60}.")
    for key in content:
        if key not in known:
            raise NsmError(f"Unknown key '{key}' in {where}. {suggestion(key, known)}")


def allow_imports_from(folders: Iterable[str]) -> None:
    """The user's own classes lie in the working folder, or beside their config."""
    sys.path += [folder for folder in folders if folder not in sys.path]


def import_class(path: Any) -> type:
    module, _, name = str(path).rpartition(".")
    try:
        found = getattr(importlib.import_module(module or "nsm.datamodules"), name)
    except (ImportError, AttributeError) as error:
        raise NsmError(f"Cannot import '{path}': {error}. Check its class_path.") from error
    if not isinstance(found, type):
        raise NsmError(f"'{path}' is not a class. Check its class_path.")
    return found
