"""A stacked table of imputations, each matched apart and then pooled."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsm import report
from nsm.data.values import refuse_missing
from nsm.errors import NsmError, check_choice, counted
from nsm.inference.survival import Survival
from nsm.progress import progress
from nsm.report.content import BlockBalance, FlowStep, ReportContent
from nsm.report.publication import one_label, write_table
from nsm.storage import StrPath
from nsm.study import narrative
from nsm.study.arguments import Arguments
from nsm.study.calls import warn_of, with_own_progress
from nsm.study.collection import Collection, errors_in
from nsm.study.effect import Effect, Request
from nsm.study.findings import Findings, findings_plot, shown_plots
from nsm.study.pooling import pool, shared_warnings
from nsm.study.table_one import format_table_one, table_one_section
from nsm.tables.columns import as_text
from nsm.types import Column, Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ImputedMatch(Collection):
    """The result of ``nsm.match_imputed``. ``matches`` has each imputation's own."""

    kind = "imputations"

    @classmethod
    def run(cls, arguments: Arguments, imputation: Any) -> "ImputedMatch":
        table, settings = arguments.table, arguments.settings
        name = table.adopt(imputation, "imputation")
        if name in (*settings.named.values(), *(settings.covariates or ())):
            raise NsmError(
                f"Column '{name}' numbers the imputations, so it can have no other role."
            )
        rows, notes = _imputations(arguments, name)
        if settings.covariates is None:
            # mice and Stata number each imputation's rows in these columns.
            numbering = [each for each in (".id", "_mi_id", "_mi_miss") if each in table.columns]
            settings = replace(settings, exclude=[*settings.exclude, name, *numbering])
        matches = {}
        with progress("Matching each imputation", len(rows)) as advance:
            for label, own in rows.items():
                with errors_in(f"In imputation {label}, counting its own rows"):
                    part = table.subset(own)
                    pipeline = replace(arguments, table=part, settings=settings).pipeline()
                    matches[label] = pipeline.run(pipeline.settings)
                advance(1)
        return cls(matches, {"imputation": str(name), "notes": notes})

    def _warnings(self) -> list[str]:
        return shared_warnings([match.warnings for match in self.matches.values()])

    def _findings(self, request: Request | None) -> Findings:
        parts = [match._presentation for match in self.matches.values()]
        found = [part.findings(request) for part in parts]
        if request and len(horizons := {f.survival.horizon for f in found if f.survival}) > 1:
            return self._findings(replace(request, horizon=min(horizons)))
        survivals = [f.survival for f in found if f.survival]
        return replace(
            found[0],
            effects=[pool(same) for same in zip(*(f.effects for f in found), strict=True)],
            controls=[pool(same) for same in zip(*(f.controls for f in found), strict=True)],
            survival=pool(survivals) if survivals else None,
        )

    @with_own_progress
    def effect(
        self,
        outcome: Any = None,
        adjust: Any = "auto",
        *,
        level: float = 0.95,
        population: bool = False,
    ) -> Effect:
        """As ``Match.effect``, pooled."""
        request = Request(outcome, adjust, level, population)
        effect = pool(m._estimation.of(request).effect(request) for m in self.matches.values())
        warn_of(effect.warnings)
        return effect

    @with_own_progress
    def survival(
        self, horizon: float | None = None, *, outcome: Any = None, level: float = 0.95
    ) -> Survival:
        """As ``Match.survival``, pooled."""
        request = Request(outcome, level=level, horizon=horizon)
        found = self._findings(request).survival or self._first._estimation.survival(request)
        warn_of(found.warnings)
        return found

    @with_own_progress
    def balance(self) -> pd.DataFrame:
        """The mean of the imputations' balance tables, and the worst SMD that any of them has."""
        stacked = pd.concat([match.balance() for match in self.matches.values()])
        by_covariate = stacked.groupby(level=0, sort=False)
        table = by_covariate.mean(numeric_only=True)
        table["max_abs_smd_after"] = stacked["smd_after"].abs().groupby(level=0).max()
        return table.assign(block=by_covariate["block"].first()) if "block" in stacked else table

    @with_own_progress
    def table_one(self, path: StrPath | None = None, *, overwrite: bool = False) -> pd.DataFrame:
        """As ``Match.table_one``, with each figure's mean over the imputations."""
        parts = [m._assessment.table_one_figures for m in self.matches.values()]
        table = format_table_one(pd.concat(parts).groupby(level=[0, 1, 2], sort=False).mean())
        if path is not None:
            write_table(one_label(table), path, overwrite=overwrite)
        return table

    @with_own_progress
    def plot(self, kind: str = "love") -> "Figure":
        """A matplotlib figure: ``love``, ``survival`` or ``forest``."""
        check_choice("plot", kind, ("love", "survival", "forest"))
        return (
            report.love_plot(self.balance())
            if kind == "love"
            else findings_plot(self._findings(Request()), kind)
        )

    def _counts(self) -> Json:
        return pd.DataFrame([m._assessment.counts for m in self.matches.values()]).mean().to_dict()

    def _content(self, request: Request | None, options: Json) -> ReportContent:
        found, balance = self._findings(request), self.balance()
        content, counts = self._first._presentation.short_content(request, found), self._counts()
        pooling = (
            f"This was done in each of {len(self.matches)} imputations, and the results were "
            "pooled by Rubin's rules. Counts and balance are means over the imputations."
        )
        by_block = balance.groupby("block", sort=False) if "block" in balance else None
        return replace(
            content,
            answer=found.answer(f"matched units of {len(self.matches)} imputations"),
            balance=balance.loc[content.balance.index],
            blocks=[
                BlockBalance(b.label, b.noun, by_block.get_group(b.label))
                for b in content.blocks
                if by_block
            ],
            warnings=[*self.warnings, *found.warnings],
            notes=[
                *self._state["notes"],
                *shared_warnings([m.notes for m in self.matches.values()]),
            ],
            flow=[
                FlowStep(step.label, round(step.treated), round(step.control))
                for step in narrative.flow(counts)
            ],
            facts={
                "Effective sample size, treated": counts["ess_treated"],
                "Effective sample size, controls": counts["ess_control"],
                "Largest SMD in any imputation": balance["max_abs_smd_after"].max(),
            },
            tables=[*found.tables(), table_one_section(self.table_one())],
            figures=shown_plots(found),
            methods=f"{content.methods} {pooling}",
        )

    def _figures(self, request: Request, options: Json) -> Json:
        balance = self.balance()
        return {
            **self._findings(request).figures(),
            **narrative.definitions(self._first._design),
            **self._counts(),
            "estimand": self._first._design.settings.estimand,
            "n_imputations": len(self.matches),
            "max_abs_smd_before": balance["smd_before"].abs().max(),
            "max_abs_smd_after": balance["max_abs_smd_after"].max(),
        }

    def _frames(self, request: Request, **options: Any) -> dict[str, pd.DataFrame]:
        pairs = pd.concat(
            {label: m.pairs for label, m in self.matches.items()}, names=["imputation", None]
        )
        found = {"balance": self.balance(), **self._findings(request).frames()}
        return {
            "pairs": pairs.reset_index(0),
            "matched": pd.concat([m._matched_rows() for m in self.matches.values()]),
            **{name: table.reset_index() for name, table in found.items()},
        }


