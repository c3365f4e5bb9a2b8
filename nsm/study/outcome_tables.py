"""Several outcomes in one table, and negative controls with their verdict."""

from collections.abc import Sequence

import pandas as pd

from nsm.errors import listing
from nsm.study.effect import Effect, scale_figures

_COLUMNS = ("estimate", "se", "ci_low", "ci_high", "unadjusted", "n_units")


def effects_table(effects: Sequence[Effect]) -> pd.DataFrame:
    rows = [
        {name: getattr(e, name) for name in _COLUMNS} | scale_figures(e.scales) for e in effects
    ]
    return pd.DataFrame(rows, pd.Index([e.outcome for e in effects], name="outcome"))


def effects_warnings(effects: Sequence[Effect]) -> list[str]:
    return [f"For '{e.outcome}': {warning}" for e in effects for warning in e.warnings]


def negative_controls_table(effects: Sequence[Effect]) -> pd.DataFrame:
    table = effects_table(effects)[list(_COLUMNS)]
    passed = (table["ci_low"] <= 0) & (table["ci_high"] >= 0)
    verdicts = {True: "passes: no sign of confounding", False: "fails: the groups differ"}
    return table.assign(passed=passed, verdict=passed.map(verdicts))


def negative_controls_warning(table: pd.DataFrame) -> str | None:
    if table["passed"].all():
        return None
    return (
        "A negative control fails: treatment cannot affect "
        f"{listing(table.index[~table['passed']])}, yet it appears to. The matched groups differ "
        "in some way that was not adjusted for, which probably biases the estimate too."
    )


def negative_controls_verdict(table: pd.DataFrame) -> str:
    return negative_controls_warning(table) or (
        "Every negative control passes: no interval excludes 0. That rules out only biases larger "
        "than the intervals, and only those that would reach these outcomes."
    )
