"""Other libraries' tables and columns, as pandas's own."""

from typing import Any

import pandas as pd
import pyarrow as pa


def as_pandas(data: Any) -> Any:
    """Polars's and Arrow's objects, lazy ones included, converted; anything else as it is."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        data = (
            data.collect() if hasattr(data, "collect_schema") and hasattr(data, "collect") else data
        )
        return data.to_pandas() if hasattr(data, "to_pandas") else data
    if isinstance(data, pd.Series):
        return _without_arrow(data)
    arrow = [j for j, kind in enumerate(data.dtypes) if isinstance(kind, pd.ArrowDtype)]
    if arrow or isinstance(data.index.dtype, pd.ArrowDtype):
        data = (
            data.set_axis(pd.Index(_without_arrow(data.index.to_series())))
            if data.index.nlevels == 1
            else data.copy(deep=False)
        )
        for position in arrow:
            data.isetitem(position, _without_arrow(data.iloc[:, position]).array)
    return data


def _without_arrow(values: pd.Series) -> pd.Series:
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    array = pa.array(values)
    if pa.types.is_decimal(array.type) or pa.types.is_null(array.type):
        array = array.cast(pa.float64())
    converted = array.to_pandas(date_as_object=False)
    if array.null_count and pa.types.is_boolean(array.type):
        converted = converted.astype("boolean")
    return converted.set_axis(values.index).rename(values.name)