def _imputations(arguments: Arguments, name: Column) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each imputation's rows, and a note if the original data is among them."""
    table, id_column = arguments.table, arguments.settings.id
    refuse_missing(table.column(name, "imputation"), name, "imputation")
    codes, levels = table.categories(name, "imputation", np.arange(len(table.frame)))
    rows = {as_text(level): np.flatnonzero(codes == code) for code, level in enumerate(levels)}
    notes, absent = [], table.frame.isna().to_numpy().sum(axis=1)
    if "0" in rows and absent[rows["0"]].sum() > absent[next(reversed(rows.values()))].sum():
        del rows["0"]
        notes.append(
            f"Imputation 0 of '{name}' is the original, incomplete data, and was left out."
        )
    if len(rows) < 2:
        raise NsmError(f"Column '{name}' has only one imputation. Stack several, or use nsm.match.")
    (first, usual), *others = rows.items()
    for label, own in others:
        if len(own) != len(usual):
            raise NsmError(
                f"The imputations are unequal: {first} of '{name}' has "
                f"{counted(len(usual), 'row')} and {label} has {len(own):,}. Each must "
                "hold the same units."
            )
        ids = None if id_column is None else table.column(id_column, "id")
        if ids is not None and not ids.iloc[own].isin(ids.iloc[usual]).all():
            raise NsmError(
                f"The imputations are unequal: {first} and {label} of '{name}' have different "
                f"values of '{id_column}'. Each must hold the same units."
            )
    return rows, notes
