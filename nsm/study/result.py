"""The result of ``nsm.match``: who was matched, how well, and what follows from it."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from nsm import diagnostics, report
from nsm.data.roles import as_list
from nsm.errors import NsmError, NsmWarning, check_choice
from nsm.inference.sensitivity import Sensitivity
from nsm.report.content import ReportContent
from nsm.storage import StrPath, plain, write_text
from nsm.study import narrative, store
from nsm.study.assessment import Assessment
from nsm.study.design import Design
from nsm.study.estimation import Effect, Estimation
from nsm.study.outcome_models import OutcomeModels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY_FORMAT = 1
_GAMMAS = (1.0, 1.25, 1.5, 2.0, 3.0, 5.0)
_EFFECT_KEYS = ("estimate", "se", "ci_low", "ci_high", "unadjusted")


def warn_of(doubts: Sequence[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, NsmWarning, stacklevel=3)


class Match:
    """A matched sample. Get one from ``nsm.match`` or ``nsm.load``.

    Wherever a method takes an ``outcome``, it is a column's name or one value for each input row,
    and by default the outcome given to ``nsm.match``. ``adjust`` is the model behind the bias
    correction: ``"auto"``, ``"linear"``, ``"none"`` or a scikit-learn regressor.

    Attributes:
        warnings: Reasons to doubt the match, in plain words.
        notes: What was done to the data, and what the options came to.
        versions: Of the packages that made the match.
    """

    def __init__(self, design: Design, record: store.Record, models: OutcomeModels) -> None:
        self._design, self._sample = design, design.sample
        self._assessment, self._estimation = Assessment(design), Estimation(design, models)
        self._record = record
        self.warnings, self.notes = tuple(record.warnings), tuple(record.notes)
        self.versions = dict(record.versions)

    @property
    def settings(self) -> dict[str, Any]:
        """The options as they were applied, with the covariates and the caliper's raw width."""
        design = self._design
        settings = store.settings_as_dict(design.settings)
        settings["column_calipers"] = dict(design.settings.column_calipers)
        return {
            **settings,
            "caliper_width": design.caliper_width,
            "covariates": list(self._sample.covariates),
        }

    def _by_input_row(self, values: np.ndarray, fill: float) -> np.ndarray:
        spread = np.full((len(self._sample.table.frame), *values.shape[1:]), fill, values.dtype)
        spread[self._sample.rows] = values
        return spread

    def _series(self, values: np.ndarray, fill: float, name: str) -> pd.Series:
        return pd.Series(
            self._by_input_row(values, fill), self._sample.table.frame.index, name=name
        )

    @cached_property
    def _labels(self) -> pd.Index:
        table, id_column = self._sample.table, self._design.settings.id
        if id_column is None:
            return table.frame.index.to_flat_index()
        return pd.Index(table.column(id_column, "id"))

    @property
    def pairs(self) -> pd.DataFrame:
        """``unit``, ``match``, ``distance`` and ``weight``, the pair's share of its unit.

        Rows are labelled by id, or else by the frame's index. If that index repeats a label,
        ``unit_row`` and ``match_row`` give positions too. Coarsened matching lists no pairs.
        """
        matches, rows = self._design.matches, self._sample.rows
        order = np.argsort(rows[matches.unit], kind="stable")
        unit, match = rows[matches.unit[order]], rows[matches.match[order]]
        pairs = pd.DataFrame({"unit": self._labels[unit], "match": self._labels[match]})
        pairs = pairs.assign(distance=matches.distance[order], weight=matches.weight[order])
        return pairs if self._labels.is_unique else pairs.assign(unit_row=unit, match_row=match)

    @property
    def weights(self) -> pd.Series:
        """One for each input row: 0 if unmatched, and otherwise with mean 1 in each group."""
        return self._series(self._design.matches.weights, 0, "weights")

    @property
    def propensity(self) -> pd.Series:
        """The network's, or for a score with none, a logistic regression's. One for each row."""
        return self._series(expit(self._design.scores.logit), np.nan, "propensity")

    @property
    def scores(self) -> pd.DataFrame:
        """What was matched on, with one row for each input row."""
        score = self._design.scores.score
        if sparse.issparse(score):
            raise NsmError("This match is on the sparse covariates themselves, not on a score.")
        table = pd.DataFrame(self._by_input_row(score, np.nan), self._sample.table.frame.index)
        return table.add_prefix("score_")

    def matched_data(self) -> pd.DataFrame:
        """The matched rows, in input order, with ``weights`` and, for disjoint sets, ``subclass``.

        If the table has a column of one of those names, ours gets the prefix ``nsm_``.
        """
        frame, matches = self._sample.table.frame, self._design.matches
        added = {"weights": self._by_input_row(matches.weights, 0)}
        if (matches.subclass >= 0).any():
            added["subclass"] = self._by_input_row(matches.subclass, -1)
        rows = np.flatnonzero(added["weights"])
        matched = frame.iloc[rows].copy(deep=False)
        for name, values in added.items():
            ours = name
            while ours in matched.columns:
                ours = f"nsm_{ours}"
            if ours != name:
                warn_of([f"The table has its own column '{name}', so the match's is '{ours}'."])
            matched = pd.concat(
                [matched, pd.Series(values[rows], matched.index, name=ours)], axis=1
            )
        return matched

    def balance(self) -> pd.DataFrame:
        """By covariate: means, raw and standardised differences, variance ratios and KS."""
        return self._assessment.balance.copy()

    def bounds(self) -> pd.DataFrame:
        """The paper's distances and bounds, with their caveats in ``.attrs["notes"]``."""
        if self._bounds is None:
            raise NsmError("The bounds need a score of few columns, such as score='neural'.")
        table = self._bounds[0].copy()
        table.attrs["notes"] = list(self._bounds[1])
        return table

    @property
    def _bounds(self) -> tuple[pd.DataFrame, list[str]] | None:
        return self._record.bounds or self._assessment.bounds

    def effect(
        self,
        outcome: Any = None,
        adjust: Any = "auto",
        *,
        level: float = 0.95,
        population: bool = False,
    ) -> Effect:
        """The average effect, with a standard error and an interval.

        The bias-corrected interval is for the units in hand. With ``population=True`` it also
        allows for their being a sample, which widens it where effects vary.
        """
        effect = self._estimation.effect(outcome, adjust, level, population)
        warn_of(effect.warnings)
        return effect

    def subgroup_effects(
        self,
        outcome: Any = None,
        *,
        by: Any,
        adjust: Any = "auto",
        level: float = 0.95,
        population: bool = False,
    ) -> pd.DataFrame:
        """The effect among the matched units with each value of the column ``by``."""
        table, doubts = self._estimation.subgroups(outcome, by, adjust, level, population)
        warn_of(doubts)
        return table

    def unit_effects(self, outcome: Any = None, *, adjust: Any = "auto") -> pd.Series:
        """Each matched unit's difference from its matches. Noisy, but the mean is the estimate."""
        comparison = self._design.comparison
        effects = self._estimation.estimator(outcome, adjust).unit_effects(comparison)
        rows = self._sample.rows[comparison.focal]
        order = np.argsort(rows)
        return pd.Series(effects[order], self._labels[rows[order]], name="effect")

    def sensitivity(
        self, outcome: Any = None, *, adjust: Any = "auto", gammas: Sequence[float] = _GAMMAS
    ) -> Sensitivity:
        """The E-value and, for disjoint pairs, Rosenbaum bounds."""
        effect = self._estimation.effect(outcome, adjust, 0.95, False)
        return self._estimation.sensitivity(effect, outcome, gammas)

    def _effect_if_any(
        self, outcome: Any, adjust: Any, level: float, population: bool
    ) -> Effect | None:
        if outcome is None and self._design.settings.outcome is None:
            return None
        return self._estimation.effect(outcome, adjust, level, population)

    def summary(
        self,
        outcome: Any = None,
        *,
        adjust: Any = "auto",
        level: float = 0.95,
        population: bool = False,
    ) -> dict[str, Any]:
        """Every headline figure in JSON's types, as ``nsm match`` writes to ``summary.json``."""
        effect, assessment = (
            self._effect_if_any(outcome, adjust, level, population),
            self._assessment,
        )
        figures = asdict(effect) if effect else dict.fromkeys(_EFFECT_KEYS)
        if effect:
            hidden = self._estimation.sensitivity(effect, outcome, [])
            figures.update(
                {key: value for key, value in vars(hidden).items() if key != "rosenbaum"}
            )
        summary = {
            "format_version": SUMMARY_FORMAT,
            **figures,
            "estimand": self._design.settings.estimand,
            **assessment.counts,
            "max_abs_smd_after": assessment.balance["smd_after"].abs().max(),
            "imbalance_before": assessment.imbalance[0],
            "imbalance_after": assessment.imbalance[1],
            "overlap": asdict(assessment.overlap),
            "reuse": asdict(assessment.reuse),
            "search_recall": self._design.matches.recall,
            "warnings": [*self.warnings, *(effect.warnings if effect else ())],
            "notes": self.notes,
            "settings": self.settings,
            "versions": self.versions,
        }
        return dict(plain(summary))

    def plot(self, kind: str = "love") -> "Figure":
        """A matplotlib figure: ``"love"``, ``"overlap"``, ``"score"`` or ``"loadings"``."""
        check_choice("plot", kind, ("love", "overlap", "score", "loadings"))
        scores, groups = self._design.scores, (self._sample.treated, self._design.matches.weights)
        if kind == "love":
            return report.love_plot(self._assessment.balance)
        if kind == "overlap":
            return report.overlap_plot(expit(scores.logit), *groups)
        if not self._assessment.has_narrow_score:
            raise NsmError(f"The {kind} plot needs a score of few columns, such as score='neural'.")
        if kind == "score":
            return report.score_plot(scores.score, *groups)
        return report.loadings_plot(self._loadings())

    def _loadings(self) -> pd.DataFrame:
        sample = self._sample
        return diagnostics.score_loadings(sample.x, self._design.scores.score, names=sample.names)

    def report(
        self,
        path: StrPath,
        outcome: Any = None,
        *,
        adjust: Any = "auto",
        level: float = 0.95,
        population: bool = False,
        subgroups: Any = None,
        overwrite: bool = False,
    ) -> Path:
        """Write a self-contained HTML page. ``subgroups`` are columns to split the effect by."""
        effect, tables = self._effect_if_any(outcome, adjust, level, population), []
        for by in as_list(subgroups):
            table, doubts = self._estimation.subgroups(outcome, by, adjust, level, population)
            tables.append(report.ReportTable(f"Effect by {by}", table, " ".join(doubts)))
        if effect:
            hidden = self._estimation.sensitivity(effect, outcome, _GAMMAS)
            tables += narrative.sensitivity_tables(hidden, effect)
        if self._bounds:
            table, notes = self._bounds
            tables.append(
                report.ReportTable("Distances between the groups", table, " ".join(notes))
            )
        scores, narrow = self._design.scores, self._assessment.has_narrow_score
        content = replace(
            self._content(effect),
            tables=tables,
            propensity=expit(scores.logit),
            score=scores.score if narrow else None,
            loadings=self._loadings() if narrow else None,
        )
        write_text(path, report.render_report(content), overwrite=overwrite)
        return Path(path)

    def _content(self, effect: Effect | None) -> ReportContent:
        design, name = self._design, self._design.settings.treatment
        return ReportContent(
            title=f"The effect of {name} on {effect.outcome}" if effect else f"Matching for {name}",
            answer=narrative.answer(design, effect),
            balance=self._assessment.balance,
            treated=self._sample.treated,
            weights=design.matches.weights,
            warnings=[*self.warnings, *(effect.warnings if effect else ())],
            notes=self.notes,
            effects=narrative.effect_rows(effect),
            level=effect.level if effect else 0.95,
            flow=narrative.flow(self._assessment.counts),
            facts=narrative.facts(self._assessment),
            methods=narrative.methods(design, effect, self.versions),
            settings={
                key: value for key, value in self.settings.items() if value not in (None, [], {})
            },
            versions=self.versions,
        )

    def describe(
        self,
        outcome: Any = None,
        *,
        adjust: Any = "auto",
        level: float = 0.95,
        population: bool = False,
    ) -> str:
        """The short form of the report, effect included, as plain text."""
        return report.render_text(
            self._content(self._effect_if_any(outcome, adjust, level, population))
        )

    def save(self, path: StrPath, *, overwrite: bool = False) -> Path:
        """Write the match, with the rows it was made from, to one file that ``nsm.load`` reads."""
        store.save(
            path,
            self._design,
            replace(self._record, warnings=list(self.warnings), bounds=self._bounds),
            overwrite=overwrite,
        )
        return Path(path)

    # Showing a match does not show the effect, so that a design can be settled without it.
    def __repr__(self) -> str:
        return report.render_text(self._content(None))

    def _repr_html_(self) -> str:
        return report.render_fragment(self._content(None))
