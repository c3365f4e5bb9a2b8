"""An order for the rows that does not depend on how the file was sorted."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsm.data import roles
from nsm.threads import for_blocks, in_threads


def reorder(x: Any, order: np.ndarray) -> Any:
    """``x[order]``, in place when it is dense."""
    if sparse.issparse(x):
        return x[order]
    if (np.diff(order) != 1).any():
        list(in_threads(lambda column: np.copyto(column, column.take(order)), list(x.T)))
    return x


def order_by_id(ids: pd.Series) -> np.ndarray:
    """Numeric ids sort as numbers, whether they were read as text or not."""
    ids = ids.reset_index(drop=True)
    if roles.is_text(ids):
        ids = ids.astype("string[pyarrow]")
        if ids.str.fullmatch(r"\d{1,18}").all():
            return np.lexsort((ids.str.len().to_numpy(int), ids.astype("int64").to_numpy()))
    return ids.sort_values().index.to_numpy()


def order_by_content(x: Any, treated: np.ndarray) -> np.ndarray:
    """By a fixed random projection. Only rows with equal covariates keep the file's order."""
    direction = np.random.default_rng(0).uniform(1, 2, x.shape[1] + 1)
    key = treated * direction[-1]
    if sparse.issparse(x):
        key += x @ direction[:-1]
    else:
        # Column by column, since BLAS would round a row differently depending on its position.
        def project(rows: slice) -> None:
            for column, weight in zip(x[rows].T, direction, strict=False):
                key[rows] += column * weight

        for_blocks(project, len(key), 2)
    order = np.argsort(key)
    return order if np.diff(key[order]).all() else np.argsort(key, kind="stable")
