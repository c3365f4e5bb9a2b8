"""What a study found about its outcomes, and how a summary and a report show that."""

from dataclasses import asdict, dataclass, fields, replace
from typing import TYPE_CHECKING

import pandas as pd

from nsm import report
from nsm.errors import NsmError
from nsm.inference.survival import Survival
from nsm.report.content import EffectRow, ReportFigure, ReportTable
from nsm.report.formatting import number, to_precision
from nsm.study import outcome_tables
from nsm.study.effect import Effect, Request, scale_figures, scale_label
from nsm.study.estimation import Estimation
from nsm.study.settings import Settings
from nsm.types import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EFFECT_KEYS = ("event", "estimate", "se", "ci_low", "ci_high", "unadjusted")


@dataclass(frozen=True)
class Findings:
    """``effects`` start with the main outcome's, unless that is a time to an event."""

    effects: list[Effect]
    survival: Survival | None
    controls: list[Effect]
    quantity: str = ""

    @classmethod
    def of(cls, estimation: Estimation, settings: Settings, request: Request | None) -> "Findings":
        """With no request, there are none."""
        if request is None:
            return cls([], None, [])

        def effects(names: list) -> list[Effect]:
            asked = [replace(request, outcome=name) for name in names]
            return [estimation.of(each).effect(each) for each in asked]

        controls = effects(settings.negative_controls)
        if request.outcome is None and settings.outcome is None:
            return cls([], None, controls)
        if estimation.outcomes.is_censored(request.outcome):
            return cls([], estimation.of(request).survival(request), controls)
        request.refuse_horizon()
        names = [request.outcome, *settings.other_outcomes * (request.outcome is None)]
        return cls(effects(names), None, controls, estimation.of(request).outcome(request).quantity)

    @property
    def effect(self) -> Effect | None:
        return self.effects[0] if self.effects else None

    @property
    def main(self) -> Effect | Survival | None:
        return self.effect or self.survival

    @property
    def warnings(self) -> list[str]:
        found = [
            *(self.main.warnings if self.main else ()),
            *outcome_tables.effects_warnings(self.effects[1:]),
        ]
        if self.controls:
            found += filter(
                None, [outcome_tables.negative_controls_warning(self.frames()["negative_controls"])]
            )
        return found

    def frames(self) -> dict[str, pd.DataFrame]:
        found = {}
        if len(self.effects) > 1:
            found["effects"] = outcome_tables.effects_table(self.effects)
        if self.controls:
            found["negative_controls"] = outcome_tables.negative_controls_table(self.controls)
        if self.survival:
            found["curves"] = self.survival.curves.set_index("group")
        return found

    def figures(self) -> Json:
        """For the summary."""
        found: Json = dict.fromkeys(_EFFECT_KEYS)
        if self.effect:
            found = asdict(self.effect) | scale_figures(self.effect.scales)
            del found["scales"]
        if self.survival:
            found |= {
                f.name: getattr(self.survival, f.name)
                for f in fields(Survival)
                if f.name != "curves"
            }
        tables = {name: table for name, table in self.frames().items() if name != "curves"}
        return found | {
            name: table.reset_index().to_dict("records") for name, table in tables.items()
        }

    def answer(self, who: str) -> str:
        proviso = "provided that the covariates capture all confounding."
        if (s := self.survival) is not None:
            ratio, low, high = (
                to_precision(v, s.hazard_ratio * s.log_hazard_ratio_se)
                for v in (s.hazard_ratio, s.hazard_ratio_ci_low, s.hazard_ratio_ci_high)
            )
            return (
                f"Among the {who}, the hazard ratio of '{s.outcome}' is an estimated {ratio} "
                f"({100 * s.level:g}% confidence interval {low} to {high}), and its risk by time "
                f"{s.horizon:g} is {s.risk_treated:.1%} with treatment and {s.risk_control:.1%} "
                f"without, {proviso}"
            )
        if (e := self.effect) is None:
            return f"There are {who}. No effect is estimated here."
        verb = "would change" if e.estimand == "atc" else "changes"
        verdict = ", which includes no effect" if e.ci_low <= 0 <= e.ci_high else ""
        value, low, high = (to_precision(v, e.se) for v in (e.estimate, e.ci_low, e.ci_high))
        return (
            f"Among the {who}, treatment {verb} {self.quantity}'{e.outcome}' by an estimated "
            f"{value} on average ({100 * e.level:g}% confidence interval {low} to {high}"
            f"{verdict}), {proviso}"
        )

    def effect_rows(self) -> list[EffectRow]:
        if (s := self.survival) is not None:
            labels = {
                "risk_difference": "Risk difference at",
                "rmst_difference": "Restricted mean difference to",
            }
            ratio = "Cause-specific hazard ratio" if s.has_competing_events else "Hazard ratio"
            return [
                EffectRow(
                    ratio, s.hazard_ratio, None, s.hazard_ratio_ci_low, s.hazard_ratio_ci_high
                )
            ] + [
                EffectRow(
                    f"{label} {s.horizon:g}",
                    *(getattr(s, name + end) for end in ("", "_se", "_ci_low", "_ci_high")),
                )
                for name, label in labels.items()
            ]
        if (e := self.effect) is None:
            return []
        name = e.estimand.upper()
        plain = (e.unadjusted, e.unadjusted_se, e.unadjusted_ci_low, e.unadjusted_ci_high)
        rows = [EffectRow(f"{name}, matched difference", *plain)]
        if e.adjust != "none":
            rows.insert(
                0, EffectRow(f"{name}, bias-corrected", e.estimate, e.se, e.ci_low, e.ci_high)
            )
        return rows + [
            EffectRow(scale_label(n), s.estimate, None, s.low, s.high) for n, s in e.scales.items()
        ]

    def tables(self) -> list[ReportTable]:
        frames, found = self.frames(), []
        if "effects" in frames:
            caption = "Each interval is for its own outcome, and does not allow for their number."
            found.append(
                ReportTable("All outcomes", brief(frames["effects"]), caption, leading=True)
            )
        if (table := frames.get("negative_controls")) is not None:
            shown = brief(table).assign(
                Verdict=table["passed"].map({True: "passes", False: "fails"})
            )
            found.append(
                ReportTable(
                    "Negative controls",
                    shown,
                    outcome_tables.negative_controls_verdict(table),
                    leading=True,
                )
            )
        return found

    def plots(self) -> dict[str, ReportFigure]:
        found, frames = {}, self.frames()
        if (s := self.survival) is not None:
            kind = (
                "Aalen-Johansen curves, with the other events competing"
                if s.has_competing_events
                else "Kaplan-Meier curves"
            )
            caption = (
                f"{kind}. Bands are pointwise {100 * s.level:g}% intervals. The "
                f"test of proportional hazards gives p = {number(s.proportional_hazards_p, 3)}."
            )
            found["survival"] = ReportFigure(
                "Survival",
                lambda: report.survival_plot(s.curves, s.horizon, incidence=s.has_competing_events),
                caption,
            )
        if self.effects:
            table = frames.get("effects", outcome_tables.effects_table(self.effects))
            found["forest"] = ReportFigure(
                "Effects", lambda: report.forest_plot(table), "Each outcome is in its own units."
            )
        return found


def brief(effects: pd.DataFrame) -> pd.DataFrame:
    headings = {"estimate": "Estimate", "se": "Std. error", "ci_low": "From", "ci_high": "To"}
    return effects[list(headings)].rename(columns=headings)


def shown_plots(found: Findings) -> list[ReportFigure]:
    """A forest of one effect would only repeat the table."""
    return [
        plot for kind, plot in found.plots().items() if kind != "forest" or len(found.effects) > 1
    ]


def findings_plot(found: Findings, kind: str) -> "Figure":
    if kind not in (plots := found.plots()):
        needed = "outcome= and time=" if kind == "survival" else "one or more plain outcomes"
        raise NsmError(f"The {kind} plot needs {needed} in the call that made the match.")
    return plots[kind].draw()
