"""Several designs on one cohort, compared by balance and effective sample size."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsm import diagnostics, report
from nsm.config_files import check_keys
from nsm.diagnostics.wording import SMD_THRESHOLD
from nsm.errors import NsmError, check_choice
from nsm.progress import is_silenced, progress
from nsm.report.content import ReportContent, ReportFigure, ReportTable
from nsm.storage import StrPath, plain, write_text
from nsm.study import narrative
from nsm.study.arguments import DESIGN_OPTIONS, Arguments, with_design
from nsm.study.assessment import Assessment
from nsm.study.calls import warn_of, with_own_progress
from nsm.study.design import Design
from nsm.study.presentation import SUMMARY_FORMAT
from nsm.study.result import Match
from nsm.study.settings import Settings
from nsm.types import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPTIONS = (*DESIGN_OPTIONS, "method", "score", "score_columns", "caliper", "exact", "estimand")
#: With these, any study's options give its logit and nothing more.
_PLAIN: Json = dict.fromkeys(
    ("k", "order", "bins", "subclasses", "tolerance", "time_limit", "caliper", "exact")
)
_PLAIN |= {"replace": True, "trim": False, "ties": "random", "backend": "faiss", "estimand": "att"}
_MOST_DROPPED = 0.02  # of the units that the estimand is about
_ROWS_FOR_CARDINALITY = 20_000


def usual_designs(estimand: str, rows: int) -> dict[str, Json]:
    designs: dict[str, Json] = {"nearest": {}, "nearest, logistic": {"score": "logistic"}}
    if estimand != "ate":
        designs["1:1"] = {"replace": False}
        designs["1:1, caliper"] = {"replace": False, "caliper": 0.2}
        designs["1:1, caliper, logistic"] = {"replace": False, "caliper": 0.2, "score": "logistic"}
    designs |= {method: {"method": method} for method in ("full", "subclass", "ipw", "entropy")}
    designs["entropy, within 0.05"] = {"method": "entropy", "tolerance": 0.05}
    if estimand != "ate" and rows <= _ROWS_FOR_CARDINALITY:
        designs["cardinality"] = {"method": "cardinality", "time_limit": 10}
    return designs | {"overlap": {"method": "overlap", "estimand": "ato"}}


class Designs:
    """The result of ``nsm.compare_designs``.

    Attributes:
        table: A row for each design. ``imbalance`` is the largest absolute SMD, in which
            one of over 50 counts only if it is beyond chance. ``logit_smd`` is that of the study's
            logit, which also shows curves and interactions. ``ess`` is the size of a 1:1 sample
            that is as precise.
        best: The name of the design that it would pick.
        reason: Why.
        options: By name, each design's own options of ``nsm.match``.
    """

    def __init__(
        self, arguments: Arguments, designs: Mapping[str, Mapping[str, Any]] | None
    ) -> None:
        self._shows_progress, self._table = not is_silenced(), arguments.table
        self._pipeline = arguments.pipeline()
        base = self._pipeline.settings
        if designs is None:
            designs = usual_designs(base.estimand, len(self._pipeline.cohort))
        if not isinstance(designs, Mapping) or not designs:
            raise NsmError("Give 'designs' a dict such as {'1:1': {'replace': False}}.")
        for name, options in designs.items():
            check_keys(options, _OPTIONS, f"the design '{name}'")
        self.options = {str(name): dict(options) for name, options in designs.items()}
        rows: dict[str, Json] = {}
        with progress("Trying designs", 1 + len(designs)) as advance:
            self._base = self._design({"method": "ipw", **_PLAIN})
            advance(1)
            for name, options in self.options.items():
                try:
                    rows[name] = self._measure(self._design(options))
                except NsmError as error:
                    rows[name] = {"keeps_estimand": False, "problem": str(error)}
                advance(1)
        table = pd.DataFrame.from_dict(rows, "index").reindex(list(rows)).rename_axis("design")
        if "ess" not in table:
            raise NsmError(f"No design can be used. For the first: {table['problem'].iloc[0]}")
        # A fitted logit exaggerates the groups' difference, so it is allowed one standard error.
        limit = SMD_THRESHOLD + 2 / np.sqrt(table["ess"])
        table["is_balanced"] = (table["imbalance"] <= SMD_THRESHOLD) & (table["logit_smd"] <= limit)
        self.best, self.reason = _pick(table, base.estimand)
        self.table = table.assign(picked=table.index == self.best)

    def _settings(self, options: Mapping[str, Any]) -> Settings:
        settings = with_design(self._pipeline.settings, self._table, options)
        if not settings.scorer().is_neural:
            settings = replace(settings, network=None, checkpoint=None)
        if settings.scorer().needs_outcome:
            raise NsmError(
                f"score='{settings.score}' reads the outcome, so it cannot be compared blind."
            )
        return settings.checked()

    def _design(self, options: Mapping[str, Any]) -> Design:
        return self._pipeline.design(self._settings(options))

    def _measure(self, design: Design) -> Json:
        assessment, cohort, s = Assessment(design), design.cohort, design.settings
        counts, smd = assessment.counts, assessment.balance["smd_after"].abs()
        groups = cohort.treatment, design.matches.weights
        of_logit = abs(
            diagnostics.standardised_differences(
                self._base.logit, *groups, s.estimand, sample_weight=cohort.sample_weight
            )[0]
        )
        # Among hundreds of terms the largest SMD is chance, so only those beyond it count.
        verdicts = pd.concat(table for _, table in assessment.imbalance_verdicts)
        counted = smd.to_numpy().clip(
            max=np.where(verdicts["beyond_chance"] | (len(smd) <= 50), np.inf, SMD_THRESHOLD)
        )
        is_whole = counts["n_dropped"] <= _MOST_DROPPED * design.is_focal.sum()
        return {
            "estimand": s.estimand,
            "n_matched_treated": counts["n_matched_treated"],
            "n_matched_control": counts["n_matched_control"],
            "n_dropped": counts["n_dropped"],
            "ess": 4 / (1 / counts["ess_treated"] + 1 / counts["ess_control"]),
            "imbalance": np.nanmax(counted),
            "max_abs_smd": smd.max(),
            "mean_abs_smd": smd.mean(),
            "max_ks": assessment.balance["ks_after"].max(),
            "logit_smd": of_logit,
            "keeps_estimand": bool(is_whole and s.estimand == self._pipeline.settings.estimand),
            "problem": "",
        }

    @with_own_progress
    def match(self, name: str | None = None) -> Match:
        """The whole study under one of the designs, by default the ``best``."""
        name = self.best if name is None else name
        check_choice("design", name, list(self.options))
        result = self._pipeline.run(self._settings(self.options[name]))
        warn_of(result.warnings)
        return result

    def plot(self) -> "Figure":
        """Imbalance against effective sample size. A hollow design changes the estimand."""
        return report.designs_plot(self.table)

    def summary(self) -> dict[str, Any]:
        """The table and the choice, in JSON's types."""
        rows = self.table.assign(options=self.options.values()).reset_index().to_dict("records")
        found = {
            "best": self.best,
            "reason": self.reason,
            "designs": rows,
            "warnings": self._pipeline.warnings,
        }
        return dict(
            plain({"format_version": SUMMARY_FORMAT, **found, **narrative.definitions(self._base)})
        )

    def report(self, path: StrPath, *, overwrite: bool = False) -> Path:
        """Write a self-contained HTML page."""
        write_text(path, report.render_report(self._content()), overwrite=overwrite)
        return Path(path)

    def _content(self) -> ReportContent:
        failed, done = self.table.query("problem != ''"), self.table.query("problem == ''")
        shown = pd.DataFrame(
            {
                "Estimand": done["estimand"].str.upper(),
                "Dropped": done["n_dropped"].astype(int),
                "Effective size": done["ess"].round().astype(int),
                "Largest SMD": done["imbalance"].map("{:.3f}".format),
                "Logit SMD": done["logit_smd"].map("{:.3f}".format),
                "Largest KS": done["max_ks"].map("{:.3f}".format),
            }
        )
        caption = (
            "Lower and further right is better. A hollow design changes whom the estimate "
            "describes."
        )
        return ReportContent(
            title=f"Designs for {self._base.settings.treatment}",
            answer=f"{self.reason} Its options are {self.options[self.best] or 'the defaults'}.",
            definitions=narrative.defined(self._base, None, 60),
            balance=Assessment(self._base).balance.iloc[:0],
            treated=self._base.cohort.treatment,
            weights=self._base.matches.weights,
            warnings=self._pipeline.warnings,
            notes=[
                f"'{name}' could not be used. {problem}"
                for name, problem in failed["problem"].items()
            ],
            tables=[
                ReportTable(
                    "Designs", shown, "The logit also shows curves and interactions.", leading=True
                )
            ],
            figures=[ReportFigure("Balance against effective sample size", self.plot, caption)],
            methods="No outcome was read. Each score was fitted once.",
            versions=narrative.versions(),
        )

    def __repr__(self) -> str:
        return report.render_text(self._content())

    def _repr_html_(self) -> str:
        return report.render_fragment(self._content())


def _pick(table: pd.DataFrame, estimand: str) -> tuple[str, str]:
    """Balance comes first, then keeping the estimand, and then precision."""
    balanced = table[table["is_balanced"]]
    whole = balanced[balanced["keeps_estimand"]]
    rule = f"every SMD within {SMD_THRESHOLD:g} and a balanced logit"
    if len(whole):
        best = str(whole["ess"].idxmax())
        why = (
            f"of the designs that keep the {estimand.upper()} and have {rule}, it has the largest "
            "effective sample."
        )
    elif len(balanced):
        best = str(balanced["ess"].idxmax())
        why = (
            f"no design has {rule} for the whole {estimand.upper()}. Of those that reach it by "
            "changing whom the estimate describes, it has the largest effective sample."
        )
    else:
        best = str(table[["imbalance", "logit_smd"]].max(axis=1).idxmin())
        why = (
            f"no design has {rule}, and it comes nearest. The groups may be too different to "
            "compare."
        )
    return best, f"The pick is '{best}': {why}"
