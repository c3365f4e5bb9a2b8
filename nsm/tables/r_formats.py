"""R's ``.rds`` and ``.RData`` files. They are parsed as data, and nothing in them is run."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsm.errors import NsmError, listing, suggestion
from nsm.tables.labels import add_column
from nsm.tables.options import ReaderOptions
from nsm.tables.raw import RawTable, check_size
from nsm.tables.words import clean_name


class _Frame(NamedTuple):
    columns: Mapping[str, Any]
    row_names: Any


class _Labelled(NamedTuple):
    codes: pd.Series
    labels: Mapping[Any, str]


def read_r(path: Path, options: ReaderOptions, is_text: Callable[[str], bool]) -> RawTable:
    import rdata

    def frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> _Frame:
        if len(columns) != len(attributes["names"]):
            raise NsmError("Two of its columns have the same name. Rename one.")
        return _Frame(columns, attributes["row.names"])

    classes: Any = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CONVERTERS, "data.frame": frame}
    parsed = rdata.parser.parse_file(path, extension=path.suffix.lower())
    content = rdata.conversion.convert(
        parsed, classes, default_encoding=options.encoding or "utf-8"
    )
    table = _choose(content, options.sheet)
    raw = RawTable([], [])
    if np.asarray(table.row_names).dtype.kind in "OU":
        add_column(raw, "", _series(table.row_names, "row names"), {}, options)
    for name, column in table.columns.items():
        codes, labels = column if isinstance(column, _Labelled) else (_series(column, name), {})
        check_size(len(codes), len(table.columns))
        add_column(raw, clean_name(str(name)), codes, {} if is_text(name) else labels, options)
    return raw


def _choose(content: object, wanted: str | int | None) -> _Frame:
    """A workspace or a list may hold several data frames."""
    named = content if isinstance(content, Mapping) else {"": content}
    frames = {str(name): each for name, each in named.items() if isinstance(each, _Frame)}
    if not frames:
        raise NsmError("It holds no data frame. Save one, as in saveRDS(as.data.frame(x), file).")
    if wanted is None and len(frames) > 1:
        raise NsmError(f"It holds the data frames {listing(frames)}. Name one with --sheet.")
    if wanted is not None and wanted not in frames:
        raise NsmError(f"It has no data frame '{wanted}'. {suggestion(wanted, frames)}")
    return frames[str(wanted)] if wanted is not None else next(iter(frames.values()))


def _series(values: Any, name: object = "") -> pd.Series:
    if isinstance(values, pd.Series | pd.Categorical | list):
        return pd.Series(values)
    values = values if np.ma.isMaskedArray(values) else np.asarray(values)
    if values.ndim == 0 or values.size != len(values):
        raise NsmError(f"Column '{name}' is a matrix or a table. Give each its own column.")
    series = pd.Series(np.ma.getdata(values).ravel())
    if series.dtype.kind in "bO" and np.ma.is_masked(values):
        series = series.astype(object)
    return series.mask(np.ma.getmaskarray(values).ravel())


def _labelled(values: Any, attributes: Mapping[str, Any]) -> _Labelled:
    codes, named = _series(values), attributes.get("labels")
    codes = codes.mask(codes.isin(np.asarray(attributes.get("na_values", [])).tolist()))
    if "na_range" in attributes:
        codes = codes.mask(codes.between(*attributes["na_range"]))
    if named is None:
        return _Labelled(codes, {})
    # rdata gives a named vector as an xarray, with the names as its coordinate.
    names = next(iter(named.coords.values())).to_numpy()
    return _Labelled(codes, dict(zip(named.to_numpy().tolist(), map(str, names), strict=True)))


def _factor(values: Any, attributes: Mapping[str, Any]) -> pd.Series:
    levels = _series(attributes["levels"])
    labels = (_series(values) - 1).map(levels)
    return labels.astype(pd.CategoricalDtype(levels.dropna()))


def _times(unit: Any) -> Callable[[Any, Mapping[str, Any]], pd.Series]:
    return lambda values, _: pd.to_datetime(_series(values).astype(float), unit=unit)


def _integer64(values: Any, _: Mapping[str, Any]) -> pd.Series:
    whole = pd.Series(np.asarray(values, np.float64).view(np.int64), dtype="Int64")
    return whole.mask(whole == np.iinfo(np.int64).min)


_CONVERTERS = {
    "factor": _factor,
    "ordered": _factor,
    "Date": _times("D"),
    "POSIXct": _times("s"),
    "integer64": _integer64,
    "haven_labelled": _labelled,
}
