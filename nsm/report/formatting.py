"""Numbers, labels and tables as the text that every form of the report shows."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

import numpy as np
import pandas as pd
from rich.cells import cell_len

from nsm.diagnostics.wording import SMD_THRESHOLD
from nsm.errors import counted
from nsm.report.content import BlockBalance, ReportContent

ABSENT = "-"
# Control characters break XML and terminals; direction overrides would reverse nearby numbers.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_LISTED_ITEMS = 30
_MOST_ROWS = 200
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"±": r"$\pm$", "<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}"}
_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"}


@dataclass(frozen=True)
class Grid:
    """A table of text. The first cell of a row labels it; ``flagged`` holds (row, column)."""

    header: list[str]
    rows: list[list[str]]
    flagged: set[tuple[int, int]] = field(default_factory=set)
    footnote: str = ""


def printable(text: object) -> str:
    return _UNPRINTABLE.sub(" ", str(text))


def shorten(label: object, width: int) -> str:
    """Cut out the middle, since the end is often what tells two dummy columns apart."""
    text = printable(label)
    if cell_len(text) <= width:
        return text
    kept = width // 2
    while cell_len(short := f"{text[:kept]}...{text[-kept:]}") > width:
        kept -= 1
    return short


def number(value: float | None, decimals: int | None = None) -> str:
    """Four significant digits, but never fewer than the whole part, unless told the decimals."""
    if value is None or math.isnan(value):
        return ABSENT
    if math.isinf(value):
        return str(float(value))
    if decimals is None:
        if value == 0:
            return "0"
        decimals = _decimals(value, 4)
    if decimals > 8 or abs(value) >= 1e15:
        return f"{value:.2e}"
    return f"{value:z,.{decimals}f}"


def to_precision(value: float, se: float) -> str:
    """Rounded where the standard error has its second digit."""
    if not (0 < se < math.inf and math.isfinite(value)):
        return number(value)
    decimals = 1 - math.floor(math.log10(se))
    return number(round(value, decimals), max(decimals, 0))


def _decimals(value: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(value))))


def show(value: object) -> str:
    """Any setting or cell. Long lists are cut short and counted."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ABSENT
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return number(float(value))
    if isinstance(value, Mapping):
        return show([f"{key}: {setting(item)}" for key, item in value.items()])
    if isinstance(value, Collection) and not isinstance(value, str):
        items = list(value)
        more = f" and {len(items) - _LISTED_ITEMS:,} more" if len(items) > _LISTED_ITEMS else ""
        return ", ".join(map(setting, items[:_LISTED_ITEMS])) + more or ABSENT
    return printable(value)


def setting(value: object) -> str:
    """Like `show`, but a number is left exactly as it was given."""
    return str(value) if isinstance(value, Real) and not isinstance(value, bool) else show(value)


def effects_grid(content: ReportContent) -> Grid:
    rows = []
    for effect in content.effects:
        # A row shares its decimals, which are enough to show its uncertainty.
        sizes = ((effect.estimate, 3), (effect.se, 2), (effect.ci_high, 2))
        decimals = max((_decimals(v, n) for v, n in sizes if v and math.isfinite(v)), default=0)
        estimate, se, low, high = (
            number(value, decimals)
            for value in (effect.estimate, effect.se, effect.ci_low, effect.ci_high)
        )
        interval = ABSENT if low == high == ABSENT else f"{low} to {high}"
        rows.append([printable(effect.label), estimate, se, interval])
    return Grid(["", "Estimate", "Std. error", f"{100 * content.level:g}% interval"], rows)


def flow_grid(content: ReportContent) -> Grid:
    rows = [[printable(s.label), show(s.treated), show(s.control)] for s in content.flow]
    return Grid(["Units", "Treated", "Controls"], rows)


def worst_first(balance: pd.DataFrame) -> pd.DataFrame:
    return balance.iloc[np.argsort(-balance["smd_after"].abs().to_numpy(), kind="stable")]


def balance_grid(balance: pd.DataFrame, *, brief: bool = False) -> Grid:
    """Rows of a balance table, with differences past the threshold flagged."""
    columns: dict[str, tuple[str, int | None]] = {
        "smd_before": ("SMD before", 3),
        "smd_after": ("SMD after", 3),
        "variance_ratio_after": ("Variance ratio", 2),
        "ks_after": ("KS", 3),
    }
    if not brief:
        columns["mean_treated_after"] = ("Treated mean", None)
        columns["mean_control_after"] = ("Control mean", None)
        columns["raw_difference_after"] = ("Raw difference", None)
    cells = [[shorten(name, 32 if brief else 120) for name in balance.index]]
    cells += [[number(v, decimals) for v in balance[key]] for key, (_, decimals) in columns.items()]
    return Grid(
        ["Covariate", *(label for label, _ in columns.values())],
        [list(row) for row in zip(*cells, strict=True)],
        {(int(row), 2) for row in np.flatnonzero(balance["smd_after"].abs() > SMD_THRESHOLD)},
    )


def balance_sentence(balance: pd.DataFrame, noun: str = "covariate") -> str:
    before, after = (
        int((balance[column].abs() <= SMD_THRESHOLD).sum())
        for column in ("smd_before", "smd_after")
    )
    return (
        f"After matching, the standardised mean difference (SMD) is within {SMD_THRESHOLD:g} for "
        f"{after:,} of {counted(len(balance), noun)}, against {before:,} before matching."
    )


def block_summary(block: BlockBalance, rows: int) -> tuple[str, Grid]:
    """A sentence on the whole block, and its least balanced rows."""
    before, after = (
        block.balance[column].abs().replace(np.inf, np.nan).mean()
        for column in ("smd_before", "smd_after")
    )
    sentence = (
        f"{balance_sentence(block.balance, block.noun)} The mean absolute SMD went from "
        f"{before:.3f} to {after:.3f}. The least balanced:"
    )
    grid = balance_grid(worst_first(block.balance).head(rows), brief=True)
    return sentence, replace(grid, header=[block.noun.capitalize(), *grid.header[1:]])


def frame_grid(frame: pd.DataFrame) -> Grid:
    shown = frame.head(_MOST_ROWS)
    header = [printable(name) for name in shown.columns]
    rows = [[show(cell) for cell in row] for row in shown.itertuples(index=False)]
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        header.insert(0, ", ".join(printable(name) for name in frame.index.names if name))
        rows = [[setting(label), *row] for label, row in zip(shown.index, rows, strict=True)]
    cut = len(frame) > len(shown)
    return Grid(header, rows, footnote=f"The first {len(shown)} of {len(frame):,} rows." * cut)


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in text)
