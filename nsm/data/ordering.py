"""An order for the rows that does not depend on how the file was sorted."""

import numpy as np
import pandas as pd
from scipy import sparse

from nsm.data.values import is_text
from nsm.threads import for_blocks, in_threads
from nsm.types import Matrix


def reorder(x: Matrix, order: np.ndarray) -> Matrix:
    """``x[order]``, in place when it is dense."""
    if sparse.issparse(x):
        return x[order]
    if (np.diff(order) != 1).any():
        list(in_threads(lambda column: np.copyto(column, column.take(order)), list(x.T)))
    return x


def order_by_id(ids: pd.Series) -> np.ndarray:
    """Numeric ids sort as numbers, whether they were read as text or not."""
    ids = ids.reset_index(drop=True)
    if is_text(ids):
        ids = ids.astype("string[pyarrow]")
        if ids.str.fullmatch(r"\d{1,18}").all():
            return np.lexsort((ids.str.len().to_numpy(int), ids.astype("int64").to_numpy()))
    return ids.sort_values().index.to_numpy()


def order_by_content(x: Matrix, treated: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """By a fixed random projection of the ``varying`` columns. Equal rows keep the file's order."""
    direction = np.zeros(x.shape[1] + 1)
    direction[np.append(varying, True)] = np.random.default_rng(0).uniform(1, 2, varying.sum() + 1)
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


def thinned(groups: np.ndarray, size: int) -> np.ndarray:
    """About ``size`` rows, in order: the same share of each group, evenly spaced, never none."""
    share, parts = min(1.0, size / len(groups)), []
    for group in (False, True) if groups.dtype == bool else np.unique(groups):
        rows = np.flatnonzero(groups == group)
        parts.append(rows[(np.arange(np.ceil(share * len(rows))) / share).astype(np.int64)])
    return np.sort(np.concatenate(parts))
