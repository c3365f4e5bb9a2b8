"""The cohort that a table and its roles describe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nsm import scratch
from nsm.data import sampling, values
from nsm.data.blocks.base import Block, fit_blocks
from nsm.data.cohort import Cohort
from nsm.data.column_codes import looks_like_identifier
from nsm.data.encoding import Encoder, side_by_side
from nsm.data.ordering import order_by_content, order_by_id, reorder
from nsm.data.roles import Roles
from nsm.data.row_numbers import counting_rows_of
from nsm.data.scaling import ColumnKinds, in_form
from nsm.data.table import Table
from nsm.defaults import Defaults, Shape
from nsm.errors import NsmError, counted
from nsm.types import Column, Matrix

_MAX_EXACT_DUMMIES = 60
#: From the covariates' shape and the treatment.
ChooseDefaults = Callable[[Shape, np.ndarray], Defaults]


class Rows(NamedTuple):
    """The ``positions`` in the table that take part, ascending, and their unscaled covariates."""

    positions: np.ndarray
    treated: np.ndarray
    blocks: list[Block]
    x: Matrix


def unusable_covariates(table: Table, chosen: list[Column], exact: list[Column]) -> list[Column]:
    """Ids and free text; and exact columns of many categories, which need no dummies."""

    def is_unusable(name: Column) -> bool:
        column = table.frame[name]
        if name in exact and values.is_text(column) and column.nunique() > _MAX_EXACT_DUMMIES:
            return True
        return looks_like_identifier(column, name)

    return list(filter(is_unusable, chosen)) if table.matrix is None else []


def complete_rows(table: Table, roles: Roles) -> tuple[np.ndarray, list[str]]:
    """The positions that are kept, and a warning for those dropped on request."""
    kept, warnings = np.arange(len(table.frame)), []
    for role, name in (
        ("treatment", roles.treatment),
        ("outcome", roles.outcome),
        *(("follow-up", name) for name in (roles.start, roles.time)),
    ):
        if roles.drop_missing and name is not None:
            missing = values.missing_mask(table.column(name, role))[kept]
            kept = kept[~missing]
            if missing.any():
                warnings.append(
                    f"Dropped on request: {counted(missing.sum(), 'row')} with a missing {role} "
                    f"'{name}'. The estimate describes only the other {len(kept):,}, and is biased "
                    "if being missing depends on the outcome."
                )
    if not len(kept):
        raise NsmError("No row has both a treatment and an outcome. Check the columns' names.")
    return kept, warnings


def build_cohort(
    table: Table, roles: Roles, kept: np.ndarray, choose: ChooseDefaults
) -> tuple[Cohort, Defaults]:
    """The rows ``kept``, in an order that does not depend on the file's."""
    order = None
    with counting_rows_of(kept):
        column = table.column(roles.treatment, "treatment").iloc[kept]
        treated = values.treatment_indicator(
            column, roles.treatment, roles.treated_level, table.labels(roles.treatment)
        )
        if roles.id is not None:
            ids = table.column(roles.id, "id").iloc[kept]
            values.check_ids(ids, roles.id)
            order = order_by_id(ids)
        blocks, parts = fit_blocks(table, roles, kept)
    return ordered_cohort(
        table, roles, Rows(kept, treated, blocks, side_by_side(parts)), order, choose
    )


def ordered_cohort(
    table: Table, roles: Roles, rows: Rows, order: np.ndarray | None, choose: ChooseDefaults
) -> tuple[Cohort, Defaults]:
    """With no ``order``, the covariates give one. ``rows.x`` is reordered in place."""
    kinds = ColumnKinds.of(rows.x)
    defaults = choose(kinds.shape, rows.treated)
    x = in_form(rows.x, is_sparse=defaults.sparse)
    if not defaults.sparse:  # sums then round alike after loading
        x = np.asanyarray(x, order="F")
    if order is None:
        order = order_by_content(x, rows.treated, kinds.varying)
    x = reorder(x, order)
    encoder = Encoder.of_values(rows.blocks, x, kinds, defaults.raw_counts)
    cohort = Cohort(
        x,
        rows.treated[order],
        names=encoder.names,
        rows=scratch.spill(rows.positions[order]),
        table=table,
        encoder=encoder,
        varying=kinds.varying,
        cluster=sampling.cluster_codes(table, roles, rows.positions[order]),
        sample_weight=sampling.sample_weights(table, roles, rows.positions[order]),
        exposure=sampling.exposure(table, roles, rows.positions[order]),
    )
    return cohort, defaults
