"""The report's plots. Each is a Figure of its own, unknown to pyplot: use ``figure.savefig``."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter
from numpy.typing import ArrayLike

from nsm.diagnostics.distances import thin
from nsm.diagnostics.moments import Group, arms, as_matrix, take_rows
from nsm.diagnostics.wording import SMD_THRESHOLD
from nsm.errors import NsmError
from nsm.report.formatting import shorten, worst_first
from nsm.report.style import (
    AFTER,
    BEFORE,
    GROUPS,
    RULE,
    WIDTH,
    group_legend,
    name_rows,
    set_title,
    tidy,
)

_POINTS = 1500
_BINS = 40
_DIMENSIONS = 10


def love_plot(
    balance: pd.DataFrame, *, threshold: float = SMD_THRESHOLD, max_covariates: int = 25
) -> Figure:
    """Absolute SMDs before and after matching, from a balance table.

    With more than ``max_covariates``, the least balanced are named and a second panel sums up all.
    """
    shown = worst_first(balance).head(_checked_count(max_covariates))
    many = len(shown) < len(balance)
    heights = [0.9 + 0.22 * max(len(shown), 4)] + [2.2] * many
    figure = Figure((WIDTH, sum(heights) + 0.3), layout="constrained")
    axes = figure.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    sizes = shown[["smd_before", "smd_after"]].abs().to_numpy(dtype=float)
    edge = 1.08 * sizes[np.isfinite(sizes)].max(initial=1.5 * threshold)
    before, after = np.minimum(sizes, edge).T
    places = np.arange(len(shown))

    top = axes[0]
    top.hlines(places, before, after, color=RULE, zorder=1)
    top.scatter(before, places, 32, "white", edgecolors=BEFORE, label="Before matching")
    top.scatter(after, places, 32, AFTER, label="After matching")
    for place in places[np.isinf(sizes).any(axis=1)]:
        top.annotate("infinite  ", (edge, place), ha="right", va="center", fontsize=8)
    top.set(xlim=(-0.015 * edge, 1.02 * edge), ylim=(len(shown) - 0.4, -0.6))
    name_rows(top, shown.index)
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    if many:
        set_title(top, f"The {len(shown)} least balanced after matching")
        _exceedance(axes[1], balance, threshold)
    for panel in axes:
        panel.axvline(threshold, color="#444444", linestyle="--", linewidth=0.8, zorder=0)
        tidy(panel, "Absolute standardised mean difference")
    return figure


def _exceedance(panel: Axes, balance: pd.DataFrame, threshold: float) -> None:
    sizes = np.sort(balance[["smd_before", "smd_after"]].abs().to_numpy(dtype=float), axis=0)
    grid = np.linspace(0, sizes[np.isfinite(sizes)].max(initial=1.5 * threshold), 400)
    for column, colour in zip(sizes.T, (BEFORE, AFTER), strict=True):
        panel.plot(grid, 1 - np.searchsorted(column, grid, "right") / len(column), color=colour)
    panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    panel.set(xlim=(0, grid[-1]), ylim=(-0.02, 1.02))
    set_title(panel, f"Share of all {len(balance):,} covariates with a larger difference")


def overlap_plot(propensity: ArrayLike, treated: ArrayLike, weights: ArrayLike) -> Figure:
    """Mirrored histograms of the propensity, (n,), before and after matching."""
    values = _finite(propensity, "propensity")
    if values.shape[1] != 1:
        raise NsmError(f"The propensity must be one column, not {values.shape[1]}.")
    return _mirrored(values[:, 0], treated, weights, "Estimated probability of treatment")


def score_plot(score: ArrayLike, treated: ArrayLike, weights: ArrayLike) -> Figure:
    """The groups in the score's space, (n, d), before and after matching.

    One dimension gives histograms, and more than two give the first two principal components.
    A large group is thinned to 1,500 points, always the same ones.
    """
    values = _finite(score, "score")
    if values.shape[1] == 1:
        return _mirrored(values @ np.ones(1), treated, weights, "Score")
    rng = np.random.default_rng(0)
    figure, stages = _stages(values.shape[0], treated, weights, height=3.9)
    samples = [[thin(group, _POINTS, rng) for group in groups] for _, groups in stages]
    plane, labels = _plane(take_rows(values, np.concatenate([g.rows for g in samples[0]])))
    for (panel, _), groups in zip(stages, samples, strict=True):
        for group, (label, colour), marker in zip(groups, GROUPS, "o^", strict=True):
            points = take_rows(values, group.rows) @ plane
            area = np.clip(300 / np.sqrt(len(points)), 6, 24) * group.shares * len(points)
            panel.scatter(
                points[:, 0],
                points[:, 1],
                np.minimum(area, 300),
                colour,
                marker=marker,
                label=label,
                alpha=0.5,
                linewidths=0,
                rasterized=True,
                zorder=2 if len(group.rows) == min(len(g.rows) for g in groups) else 1,
            )
        tidy(panel, labels[0])
    stages[0][0].set_ylabel(labels[1], fontsize=9)
    group_legend(figure)
    return figure


def _plane(points: np.ndarray) -> tuple[np.ndarray, tuple[str, str]]:
    """The two directions to draw, (d, 2), and their names."""
    if points.shape[1] == 2:
        return np.eye(2), ("Score 1", "Score 2")
    from scipy.sparse.linalg import aslinearoperator, svds

    mean = np.asarray(points.mean(axis=0)).reshape(1, -1)
    if abs(points[1:] - points[:-1]).sum() == 0 or points.shape[0] < 3:
        return np.eye(points.shape[1], 2), ("Score 1", "Score 2")
    ones = np.ones((points.shape[0], 1))
    centred = aslinearoperator(points) - (aslinearoperator(ones) @ aslinearoperator(mean))
    _, sizes, directions = svds(centred, 2, random_state=0)
    label = f"component of the {points.shape[1]:,} score dimensions"
    return directions[np.argsort(-sizes)].T, (f"First {label}", "Second component")


def loadings_plot(loadings: pd.DataFrame, *, max_covariates: int = 20) -> Figure:
    """A heat map of the covariates (rows) that load most on the score's first ten dimensions."""
    values = loadings.iloc[:, :_DIMENSIONS].fillna(0).to_numpy(dtype=float)
    if not values.size:
        raise NsmError("There are no loadings to plot.")
    order = np.argsort(-np.abs(values).max(axis=1), kind="stable")
    order = order[: _checked_count(max_covariates)]
    shown = values[order]
    limit = np.abs(shown).max() or 1.0
    figure = Figure((WIDTH, 0.8 + 0.25 * len(order)), layout="constrained")
    panel = figure.subplots()
    edges = (np.arange(size + 1) - 0.5 for size in shown.shape[::-1])
    panel.pcolormesh(*edges, shown, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors="white")
    panel.invert_yaxis()
    for (row, column), value in np.ndenumerate(shown):
        colour = "white" if abs(value) > 0.6 * limit else "black"
        label = panel.text(column, row, f"{value:z.2f}", ha="center", va="center", size=8)
        label.set(color=colour, in_layout=False)
    name_rows(panel, loadings.index[order])
    names = [shorten(name, 60 // shown.shape[1] + 2) for name in loadings.columns[:_DIMENSIONS]]
    panel.set_xticks(range(len(names)), names, parse_math=False, usetex=False, fontsize=8)
    panel.tick_params(length=0)
    panel.spines[:].set_visible(False)
    if shown.shape != loadings.shape:
        set_title(
            panel,
            f"The strongest {len(order)} of {len(loadings):,} covariates, "
            f"on {shown.shape[1]} of {loadings.shape[1]:,} dimensions",
        )
    return figure


def _mirrored(values: np.ndarray, treated: ArrayLike, weights: ArrayLike, label: str) -> Figure:
    values = np.asarray(values, dtype=np.float64).ravel()
    figure, stages = _stages(len(values), treated, weights, height=3.1)
    low, high = values.min(), values.max()
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
    bins = int(np.clip(np.sqrt(len(values)), 10, _BINS))
    for panel, groups in stages:
        for group, (name, colour), sign in zip(groups, GROUPS, (1, -1), strict=True):
            shares, edges = np.histogram(
                values[group.rows], bins, (low, high), weights=group.shares
            )
            panel.stairs(sign * shares, edges, fill=True, color=colour, alpha=0.85, label=name)
        panel.axhline(0, color="white", linewidth=0.6)
        panel.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * abs(y):.3g}%"))
        tidy(panel, label)
    stages[0][0].set_ylabel("Share of the group", fontsize=9)
    group_legend(figure)
    return figure


def _stages(
    n: int, treated: ArrayLike, weights: ArrayLike, *, height: float
) -> tuple[Figure, list[tuple[Axes, tuple[Group, Group]]]]:
    figure = Figure((WIDTH, height), layout="constrained")
    before, after = figure.subplots(1, 2, sharex=True, sharey=True)
    set_title(before, "Before matching")
    set_title(after, "After matching, weighted")
    return figure, [(before, arms(treated, None, n)), (after, arms(treated, weights, n))]


def _finite(values: ArrayLike, name: str) -> np.ndarray:
    matrix = as_matrix(values, name)
    if not np.isfinite([matrix.min(), matrix.max()]).all():
        raise NsmError(f"The {name} has missing or infinite values, so it cannot be plotted.")
    return matrix


def _checked_count(max_covariates: int) -> int:
    if not 1 <= max_covariates <= 1000:
        raise NsmError(f"max_covariates must be from 1 to 1,000, not {max_covariates}.")
    return max_covariates
