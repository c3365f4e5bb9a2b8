"""Reading tables as people save them, and writing CSV that is safe to open."""

import importlib
from typing import TYPE_CHECKING, Any

from nsm.tables.options import add_reader_arguments, reader_options

if TYPE_CHECKING:
    from nsm.tables.read import read_table
    from nsm.tables.words import check_stray_words, is_missing_text
    from nsm.tables.write import write_csv

__all__ = [
    "add_reader_arguments",
    "check_stray_words",
    "is_missing_text",
    "read_table",
    "reader_options",
    "write_csv",
]

_MODULES = {
    "check_stray_words": "words",
    "is_missing_text": "words",
    "read_table": "read",
    "write_csv": "write",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that building the command line's parser does not load pandas.
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
