"""A table's arrays and codes, from the files that a command or a config names."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from nsm.config_files import check_keys
from nsm.data.disk import map_npy
from nsm.data.events import Codes
from nsm.data.table import Table
from nsm.errors import NsmError
from nsm.storage import StrPath
from nsm.tables import read_table
from nsm.types import Json

_SHARED_READER_OPTIONS = ("encoding", "decimal", "thousands", "date_order")


def table_with_files(
    frame: pd.DataFrame, path: StrPath, arrays: Mapping[str, str], codes: Json, reader: Json
) -> Table:
    """``frame`` was read from ``path``, with the options ``reader``."""
    table = replace(Table.of(frame), folder=Path(path).expanduser().parent)
    mapped = {name: map_npy(Path(file).expanduser()) for name, file in arrays.items()}
    table.attach(mapped, _read_codes(codes, reader) if codes else None)
    return table


def _read_codes(options: Json, reader: Json) -> Codes:
    check_keys(options, ("path", "id", "code", "date", "before", "days"), "the codes' options")
    for key in ("path", "id", "code"):
        if options.get(key) is None:
            raise NsmError(
                f"The codes need a file, an id column and a code column. Give the {key}."
            )
    events = read_table(
        options["path"],
        text_columns=[options["id"], options["code"]],  # 250.10 is not 250.1
        columns=lambda name: name in (options.get("date"), options.get("before")),
        **{key: reader[key] for key in _SHARED_READER_OPTIONS if key in reader},
    )
    return Codes(events, **{key: value for key, value in options.items() if key != "path"})
