"""Plots of a study's course and results: the flow of units, survival, effects and designs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from nsm.diagnostics.wording import SMD_THRESHOLD
from nsm.report.content import FlowStep
from nsm.report.formatting import number, shorten, to_precision
from nsm.report.style import AFTER, BEFORE, GROUPS, WIDTH, group_legend, set_title, tidy

_MOST_STEPS = 500


def flow_plot(flow: Sequence[FlowStep]) -> Figure:
    """The first and the last step one above the other, and those between as exits to the side."""
    figure = Figure((WIDTH, 0.62 * len(flow)), layout="constrained")
    panel, last = figure.subplots(), len(flow) - 1
    panel.set(xlim=(0, 1), ylim=(last + 0.5, -0.5))
    panel.set_axis_off()
    arrow = {"arrowstyle": "->", "color": BEFORE}
    panel.annotate("", (0.25, last - 0.42), (0.25, 0.3), arrowprops=arrow)
    for place, step in enumerate(flow):
        is_exit = 0 < place < last
        box = {
            "boxstyle": "round,pad=0.5",
            "facecolor": "white",
            "edgecolor": BEFORE if is_exit else AFTER,
        }
        text = f"{step.label}\n{step.treated:,} treated, {step.control:,} controls"
        panel.text(
            0.52 if is_exit else 0.25,
            place,
            text,
            ha="left" if is_exit else "center",
            va="center",
            size=9,
            bbox=box,
        )
        if is_exit:
            panel.annotate("", (0.505, place), (0.25, place), arrowprops=arrow)
    return figure


def survival_plot(curves: pd.DataFrame, horizon: float, *, incidence: bool = False) -> Figure:
    """Each group's curve up to the horizon, with its band and the numbers at risk."""
    figure = Figure((WIDTH, 4.6), layout="constrained")
    panel, counts = figure.subplots(2, sharex=True, height_ratios=[6, 1])
    columns = (
        ["risk", "risk_ci_low", "risk_ci_high"] if incidence else ["survival", "ci_low", "ci_high"]
    )
    end, curves = horizon, curves[curves.groupby("group")["time"].shift(fill_value=0) < horizon]
    ticks = [tick for tick in MaxNLocator(7).tick_values(0, end) if 0 <= tick <= end]
    for row, ((_, curve), (_, colour)) in enumerate(
        zip(curves.groupby("group", sort=False), GROUPS, strict=True)
    ):
        shown = curve.iloc[
            np.unique(np.linspace(0, len(curve) - 1, _MOST_STEPS).round().astype(int))
        ]
        shown = shown[shown["time"] <= end]
        times = np.r_[0, shown["time"], end]
        steps = (np.r_[float(not incidence), shown[column]] for column in columns)
        middle, low, high = (np.append(values, values[-1]) for values in steps)
        panel.fill_between(times, low, high, step="post", color=colour, alpha=0.18, linewidth=0)
        panel.step(times, middle, where="post", color=colour, linewidth=1.4)
        at_risk = np.append(curve["at_risk"], 0)[np.searchsorted(curve["time"], ticks)]
        for tick, count in zip(ticks, at_risk, strict=True):
            counts.text(tick, row, number(count, 0), ha="center", va="center", size=8, color=colour)
    panel.set(xticks=ticks, xlim=(-0.04 * end, 1.04 * end))
    panel.tick_params(labelbottom=True)
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.set_ylabel("Cumulative incidence" if incidence else "Without the event", fontsize=9)
    tidy(panel, "Time")
    counts.set_ylim(1.6, -0.6)
    counts.set_axis_off()
    set_title(counts, "At risk, weighted")
    group_legend(figure)
    return figure


def forest_plot(effects: pd.DataFrame, *, same_units: bool = False) -> Figure:
    """A row for each of ``estimate``, ``ci_low`` and ``ci_high``, on its own axis unless alike."""
    figure = Figure((WIDTH, 0.3 + 0.55 * len(effects)), layout="constrained")
    panels = figure.subplots(len(effects), sharex=same_units, squeeze=False)[:, 0]
    for panel, (name, row) in zip(panels, effects.iterrows(), strict=True):
        value, low, high = row[["estimate", "ci_low", "ci_high"]]
        panel.plot([low, high], [0, 0], color=AFTER)
        panel.plot(value, 0, "s", color=AFTER)
        panel.axvline(0, color="#444444", linestyle="--", linewidth=0.8)
        if not same_units and 0 < (reach := 1.1 * max(-low, high)) < np.inf:
            panel.set_xlim(-reach, reach)
        panel.set_yticks([0], [shorten(name, 30)], parse_math=False, usetex=False)
        label = "{} ({} to {})".format(
            *(to_precision(each, row["se"]) for each in (value, low, high))
        )
        panel.text(1.02, 0.5, label, transform=panel.transAxes, va="center", size=9)
        tidy(panel, "")
        panel.spines["left"].set_visible(False)
    return figure


def designs_plot(table: pd.DataFrame) -> Figure:
    """Each design's ``imbalance`` against its effective sample size, ``ess``."""
    figure = Figure((WIDTH, 4.4), layout="constrained")
    panel = figure.subplots()
    for place, (name, row) in enumerate(table.iterrows(), 1):
        if not np.isfinite(row["imbalance"]):
            continue
        colour, point = GROUPS[0][1] if row["picked"] else AFTER, (row["ess"], row["imbalance"])
        is_filled = row["keeps_estimand"]
        panel.scatter(
            *point,
            150,
            colour if is_filled else "white",
            edgecolors=colour,
            label=f"{place}  {name}",
        )
        panel.annotate(
            str(place),
            point,
            ha="center",
            va="center_baseline",
            size=8,
            color="white" if is_filled else colour,
        )
    panel.axhline(SMD_THRESHOLD, color="#444444", linestyle="--", linewidth=0.8, zorder=0)
    panel.set(xlim=(0, None), ylim=(-0.04 * panel.get_ylim()[1], None))
    panel.set_ylabel("Largest absolute SMD", fontsize=9)
    tidy(panel, "Effective sample size")
    figure.legend(loc="outside right upper", frameon=False, fontsize=9, markerscale=0.6)
    return figure
