"""The result of ``nsm.match``: who was matched, how well, and what follows from it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from nsm import report, scratch
from nsm.data.roles import as_list
from nsm.errors import NsmError
from nsm.inference.sensitivity import GAMMAS, Sensitivity
from nsm.inference.survival import Survival
from nsm.progress import is_silenced
from nsm.report.publication import one_label, write_table
from nsm.storage import StrPath, write_text
from nsm.study import outcome_tables, store
from nsm.study.assessment import Assessment
from nsm.study.calls import warn_of, with_own_progress
from nsm.study.design import Design
from nsm.study.effect import Effect, Request
from nsm.study.estimation import Estimation
from nsm.study.outcome_models import OutcomeModels
from nsm.study.presentation import Presentation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        self._design, self._cohort = design, design.cohort
        self._assessment, self._estimation = Assessment(design), Estimation(design, models)
        self._record, self._shows_progress = record, not is_silenced()
        self.warnings, self.notes = tuple(record.warnings), tuple(record.notes)
        self.versions = dict(record.versions)

    @property
    def settings(self) -> dict[str, Any]:
        """The options as applied, with the covariates, the defaults and the caliper's width."""
        return self._presentation.settings()

    @property
    def _presentation(self) -> Presentation:
        record = replace(self._record, warnings=list(self.warnings))
        return Presentation(self._design, self._assessment, self._estimation, record)

    def _by_input_row(self, values: np.ndarray, fill: float) -> np.ndarray:
        spread = np.full((len(self._cohort.source.frame), *values.shape[1:]), fill, values.dtype)
        spread[self._cohort.positions] = values
        return spread

    def _series(self, values: np.ndarray, fill: float, name: str) -> pd.Series:
        return pd.Series(
            self._by_input_row(values, fill), self._cohort.source.frame.index, name=name
        )

    @cached_property
    def _labels(self) -> pd.Index:
        table, id_column = self._cohort.source, self._design.settings.id
        if id_column is None:
            return table.frame.index.to_flat_index()
        return pd.Index(table.column(id_column, "id"))

    @property
    def pairs(self) -> pd.DataFrame:
        """``unit``, ``match``, ``distance`` and ``weight``, the pair's share of its unit.

        Rows are labelled by id, or else by the frame's index. If that index repeats a label,
        ``unit_row`` and ``match_row`` give positions too. Some methods list no pairs.
        """
        matches, rows = self._design.matches, self._cohort.positions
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
        return self._series(expit(self._design.logit), np.nan, "propensity")

    @property
    def scores(self) -> pd.DataFrame:
        """What was matched on, with one row for each input row."""
        score = self._design.scores.score
        if sparse.issparse(score):
            raise NsmError("This match is on the sparse covariates themselves, not on a score.")
        table = pd.DataFrame(self._by_input_row(score, np.nan), self._cohort.source.frame.index)
        return table.add_prefix("score_")

    @with_own_progress
    def matched_data(self) -> pd.DataFrame:
        """The matched rows, in input order, with ``weights`` and, for disjoint sets, ``subclass``.

        If the table has a column of one of those names, ours gets the prefix ``nsm_``.
        """
        frame, matches = self._cohort.source.frame, self._design.matches
        added = {"weights": self._by_input_row(matches.weights, 0)}
        if (matches.subclass >= 0).any():
            added["subclass"] = self._by_input_row(matches.subclass, -1)
        rows = np.flatnonzero(added["weights"])
        matched = scratch.take_frame(frame, rows).copy(deep=False)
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

    @with_own_progress
    def balance(self) -> pd.DataFrame:
        """By covariate: means, raw and standardised differences, variance ratios and KS.

        A text has a row for each common word, codes for each common code, and images and arrays
        for each dimension. A column ``block`` then says whose each row is.
        """
        return self._assessment.balance.copy()

    @with_own_progress
    def bounds(self) -> pd.DataFrame:
        """The paper's distances and bounds, with their caveats in ``.attrs["notes"]``."""
        bounds = self._presentation.bounds()
        if bounds is None:
            raise NsmError("The bounds need a score of few columns, such as score='neural'.")
        table = bounds[0].copy()
        table.attrs["notes"] = list(bounds[1])
        return table

    @with_own_progress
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

        Examples:
            >>> import nsm, pandas as pd
            >>> df = pd.DataFrame({"t": [1, 1, 0, 0], "age": [30, 50, 31, 49], "y": [5, 9, 4, 6]})
            >>> m = nsm.match(df, "t", "y", score="euclidean")
            >>> effect = m.effect(adjust="none")  # the pairs differ by 1 and by 3
            >>> effect.estimate, effect.se
            (2.0, 1.0)
        """
        request = Request(outcome, adjust, level, population)
        effect = self._estimation.of(request).effect(request)
        warn_of(effect.warnings)
        return effect

    @with_own_progress
    def effects(
        self,
        outcomes: Any = None,
        adjust: Any = "auto",
        *,
        level: float = 0.95,
        population: bool = False,
    ) -> pd.DataFrame:
        """A row for each of several outcomes: by default, those given to ``nsm.match``."""
        s = self._design.settings
        names = as_list(outcomes) or [s.outcome, *s.other_outcomes]
        found = self._effects(names, Request(None, adjust, level, population))
        warn_of(outcome_tables.effects_warnings(found))
        return outcome_tables.effects_table(found)

    @with_own_progress
    def negative_controls(
        self, outcomes: Any = None, adjust: Any = "auto", *, level: float = 0.95
    ) -> pd.DataFrame:
        """The apparent effect on outcomes that treatment cannot affect, with a ``verdict``."""
        names = as_list(outcomes) or self._design.settings.negative_controls
        if not names:
            raise NsmError("Name the negative controls, as in negative_controls(['earlier_pay']).")
        table = outcome_tables.negative_controls_table(
            self._effects(names, Request(None, adjust, level))
        )
        warn_of(list(filter(None, [outcome_tables.negative_controls_warning(table)])))
        return table

    def _effects(self, outcomes: list[Any], request: Request) -> list[Effect]:
        asked = [replace(request, outcome=outcome) for outcome in outcomes]
        return [self._estimation.of(each).effect(each) for each in asked]

    @with_own_progress
    def survival(
        self, horizon: float | None = None, *, outcome: Any = None, level: float = 0.95
    ) -> Survival:
        """Curves, the hazard ratio, and the differences in risk and restricted mean at ``horizon``.

        By default that is a round time at which a tenth of each group is still followed.

        Examples:
            >>> import nsm, pandas as pd
            >>> df = pd.DataFrame({"t": [1, 1, 1, 1, 0, 0, 0, 0], "age": [30, 40, 50, 60] * 2})
            >>> df["days"], df["died"] = [2, 9, 9, 9, 1, 3, 9, 9], [1, 0, 0, 0, 1, 1, 0, 0]
            >>> m = nsm.match(df, "t", "died", time="days", score="euclidean")
            >>> round(m.survival(horizon=5).risk_difference, 6)  # 1 of 4 against 2 of 4
            -0.25
        """
        request = Request(outcome, level=level, horizon=horizon)
        found = self._estimation.of(request).survival(request)
        warn_of(found.warnings)
        return found

    @with_own_progress
    def table_one(self, path: StrPath | None = None, *, overwrite: bool = False) -> pd.DataFrame:
        """n (%) or mean (SD) by variable and level, before and after matching, with SMDs.

        With a ``path`` that ends in ``.xlsx`` or ``.tex``, it is written there too.
        """
        table = self._presentation.table_one()
        if path is not None:
            write_table(one_label(table), path, overwrite=overwrite)
        return table

    def _matched_rows(self) -> pd.DataFrame:
        matched = self.matched_data()
        if self._design.settings.id is None:  # the pairs refer to these labels
            label = "row"
            while label in matched.columns:
                label = f"nsm_{label}"
            matched = matched.reset_index(names=label)
        return matched

    def _frames(self, request: Request, **options: Any) -> dict[str, pd.DataFrame]:
        """What the command writes as CSV, by name."""
        found = {"balance": self.balance(), **self._presentation.findings(request).frames()}
        pairs = self.pairs
        pairs = scratch.take_frame(pairs, np.arange(len(pairs)))
        return {"pairs": pairs, "matched": self._matched_rows()} | {
            name: table.reset_index() for name, table in found.items()
        }

    @with_own_progress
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
        request = Request(outcome, adjust, level, population)
        table, doubts = self._estimation.of(request).subgroups(request, by)
        warn_of(doubts)
        return table

    @with_own_progress
    def unit_effects(self, outcome: Any = None, *, adjust: Any = "auto") -> pd.Series:
        """Each matched unit's difference from its matches. Noisy, but the mean is the estimate."""
        request = Request(outcome, adjust)
        rows, effects = self._estimation.of(request).unit_effects(request)
        order = np.argsort(rows)
        return pd.Series(effects[order], self._labels[rows[order]], name="effect")

    @with_own_progress
    def sensitivity(
        self, outcome: Any = None, *, adjust: Any = "auto", gammas: Sequence[float] = GAMMAS
    ) -> Sensitivity:
        """The E-value and, for disjoint pairs, Rosenbaum bounds."""
        request = Request(outcome, adjust)
        estimation = self._estimation.of(request)
        return estimation.sensitivity(estimation.effect(request), request, gammas)

    @with_own_progress
    def summary(
        self,
        outcome: Any = None,
        *,
        adjust: Any = "auto",
        level: float = 0.95,
        population: bool = False,
        horizon: float | None = None,
    ) -> dict[str, Any]:
        """Every headline figure in JSON's types, as ``nsm match`` writes to ``summary.json``."""
        return self._presentation.summary(Request(outcome, adjust, level, population, horizon))

    @with_own_progress
    def plot(self, kind: str = "love", *, horizon: float | None = None) -> "Figure":
        """A matplotlib figure.

        The kinds are ``love``, ``overlap``, ``score``, ``loadings``, ``flow``, ``survival`` and
        ``forest``. A ``horizon`` ends the survival curves.
        """
        return self._presentation.plot(kind, horizon)

    @with_own_progress
    def report(
        self,
        path: StrPath,
        outcome: Any = None,
        *,
        adjust: Any = "auto",
        level: float = 0.95,
        population: bool = False,
        horizon: float | None = None,
        subgroups: Any = None,
        overwrite: bool = False,
    ) -> Path:
        """Write a self-contained HTML page. ``subgroups`` are columns to split the effect by."""
        request = Request(outcome, adjust, level, population, horizon)
        content = self._presentation.full_content(request, as_list(subgroups))
        write_text(path, report.render_report(content), overwrite=overwrite)
        return Path(path)

    @with_own_progress
    def describe(
        self,
        outcome: Any = None,
        *,
        adjust: Any = "auto",
        level: float = 0.95,
        population: bool = False,
        horizon: float | None = None,
    ) -> str:
        """The short form of the report, effect included, as plain text."""
        request = Request(outcome, adjust, level, population, horizon)
        return report.render_text(self._presentation.short_content(request))

    @with_own_progress
    def save(self, path: StrPath, *, overwrite: bool = False) -> Path:
        """Write the match, with the rows it was made from, to one file that ``nsm.load`` reads."""
        record = replace(self._presentation.record, bounds=self._presentation.bounds())
        store.save(path, self._design, record, overwrite=overwrite)
        return Path(path)

    # Showing a match does not show the effect, so that a design can be settled without it.
    def __repr__(self) -> str:
        return report.render_text(self._presentation.short_content(None))

    def _repr_html_(self) -> str:
        return report.render_fragment(self._presentation.short_content(None))
