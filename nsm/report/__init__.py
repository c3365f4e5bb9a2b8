"""A study's result as an HTML page, as plots, and as a summary for a terminal or notebook."""

import importlib
from typing import TYPE_CHECKING, Any

from nsm.report.content import EffectRow, FlowStep, ReportContent, ReportTable
from nsm.report.page import render_fragment, render_report
from nsm.report.text import render_text

if TYPE_CHECKING:
    from nsm.report.plots import loadings_plot, love_plot, overlap_plot, score_plot

__all__ = [
    "EffectRow",
    "FlowStep",
    "ReportContent",
    "ReportTable",
    "loadings_plot",
    "love_plot",
    "overlap_plot",
    "render_fragment",
    "render_report",
    "render_text",
    "score_plot",
]


def __getattr__(name: str) -> Any:
    # Only the plots are left, and they load matplotlib.
    if name in __all__:
        return getattr(importlib.import_module(f"{__name__}.plots"), name)
    if name in ("designs_plot", "flow_plot", "forest_plot", "survival_plot"):
        return getattr(importlib.import_module(f"{__name__}.study_plots"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
