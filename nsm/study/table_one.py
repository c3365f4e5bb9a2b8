"""Table 1: the groups before and after matching, by the original variables and their levels."""

import numpy as np
import pandas as pd

from nsm import scratch
from nsm.data.blocks.columns import Columns
from nsm.data.column_codes import ColumnCode
from nsm.diagnostics.balance import STAGES, Balance
from nsm.diagnostics.moments import Group, Moments, arms, moments
from nsm.report.content import ReportTable
from nsm.report.formatting import ABSENT, number
from nsm.report.publication import one_label
from nsm.study.design import Design
from nsm.types import dense

GROUPS = ("Treated", "Controls")
_COUNT, _MEAN, _DATE = "n (%)", "mean (SD)", "mean date (SD in days)"


def table_one_figures(design: Design, balance: pd.DataFrame, ordinary: Balance) -> pd.DataFrame:
    """By variable, level and statistic: for each stage, each group's two figures and the SMD.

    ``ordinary`` is of the first block of covariates, with which ``balance`` begins.
    """
    cohort, n = design.cohort, len(design.cohort)
    weights = {"before": cohort.sample_weight, "after": design.matches.weights}
    groups = [group for stage in STAGES for group in arms(cohort.treatment, weights[stage], n)]
    shares = scratch.empty((4, n))
    for row, group in zip(shares, groups, strict=True):
        row[:] = 0
        row[group.rows] = group.shares
    sizes = np.array([len(group.rows) for group in groups])
    del groups
    rows: dict[tuple[str, str, str], list[float]] = {}

    def add(
        key: tuple[str, str, str], first: np.ndarray, second: np.ndarray, smd: np.ndarray
    ) -> None:
        pairs = np.column_stack([first, second]).reshape(2, 4)
        rows[key] = np.column_stack([pairs, smd]).ravel().tolist()

    add(("Units", "", "n"), sizes, np.full(4, np.nan), np.full(2, np.nan))
    block, x = next(cohort.by_block())
    smds, start = balance[["smd_before", "smd_after"]].to_numpy(), 0
    for code in block.codes if isinstance(block, Columns) else ():
        span, name = slice(start, start := start + len(code.names)), str(code.column)
        part = dense(x[:, span])
        is_missing = part[:, -1]  # if it has gaps
        seen = shares * (1 - is_missing) if code.n_missing else shares
        levels = _levels(code, part, smds[span])
        with np.errstate(invalid="ignore", divide="ignore"):
            for level, values, smd in levels:
                share = seen @ values
                add((name, level, _COUNT), sizes * share, 100 * share / seen.sum(axis=1), smd)
            if not levels:
                statistic = _DATE if cohort.source.frame[code.column].dtype.kind == "M" else _MEAN
                found, column = [m for s in STAGES for m in ordinary.moments[s]], span.start
                if code.n_missing:
                    found, column = [_of_observed(part[:, :1], each) for each in seen], 0
                mean, variance = np.array([(m.mean[column], m.variance[column]) for m in found]).T
                add((name, "", statistic), mean, np.sqrt(variance), smds[span][0])
        if code.n_missing:
            share = shares @ is_missing
            add((name, "missing", _COUNT), sizes * share, 100 * share, smds[span][-1])
    index = pd.MultiIndex.from_tuples(rows, names=["variable", "level", "statistic"])
    return pd.DataFrame(list(rows.values()), index)


def _levels(
    code: ColumnCode, part: np.ndarray, smds: np.ndarray
) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each level, its indicator (n,) and its SMDs; none for a number other than 0 or 1."""
    first = part[:, 0]
    if code.levels is None:
        is_binary = set(first[:50].tolist()) <= {0, 1} and ((first == 0) | (first == 1)).all()
        return [("1", first, smds[0])] if is_binary else []
    if len(code.levels) == 2:
        return [(code.levels[0], 1 - first, -smds[0]), (code.levels[1], first, smds[0])]
    return list(zip(code.levels, part.T, smds, strict=False))


def _of_observed(column: np.ndarray, shares: np.ndarray) -> Moments:
    """``shares`` (n,) are zero where ``column`` (n, 1) is missing, which may be everywhere."""
    rows = np.flatnonzero(shares)
    if not len(rows):
        return Moments(*np.full((3, 1), np.nan))
    return moments(column, Group(rows, shares[rows] / shares.sum()))


def format_table_one(figures: pd.DataFrame) -> pd.DataFrame:
    """As text, with a row for each variable and level."""
    headings = [f"{what}, {stage}" for stage in STAGES for what in (*GROUPS, "SMD")]
    rows = []
    for statistic, values in zip(
        figures.index.get_level_values("statistic"), figures.to_numpy(), strict=True
    ):
        spread = np.nan_to_num(values[[1, 3]]).max()
        decimals = int(np.clip(2 - np.floor(np.log10(spread)), 0, 6)) if spread > 0 else 1
        cells = [statistic]
        for stage in values.reshape(2, 5):
            cells += [_cell(statistic, stage[at], stage[at + 1], decimals) for at in (0, 2)]
            cells.append("" if np.isnan(stage[4]) else number(stage[4], 3))
        rows.append(cells)
    return pd.DataFrame(rows, figures.index.droplevel("statistic"), ["statistic", *headings])


def _cell(statistic: str, first: float, second: float, decimals: int) -> str:
    if np.isnan(first):
        return ABSENT
    if statistic == _DATE:
        return f"{np.datetime64(round(first), 'D')} ({number(second, 0)})"
    if statistic == _MEAN:
        return f"{number(first, decimals)} ({number(second, decimals)})"
    count = number(first, int(abs(first - round(first)) > 1e-6))
    return f"{count} ({number(second, 1)})" if statistic == _COUNT else count


def table_one_section(table: pd.DataFrame) -> ReportTable:
    caption = (
        "Figures after matching are weighted, and counts are scaled to each group's matched rows. "
        "Percentages and means are of the observed values."
    )
    return ReportTable("Table 1", one_label(table), caption)
