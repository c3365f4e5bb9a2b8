"""How the rows were sampled and followed: clusters, sample weights, follow-up and exposure."""

import numpy as np

from nsm.data.roles import Roles
from nsm.data.row_numbers import counting_rows_of, rows_named
from nsm.data.table import Table
from nsm.data.values import missing_mask
from nsm.errors import NsmError, counted
from nsm.types import Column


def cluster_codes(table: Table, roles: Roles, rows: np.ndarray) -> np.ndarray | None:
    """Codes from 0 for ``rows``, which do not depend on the file's order."""
    if roles.cluster is None:
        return None
    missing = missing_mask(table.column(roles.cluster, "cluster"))[rows]
    _refuse(
        missing,
        rows,
        roles.cluster,
        "cluster",
        "missing value",
        "Fill them in, or drop those rows.",
    )
    codes, levels = table.categories(roles.cluster, "cluster", rows)
    if len(levels) < 2:
        raise NsmError(
            f"Column '{roles.cluster}' has only one cluster, so nothing shows how clusters differ. "
            "Leave out cluster; the result then describes that cluster alone."
        )
    return codes


def sample_weights(table: Table, roles: Roles, rows: np.ndarray) -> np.ndarray | None:
    """For ``rows``, with mean 1."""
    if roles.sample_weight is None:
        return None
    weights = _positive(table, roles.sample_weight, "sample weight", rows)
    return weights / weights.mean()


def exposure(table: Table, roles: Roles, rows: np.ndarray) -> np.ndarray | None:
    return None if roles.exposure is None else _positive(table, roles.exposure, "exposure", rows)


def follow_up(table: Table, roles: Roles, rows: np.ndarray) -> np.ndarray:
    """Durations for ``rows``; between two dates, in days."""
    end = table.numbers(roles.time, "follow-up", rows)
    ends_on_date = table.column(roles.time, "follow-up").dtype.kind == "M"
    if roles.start is None:
        if ends_on_date:
            raise NsmError(
                f"Column '{roles.time}' holds dates. Name the start too, as in --time START "
                f"'{roles.time}' (time=[START, '{roles.time}'])."
            )
        _refuse(end < 0, rows, roles.time, "follow-up", "negative value", "Correct or drop them.")
        return end
    start = table.numbers(roles.start, "start of follow-up", rows)
    kinds = {table.column(name, "follow-up").dtype.kind for name in (roles.start, roles.time)}
    if "M" in kinds and kinds & set("iuf"):
        raise NsmError(
            f"One of '{roles.start}' and '{roles.time}' holds dates and the other numbers. Make "
            "them the same."
        )
    if "M" not in kinds and np.isin(np.r_[start, end] // 1e6, (19, 20)).all():
        raise NsmError(
            f"Column '{roles.time}' seems to hold dates such as 20240131. Convert it and "
            f"'{roles.start}' with pandas.to_datetime."
        )
    advice = f"They are before '{roles.start}'. Correct them, or name the start first."
    _refuse(end < start, rows, roles.time, "end of follow-up", "early value", advice)
    return end - start


def _positive(table: Table, name: Column, role: str, rows: np.ndarray) -> np.ndarray:
    values = table.numbers(name, role, rows)
    _refuse(
        values <= 0, rows, name, role, "zero or negative value", "Correct them, or drop those rows."
    )
    return values


def _refuse(
    bad: np.ndarray, rows: np.ndarray, name: Column, role: str, noun: str, advice: str
) -> None:
    if bad.any():
        with counting_rows_of(np.sort(rows[bad])):
            where = rows_named(bad[bad])
        raise NsmError(
            f"Column '{name}' ({role}) has {counted(bad.sum(), noun)} ({where}). {advice}"
        )
