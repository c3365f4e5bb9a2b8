"""What W&B is told about a study: aggregates, and never a unit's row."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

from nsm import report
from nsm.study.effect import Request
from nsm.study.result import Match
from nsm.tracking import MAX_TABLE_ROWS
from nsm.types import Json

if TYPE_CHECKING:
    from wandb import Run

_GROUPS = {
    "effect": ("estimate", "se", "ci_low", "ci_high", "unadjusted", "hazard_ratio"),
    "balance": ("max_abs_smd_before", "max_abs_smd_after", "ess_treated", "ess_control"),
}


def headline_figures(summary: Json) -> dict[str, float]:
    figures = {
        f"{group}/{key}": summary.get(key) for group, keys in _GROUPS.items() for key in keys
    }
    return {key: value for key, value in figures.items() if value is not None}


def log_study(run: "Run", match: Match, summary: Json, effect_options: Json) -> None:
    """The effect with its interval, the SMDs, the love plot and the report."""
    import wandb

    figures = headline_figures(summary)
    worst = match.balance().sort_values("smd_after", key=abs, ascending=False)
    content = match._presentation.full_content(Request(**effect_options), [])
    # The plot of the score draws single units, and a warning may list their files after their rows.
    warnings = [re.sub(r"(\(rows? [\d, .]+): .*\)\.", r"\1).", text) for text in content.warnings]
    page = report.render_report(replace(content, score=None, warnings=warnings))
    media = {
        "balance/smd": wandb.Table(dataframe=worst.head(MAX_TABLE_ROWS).reset_index()),
        "balance/love_plot": wandb.Image(match.plot("love")),
        "effect/report": wandb.Html(page, inject=False),
    }
    run.log(figures | media)
    run.summary.update(figures)
