"""A study's findings, gathered for the summary, the plots and the report."""

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit

from nsm import diagnostics, report
from nsm.errors import NsmError, check_choice, counted
from nsm.inference.sensitivity import GAMMAS
from nsm.report.content import BlockBalance, ReportContent, ReportTable
from nsm.storage import plain
from nsm.study import narrative
from nsm.study.assessment import FOCAL_NOUNS, Assessment
from nsm.study.design import Design
from nsm.study.effect import Request
from nsm.study.estimation import Estimation
from nsm.study.findings import Findings, findings_plot, shown_plots
from nsm.study.store import Record
from nsm.study.table_one import format_table_one, table_one_section
from nsm.threads import together

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY_FORMAT = 1
_PLOTTED_DIMENSIONS = 10
_LISTED_IN_BRIEF, _LISTED_IN_FULL = 60, 300  # covariates; summary.json has them all
_SUBGROUP_HEADINGS = ["Units", "Estimate", "Std. error", "From", "To", "Unadjusted"]


@dataclass(frozen=True)
class Presentation:
    design: Design
    assessment: Assessment
    estimation: Estimation
    record: Record

    def settings(self) -> dict[str, Any]:
        design = self.design
        return design.settings.as_dict() | {
            "column_calipers": dict(design.settings.column_calipers),
            "caliper_width": design.caliper_width,
        }

    def bounds(self) -> tuple[pd.DataFrame, list[str]] | None:
        return self.record.bounds or self.assessment.bounds

    def findings(self, request: Request | None) -> Findings:
        return Findings.of(self.estimation, self.design.settings, request)

    def table_one(self) -> pd.DataFrame:
        return format_table_one(self.assessment.table_one_figures)

    def summary(self, request: Request) -> dict[str, Any]:
        found, assessment = self.findings(request), self.assessment
        figures = found.figures()
        if found.effect:
            figures |= vars(self.estimation.of(request).sensitivity(found.effect, request, []))
            del figures["rosenbaum"]
        summary = {
            "format_version": SUMMARY_FORMAT,
            **figures,
            **narrative.definitions(self.design),
            "estimand": self.design.settings.estimand,
            **assessment.counts,
            "max_abs_smd_before": assessment.balance["smd_before"].abs().max(),
            "max_abs_smd_after": assessment.balance["smd_after"].abs().max(),
            "imbalance_before": assessment.imbalance[0],
            "imbalance_after": assessment.imbalance[1],
            "overlap": asdict(assessment.overlap),
            "reuse": asdict(assessment.reuse),
            "search_recall": self.design.matches.recall,
            "warnings": [*self.record.warnings, *found.warnings],
            "notes": self.record.notes,
            "settings": self.settings(),
            "versions": self.record.versions,
        }
        return dict(plain(summary))

    def plot(self, kind: str, horizon: float | None = None) -> "Figure":
        check_choice(
            "plot", kind, ("love", "overlap", "score", "loadings", "flow", "survival", "forest")
        )
        design = self.design
        groups = design.cohort.treatment, design.matches.weights
        if kind == "flow":
            return report.flow_plot(narrative.flow(self.assessment.counts))
        if kind in ("survival", "forest"):
            return findings_plot(self.findings(Request(horizon=horizon)), kind)
        if kind == "love":
            return report.love_plot(self.assessment.balance)
        if kind == "overlap":
            return report.overlap_plot(expit(design.logit), *groups)
        if not self.assessment.has_narrow_score:
            raise NsmError(f"The {kind} plot needs a score of few columns, such as score='neural'.")
        if kind == "score":
            return report.score_plot(design.scores.score, *groups)
        return report.loadings_plot(self._loadings())

    def _loadings(self) -> pd.DataFrame:
        score = self.design.scores.score[:, :_PLOTTED_DIMENSIONS]
        terms = (terms for _, terms in self.design.cohort.terms)
        return pd.concat(diagnostics.score_loadings(x, score, names=names) for names, x, _ in terms)

    def short_content(
        self, request: Request | None, found: Findings | None = None
    ) -> ReportContent:
        """With no request, it shows no effect."""
        design, name = self.design, self.design.settings.treatment
        found = found or self.findings(request)
        effect, noun = found.main, FOCAL_NOUNS[design.settings.estimand]
        by_block = self.assessment.block_balance
        ordinary = [table for block, table in by_block if not block.label]
        return ReportContent(
            title=f"The effect of {name} on {effect.outcome}" if effect else f"Matching for {name}",
            answer=found.answer(counted(len(design.comparison.focal), f"matched {noun}")),
            definitions=narrative.defined(design, effect, _LISTED_IN_BRIEF),
            balance=ordinary[0] if ordinary else self.assessment.balance.iloc[:0],
            blocks=[BlockBalance(b.label, b.noun, table) for b, table in by_block if b.label],
            treated=design.cohort.treatment,
            weights=design.matches.weights,
            warnings=[*self.record.warnings, *found.warnings],
            tables=found.tables(),
            notes=self.record.notes,
            effects=found.effect_rows(),
            level=effect.level if effect else 0.95,
            flow=narrative.flow(self.assessment.counts),
            facts=narrative.facts(self.assessment),
            methods=narrative.methods(
                design, effect, self.estimation.variance, self.record.versions
            ),
            settings={k: v for k, v in self.settings().items() if v not in (None, [], {})},
            versions=self.record.versions,
        )

    def full_content(self, request: Request, subgroups: list[Any]) -> ReportContent:
        found = self.findings(request)
        effect, tables = found.effect, [*found.tables(), table_one_section(self.table_one())]
        for by in subgroups:
            table, doubts = self.estimation.of(request).subgroups(request, by)
            caption = " ".join([f"Intervals are {100 * request.level:g}%.", *doubts])
            table = table.set_axis(_SUBGROUP_HEADINGS, axis=1)
            tables.append(ReportTable(f"Effect by {by}", table, caption))
        if effect:
            hidden = self.estimation.of(request).sensitivity(effect, request, GAMMAS)
            tables += narrative.sensitivity_tables(hidden, effect)
        scores, narrow = self.design.scores, self.assessment.has_narrow_score
        bounds, loadings = together(self.bounds, lambda: self._loadings() if narrow else None)
        if bounds:
            tables.append(narrative.bounds_table(*bounds))
        # The overlap plot already shows a score that is the logit.
        is_logit = narrow and np.array_equal(scores.score, self.design.logit[:, None])
        return replace(
            self.short_content(request, found),
            figures=shown_plots(found),
            definitions=narrative.defined(self.design, found.main, _LISTED_IN_FULL),
            tables=tables,
            propensity=expit(self.design.logit),
            score=scores.score if narrow and not is_logit else None,
            loadings=loadings,
        )
