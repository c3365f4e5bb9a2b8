"""The result of ``nsm.match_arms``."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsm import report
from nsm.diagnostics import effective_sample_size
from nsm.errors import check_choice, counted, listing
from nsm.inference.survival import Survival
from nsm.report.content import ReportContent, ReportFigure, ReportTable
from nsm.study import narrative
from nsm.study.arm_estimation import ArmEstimation
from nsm.study.calls import warn_of, with_own_progress
from nsm.study.collection import Collection
from nsm.study.effect import Request, scale_label
from nsm.study.findings import Findings, brief
from nsm.study.result import Match
from nsm.types import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ArmsMatch(Collection):
    """The result of ``nsm.match_arms``. In ``matches``, each arm is the treated group.

    ``multiplicity="bonferroni"`` widens the intervals so that all hold at once.
    """

    kind = "arms"

    def __init__(self, matches: Mapping[str, Match], state: Json) -> None:
        self._arms = ArmEstimation(matches, state)
        self._arm_weights = self._arms.weights_by_arm  # refuses now what would be refused later
        #: Whom every contrast is about, in words.
        self.population = self._arms.population
        super().__init__(matches, state)

    @property
    def weights(self) -> pd.Series:
        """One for each complete input row, by position, with mean 1 among each arm's used rows."""
        return pd.Series(
            sum(w * np.count_nonzero(w) for w in self._arm_weights.values()), name="weights"
        )

    @with_own_progress
    def effects(
        self,
        outcome: Any = None,
        adjust: Any = "auto",
        *,
        level: float = 0.95,
        multiplicity: str = "none",
    ) -> pd.DataFrame:
        """A row for each other arm, less the reference. Intervals are the population's."""
        table, doubts = self._arms.effects(Request(outcome, adjust, level), multiplicity)
        warn_of(doubts)
        return table

    @with_own_progress
    def survival(
        self, horizon: float | None = None, *, level: float = 0.95, multiplicity: str = "none"
    ) -> dict[str, Survival]:
        """For each other arm, with the reference as its controls."""
        found = self._arms.survival(Request(level=level, horizon=horizon), multiplicity)
        warn_of([f"Arm '{arm}': {doubt}" for arm in found for doubt in found[arm].warnings])
        return found

    @with_own_progress
    def balance(self) -> pd.DataFrame:
        """By arm and covariate: each arm, as the treated, against the rest of the population."""
        return pd.concat(
            {arm: match.balance() for arm, match in self.matches.items()}, names=["arm"]
        )

    @with_own_progress
    def plot(self, kind: str = "love") -> "Figure":
        """A matplotlib figure: ``love`` or ``forest``."""
        check_choice("plot", kind, ("love", "forest"))
        if kind == "love":
            return report.love_plot(self._content(None, {}).balance)
        return report.forest_plot(self._arms.effects(Request(), "none")[0], same_units=True)

    def _warnings(self) -> list[str]:
        found = [
            self._arms.about(arm, text)
            for arm, match in self.matches.items()
            for text in match.warnings
        ]
        if dropped := int(
            self._arms.is_in(self._state["focal"]).sum() - np.count_nonzero(self._arms.target)
        ):
            found.insert(
                0,
                f"For {counted(dropped, 'unit')} some arm has no match, so every contrast is "
                f"about the other {self.population}.",
            )
        if incomplete := self._state["n_incomplete"]:
            found.append(
                f"Dropped on request: {counted(incomplete, 'row')} with a missing arm or outcome."
            )
        return found

    def _notes(self) -> list[str]:
        shared = [
            note
            for note in self._first.notes
            if all(note in m.notes for m in self.matches.values())
        ]
        own = ((arm, note) for arm, match in self.matches.items() for note in match.notes)
        return shared + [self._arms.about(arm, note) for arm, note in own if note not in shared]

    def _results(
        self, request: Request | None, options: Json
    ) -> tuple[pd.DataFrame | None, dict[str, Survival], list[str]]:
        multiplicity = options.get("multiplicity", "none")
        outcomes = self._first._estimation.outcomes
        if request is None or (
            request.outcome is None and self._first._design.settings.outcome is None
        ):
            return None, {}, []
        if not outcomes.is_censored(request.outcome):
            request.refuse_horizon()
            table, doubts = self._arms.effects(request, multiplicity)
            return table, {}, doubts
        found = self._arms.survival(request, multiplicity)
        rows = [Findings([], each, []).figures() for each in found.values()]
        table = (
            pd.DataFrame(rows, self._arms.index()).select_dtypes("number").dropna(axis=1, how="all")
        )
        return (
            table,
            found,
            [f"Arm '{arm}': {doubt}" for arm in found for doubt in found[arm].warnings],
        )

    def _content(self, request: Request | None, options: Json) -> ReportContent:
        table, survival, doubts = self._results(request, options)
        reference = self._state["reference"]
        content, balance = self._first._presentation.short_content(None), self.balance()
        design, tables, figures, rows = self._first._design, [], [], []
        adjusted = " Intervals hold together, by Bonferroni's rule." * (
            options.get("multiplicity") == "bonferroni"
        )
        for arm, found in survival.items():
            findings = Findings([], found, [])
            rows += [replace(row, label=f"{arm}: {row.label}") for row in findings.effect_rows()]
            figures.append(
                replace(
                    findings.plots()["survival"], title=f"{arm}, as treated, against {reference}"
                )
            )
        if table is not None and not survival:
            shown = brief(table).join(table.filter(regex="ratio$").rename(columns=scale_label))
            tables.append(
                ReportTable(f"Each arm less '{reference}'", shown, adjusted.strip(), leading=True)
            )
            figures.append(
                ReportFigure(
                    "Effects",
                    partial(report.forest_plot, table, same_units=True),
                    f"Each arm less '{reference}'.",
                )
            )
        sizes = {
            arm: (
                self._arms.is_in(arm).sum(),
                np.count_nonzero(w),
                effective_sample_size(w.clip(0)),
            )
            for arm, w in self._arm_weights.items()
        }
        tables.append(
            ReportTable(
                "Arms",
                pd.DataFrame(sizes.values(), list(sizes), ["Rows", "Used", "Effective size"]),
                leading=True,
            )
        )
        outcomes = self._first._estimation.outcomes
        outcome = None if table is None or request is None else outcomes.name(request.outcome)
        event = outcomes.event(outcome) if outcome is not None else None
        return replace(
            content,
            title=f"The arms of {design.settings.treatment}"
            + f", and {outcome}" * (outcome is not None),
            answer=(
                f"Each arm is compared with '{reference}' in one population: the "
                f"{self.population}. The contrasts are causal only if the covariates capture all "
                "confounding."
            ),
            definitions=f"The event is '{outcome}' = {event}. " * bool(event)
            + f"Covariates: {listing(narrative.definitions(design)['covariates'], 300)}.",
            balance=balance.set_axis([f"{name} ({arm})" for arm, name in balance.index]),
            blocks=[],
            warnings=[*self.warnings, *doubts],
            notes=self._notes(),
            effects=rows,
            level=request.level if request else 0.95,
            flow=[],
            facts={},
            tables=tables,
            figures=figures,
            methods=(
                f"Each arm was made to stand for the {self.population}, by matching it to the "
                f"rest of them. For the first arm we used {design.description}. Standard errors "
                f"are sandwich estimates.{adjusted} The analysis used nsm "
                f"{self._first.versions['nsm']}."
            ),
        )

    def _figures(self, request: Request, options: Json) -> Json:
        table, outcomes = self._results(request, options)[0], self._first._estimation.outcomes
        return {
            "reference": self._state["reference"],
            "population": self.population,
            "multiplicity": options.get("multiplicity", "none"),
            "event": None if table is None else outcomes.event(request.outcome),
            "covariates": narrative.definitions(self._first._design)["covariates"],
            "effects": []
            if table is None
            else table.rename_axis("arm").reset_index().to_dict("records"),
            "max_abs_smd_after": self.balance()["smd_after"].abs().max(),
        }

    def _frames(self, request: Request, **options: Any) -> dict[str, pd.DataFrame]:
        table = self._results(request, options)[0]
        labels = self._arms.gathered(
            lambda match: match._labels[match._cohort.positions].to_numpy(object)
        )
        arms = np.array(self._state["arms"], object)[self._state["codes"]]
        pairs = pd.concat(
            {arm: match.pairs for arm, match in self.matches.items()}, names=["arm", None]
        )
        return {
            "pairs": pairs.reset_index(0),
            "matched": pd.DataFrame({"unit": labels, "arm": arms, "weights": self.weights}).query(
                "weights != 0"
            ),
            "balance": self.balance().reset_index(),
            **({} if table is None else {"effects": table.rename_axis("arm").reset_index()}),
        }
