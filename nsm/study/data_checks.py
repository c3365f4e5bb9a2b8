"""Warnings about a study's columns: miscoded numbers, repeated units and leaks of the outcome."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from nsm.data.blocks.columns import Columns
from nsm.data.cohort import Cohort
from nsm.data.column_codes import ID_NAME, ColumnCode
from nsm.data.ordering import thinned
from nsm.data.values import shown_value
from nsm.diagnostics import miscoding
from nsm.diagnostics.leaks import leak_warning, leaking_columns
from nsm.diagnostics.moments import arms, signed_shares
from nsm.errors import counted, listing
from nsm.study.design import Design
from nsm.types import Column, dense

_ROWS = 20_000
_ROWS_FOR_LEAKS = 5000
_MAX_COLUMNS = 500


def design_warnings(design: Design) -> list[str]:
    cohort = design.cohort
    repeats = _repeated_units_warning(design) if cohort.cluster is None else None
    found = [repeats] if repeats else []
    rows = thinned(cohort.treatment, _ROWS)
    treated, weights = cohort.treatment[rows], design.matches.weights[rows]
    is_matched = weights[treated].any() and weights[~treated].any()
    signed = signed_shares(arms(treated, weights, len(rows)), len(rows)) if is_matched else None
    as_codes = []
    for code, values in _numbers(cohort, rows):
        found += filter(None, [far_off_warning(values, code.column, is_outcome=False)])
        if signed is not None and miscoding.acts_as_categories(values, treated, signed):
            as_codes.append(code.column)
    if as_codes and not repeats and cohort.cluster is None:  # clusters make chance larger
        found.append(
            f"After matching, the groups' distributions still differ on {listing(as_codes)}, from "
            "one value to the next, whatever their means. If the numbers are codes for categories, "
            f"say so with --categorical '{as_codes[0]}' (categorical={as_codes[:1]})."
        )
    return found


def far_off_warning(values: np.ndarray, name: Column, *, is_outcome: bool) -> str | None:
    far = miscoding.far_off_values(values, is_outcome=is_outcome)
    if not far:
        return None
    shown = [f"{value:.7g}" for value in far]
    return (
        f"Column '{name}' has {' or '.join(shown)} in {np.isin(values, far).mean():.1%} of its "
        "rows, far from its other values. If that is a code for missing, it distorts the estimate: "
        f"read the file with --missing '{name}={shown[0]}' (missing={{'{name}': [{shown[0]}]}})."
    )


def outcome_warnings(cohort: Cohort, y: np.ndarray, name: Column) -> list[str]:
    found = [far_off_warning(y, name, is_outcome=True), leaks_warning(cohort, y, name)]
    low, high = y.min(), y.max()
    if low < high and (low, high) != (0, 1) and ((y == low) | (y == high)).all():
        first, second = (shown_value(v, cohort.source.labels(name)) for v in (low, high))
        found.append(
            f"The outcome '{name}' has only the values '{first}' and '{second}', and was taken as "
            "a number. If it records an event, the sign may be the wrong way round: say which is "
            f"the event, as in --event-level '{first}' (event_level='{first}')."
        )
    return [warning for warning in found if warning]


def follow_up_warning(cohort: Cohort, time: np.ndarray, name: Column) -> str | None:
    """Another follow-up, such as the time to relapse, equals this one wherever neither ended."""
    rows = np.arange(0, len(time), 1 + len(time) // _ROWS_FOR_LEAKS)
    own = time[rows]
    alike = [
        code.column
        for code, values in _numbers(cohort, rows)
        if (values == own).mean() > 0.25 and len(np.unique(own[values == own])) > 20
    ]
    if not alike:
        return leaks_warning(cohort, time, name)
    return (
        f"In many rows {listing(alike)} equals the follow-up '{name}', so it was measured after "
        "treatment and hides the effect. Leave it out with --exclude (exclude=)."
    )


def _ordinary(cohort: Cohort, rows: np.ndarray) -> tuple[list[ColumnCode], np.ndarray]:
    """Some rows of the table's own covariates, and the column behind each of their numbers."""
    block = cohort.encoder.blocks[0] if cohort.encoder else None
    if not isinstance(block, Columns):
        return [], np.empty((len(rows), 0))
    codes = [code for code in block.codes for _ in code.names]
    # In a wide table, the columns that are not counts or dummies come first.
    x = cohort.covariates[rows][:, : len(codes)]
    kept = np.sort(np.argsort(-np.ravel((x != 0).sum(axis=0)), kind="stable")[:_MAX_COLUMNS])
    x = x[:, kept]
    return [codes[j] for j in kept], dense(x)


def _numbers(cohort: Cohort, rows: np.ndarray) -> Iterator[tuple[ColumnCode, np.ndarray]]:
    codes, x = _ordinary(cohort, rows)
    for j, code in enumerate(codes):
        if code.levels is None and (j == 0 or codes[j - 1] is not code):
            yield code, x[:, j]


def leaks_warning(cohort: Cohort, y: np.ndarray, name: Column) -> str | None:
    rows = np.arange(0, len(y), 1 + len(y) // _ROWS_FOR_LEAKS)
    if len(y) > _ROWS_FOR_LEAKS and len(np.unique(y[rows])) <= 2:
        rows = thinned(y == y.max(), _ROWS_FOR_LEAKS)
    codes, x = _ordinary(cohort, rows)
    names = dict.fromkeys(str(codes[j].column) for j in leaking_columns(x, y[rows]))
    return leak_warning(list(names), str(name))


def _repeated_units_warning(design: Design) -> str | None:
    cohort, settings, frame = design.cohort, design.settings, design.cohort.source.frame
    others = [
        name
        for name in frame.columns[~frame.columns.duplicated(False)]
        if name not in settings.named.values()
    ]
    for name in sorted(others, key=lambda name: not ID_NAME.search(str(name)))[:_MAX_COLUMNS]:
        column, is_named_id = frame[name], bool(ID_NAME.search(str(name)))
        with suppress(TypeError):  # a column of lists
            head = column.iloc[:: 1 + len(column) // 2000]
            is_fraction = column.dtype.kind == "f" and (head.dropna() % 1 > 0).any()
            if (
                name in settings.text
                or head.nunique() < 15
                or (is_fraction and len(column) > _ROWS)
            ):
                continue
            groups = pd.factorize(column.iloc[cohort.positions], sort=column.dtype.kind in "iuf")[0]
            if miscoding.repeats_units(groups, cohort.treatment, is_named_id=is_named_id):
                use = " It is also being matched on." * (name in (settings.covariates or ()))
                return (
                    f"The {counted(len(cohort), 'row')} share {groups.max() + 1:,} values of "
                    f"'{name}', so they may be repeated rows of the same people or places.{use} "
                    "They were counted as independent, which makes intervals too narrow. Keep one "
                    f"row each, or name them with --cluster '{name}' (cluster='{name}')."
                )
    return None
