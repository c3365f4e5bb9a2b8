"""Any DataFrame as Parquet and a little JSON, without pickle."""

import datetime
import io
import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nsm.storage import plain


def encode_label(label: Any) -> Any:
    """A column's name, or a cell of mixed type, in JSON's types. What JSON lacks is tagged."""
    if isinstance(label, tuple):
        return {"tuple": [encode_label(part) for part in label]}
    if label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, datetime.date | np.datetime64):
        return {"time": pd.Timestamp(label).isoformat()}
    return {"dict": plain(label)} if isinstance(label, dict) else plain(label)


def decode_label(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "tuple" in stored:
        return tuple(map(decode_label, stored["tuple"]))
    return pd.Timestamp(stored["time"]) if "time" in stored else stored["dict"]


def _fits_parquet(values: pd.Series) -> bool:
    if values.dtype == object:
        return pd.api.types.infer_dtype(values) in ("string", "date", "decimal", "bytes")
    try:
        pa.array(values[:1])
    except (pa.ArrowException, TypeError):
        return False
    return True


def pack(frame: pd.DataFrame) -> tuple[bytes, dict[str, Any]]:
    index = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns: dict[str, Any] = {}
    layout: dict[str, Any] = {
        "index": [encode_label(name) for name in frame.index.names],
        "columns": [encode_label(name) for name in frame.columns],
        "as_json": [],
        "objects": [],
        "categories": {},
    }
    for position, part in enumerate([*index, *(values for _, values in frame.items())]):
        key, values = str(position), pd.Series(part).reset_index(drop=True)
        if isinstance(values.dtype, pd.SparseDtype):
            values = values.sparse.to_dense()
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = [encode_label(level) for level in values.cat.categories]
            layout["categories"][key] = {"levels": levels, "ordered": bool(values.cat.ordered)}
            values = values.cat.codes
        if values.dtype == object:
            layout["objects"].append(key)
        if not _fits_parquet(values):
            layout["as_json"].append(key)
            values = pd.Series([json.dumps(encode_label(cell)) for cell in values], dtype=object)
        columns[key] = values
    return pd.DataFrame(columns, copy=False).to_parquet(index=False), layout


def unpack(data: bytes, layout: dict[str, Any]) -> pd.DataFrame:
    columns = dict(pd.read_parquet(io.BytesIO(data)).items())
    for key in layout["as_json"]:
        columns[key] = pd.Series([decode_label(json.loads(c)) for c in columns[key]], dtype=object)
    for key in layout["objects"]:
        columns[key] = columns[key].astype(object)
    for key, kind in layout["categories"].items():
        levels = [decode_label(level) for level in kind["levels"]]
        columns[key] = pd.Categorical.from_codes(columns[key], levels, kind["ordered"])
    frame = pd.DataFrame(columns, copy=False).set_index(list(columns)[: len(layout["index"])])
    frame.index.names = [decode_label(name) for name in layout["index"]]
    return frame.set_axis([decode_label(name) for name in layout["columns"]], axis=1)
