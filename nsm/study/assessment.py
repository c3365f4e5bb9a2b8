"""How good a design is, judged without the outcome: counts, balance, overlap and warnings."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from nsm import diagnostics
from nsm.data.blocks.base import Block, Terms
from nsm.data.ordering import thinned
from nsm.diagnostics.balance import Balance
from nsm.diagnostics.chance import FALSE_ALARM_RATE, beyond_chance
from nsm.diagnostics.projection import MAX_SCORE_WIDTH
from nsm.diagnostics.wording import SMD_THRESHOLD
from nsm.errors import NsmError, counted
from nsm.study.design import Design
from nsm.study.settings import Settings
from nsm.study.table_one import table_one_figures
from nsm.types import dense

FOCAL_NOUNS = {"att": "treated unit", "atc": "control", "ate": "unit", "ato": "unit"}
_ROWS_FOR_BOUNDS = 20_000


def _of_observed(
    measure: Callable[[Balance, list[str]], pd.DataFrame], terms: Terms, whole: Balance
) -> pd.DataFrame:
    """A table with a row for each term. One with missing values is measured without them."""
    table = measure(whole, terms.names)
    for gap in terms.gaps:
        rows = np.flatnonzero(dense(terms.x[:, [gap.stop]]) == 0)
        try:
            table.iloc[gap] = measure(whole.among(rows, gap), terms.names[gap])
        except NsmError:  # one matched group has no observed value
            table.iloc[gap] = np.nan
    return table


def trimming(s: Settings) -> str:
    """Which units were trimmed."""
    if 0 < s.trim < 1:
        return f"with a propensity below {s.trim:g} or above {1 - s.trim:g}"
    return "outside common support"


class Assessment:
    def __init__(self, design: Design) -> None:
        self._design, self._cohort, self._settings = design, design.cohort, design.settings
        self._treated, self._weights = design.cohort.treatment, design.matches.weights

    @cached_property
    def block_balance(self) -> list[tuple[Block, pd.DataFrame]]:
        blocks = self._design.balances
        return [
            (block, _of_observed(Balance.table, terms, whole)) for block, terms, whole in blocks
        ]

    @cached_property
    def balance(self) -> pd.DataFrame:
        """With text, images, arrays or codes, a column ``block`` says whose each row is."""
        if not any(block.label for block, _ in self.block_balance):
            return self.block_balance[0][1]
        return pd.concat(table.assign(block=block.label) for block, table in self.block_balance)

    @cached_property
    def table_one_figures(self) -> pd.DataFrame:
        return table_one_figures(self._design, self.balance, self._design.balances[0][2])

    @cached_property
    def imbalance_verdicts(self) -> list[tuple[Block, pd.DataFrame]]:
        """For each block, ``smd_after``, and whether it is large and ``beyond_chance``."""

        def verdict(balance: Balance, names: list[str]) -> pd.DataFrame:
            smd = balance.smd("after")
            is_poor = np.abs(smd) > SMD_THRESHOLD
            if is_poor.any():
                rate = FALSE_ALARM_RATE / len(self._cohort.terms) * len(names) / width
                is_poor &= beyond_chance(balance.x, balance.treated, balance.weights, rate=rate)
            return pd.DataFrame({"smd_after": smd, "beyond_chance": is_poor * 1.0}, names)

        verdicts = []
        for block, terms, whole in self._design.balances:
            width = len(terms.names)
            found = _of_observed(verdict, terms, whole)
            verdicts.append((block, found.assign(beyond_chance=found["beyond_chance"] == 1)))
        return verdicts

    @cached_property
    def overlap(self) -> diagnostics.Overlap:
        return diagnostics.overlap(expit(self._design.logit), self._treated)

    @cached_property
    def counts(self) -> dict[str, Any]:
        design, treated, weights = self._design, self._treated, self._weights
        counts: dict[str, Any] = {"n_rows": len(self._cohort.source.frame)}
        for name, group in (("treated", treated), ("control", ~treated)):
            counts[f"n_{name}"] = int(group.sum())
            counts[f"n_matched_{name}"] = int(np.count_nonzero(weights[group]))
            counts[f"n_trimmed_{name}"] = int((group & ~design.eligible).sum())
            counts[f"ess_{name}"] = diagnostics.effective_sample_size(weights[group])
        counts["n_dropped"] = int(design.is_focal.sum()) - len(design.comparison.focal)
        return counts

    @cached_property
    def reuse(self) -> diagnostics.Reuse:
        return diagnostics.reuse(self._design.matches.match)

    @cached_property
    def imbalance(self) -> tuple[float, float]:
        """The paper's measure before and after matching, on the scaled covariates."""
        x = self._cohort.model_matrix
        before, after = (
            diagnostics.imbalance(x, self._treated, w)
            for w in (self._cohort.sample_weight, self._weights)
        )
        return before, after

    @property
    def has_narrow_score(self) -> bool:
        score = self._design.scores.score
        return not sparse.issparse(score) and score.shape[1] <= MAX_SCORE_WIDTH

    @cached_property
    def bounds(self) -> tuple[pd.DataFrame, list[str]] | None:
        """The paper's distances and bounds with their caveats; None for a very wide score."""
        scores, seed, notes = self._design.scores, self._settings.seed, []
        if not self.has_narrow_score:
            return None
        x, score, weight_matrix = self._cohort.model_matrix, scores.score, None
        rows: np.ndarray | slice = slice(None)
        if scores.linear_form is not None:
            is_expanded = (
                scores.linear_form(slice(1)).features.shape[1] > self._cohort.covariates.shape[1]
            )
            if is_expanded and len(self._treated) > _ROWS_FOR_BOUNDS:
                rows = thinned(2 * self._treated + (self._weights > 0), _ROWS_FOR_BOUNDS)
                notes.append(f"These figures come from {len(rows):,} of the rows.")
            x, weight_matrix, remarks = scores.linear_form(rows)
            score, notes = x @ weight_matrix.T.astype(x.dtype), [*notes, *remarks]
        result = diagnostics.score_diagnostics(
            x,
            score,
            self._treated[rows],
            self._weights[rows],
            weight_matrix=weight_matrix,
            seed=seed,
        )
        return result.table(), [*notes, *result.notes]

    def warnings(self) -> list[str]:
        treated = self._treated
        separating = [
            name
            for _, (names, x, _) in self._cohort.terms
            for name in diagnostics.separating_covariates(x, treated, names)
        ]
        found = [
            *self._design.scores.warnings,
            *self._design.matches.warnings,
            diagnostics.separation_warning(separating),
            self._dropped_warning(),
            self._overlap_warning(),
            *(diagnostics.balance_warning(t, noun=b.noun) for b, t in self.imbalance_verdicts),
            diagnostics.sample_size_warning(treated, self._weights),
        ]
        return [warning for warning in found if warning]

    def _overlap_warning(self) -> str | None:
        """Judged on the units that were kept, since a caliper or trimming may have mended it."""
        design, s = self._design, self._settings
        rows = ~design.is_focal
        rows[design.comparison.focal] = True
        if np.ptp(self._treated[rows].astype(int)) == 0:
            return None
        measures = [expit(design.logit[rows])]
        if len(s.score_columns) == 1:  # only its order means anything, so none is called extreme
            column = design.scores.score[rows, 0]
            measures.append(0.25 + 0.5 * (column - column.min()) / (np.ptp(column) or 1))
        overlaps = (diagnostics.overlap(measure, self._treated[rows]) for measure in measures)
        found = (diagnostics.overlap_warning(overlap, estimand=s.estimand) for overlap in overlaps)
        return next(filter(None, found), None)

    def _dropped_warning(self) -> str | None:
        design, s, treated = self._design, self._settings, self._treated
        dropped = design.is_focal.copy()
        dropped[design.comparison.focal] = False
        if not dropped.any():
            return None
        reasons, left = [], dropped & design.eligible
        if trimmed := int((dropped & ~left).sum()):
            reasons.append(f"{trimmed:,} {trimming(s)}")
        if design.strata is not None:
            side = 2 * design.strata + treated
            alone = left & (np.bincount(side, design.eligible, side.max() + 2)[side ^ 1] == 0)
            left &= ~alone
            if alone.any():
                kind = "exact strata" if s.exact else "folds"
                reasons.append(f"{alone.sum():,} in {kind} with nobody from the other group")
        if left.any():
            reasons.append(f"{left.sum():,} {s.matcher().why_unmatched()}")
        total, noun = int(design.is_focal.sum()), FOCAL_NOUNS[s.estimand]
        advice = self._why_beyond_caliper(np.flatnonzero(left)) if left.sum() > 0.05 * total else ""
        if not s.replace and total > len(treated) - total:
            other = "atc" if s.estimand == "att" else "att"
            advice = (
                f" The other group has only {counted(len(treated) - total, 'row')}: match with "
                f"replacement, or estimate the {other.upper()} (estimand='{other}')."
            )
        return (
            f"{dropped.sum():,} of {counted(total, noun)} could not be matched and were dropped: "
            f"{'; '.join(reasons)}. The estimand has changed: it is now the effect among the "
            f"{counted(total - int(dropped.sum()), f'matched {noun}')}, not the "
            f"{s.estimand.upper()} of the whole sample.{advice}"
        )

    def _why_beyond_caliper(self, dropped: np.ndarray) -> str:
        """Overfitting would not carry over to a network that never saw these rows."""
        held_out, s = self._design.scores.held_out_logit, self._settings
        if held_out is None or s.caliper is None or s.estimand == "ate":
            return ""
        chance = float(np.median(expit(held_out(dropped) * (1 if s.estimand == "att" else -1))))
        seen = (
            f"A network that never saw them gives them a median {chance:.0%} chance of being in "
            "their own group"
        )
        if chance < 0.5:
            return f" {seen}, so the score or the caliper may be too strict. Try a wider one."
        return (
            f" {seen}, so they outnumber their counterparts: this is a real lack of overlap, and "
            "not overfitting. A logistic score may keep more, by missing what sets them apart. "
            "Matching with replacement keeps more too."
        )

    def notes(self) -> list[str]:
        design, s = self._design, self._settings
        blocks = self._cohort.encoder.blocks if self._cohort.encoder else []
        notes = [*(note for block in blocks for note in block.notes), *design.scores.notes]
        if design.caliper_width is not None:
            scale = "the logit of the propensity"
            if len(s.score_columns) == 1:
                scale = f"the score column '{s.score_columns[0]}'"
            elif design.scores.logit is None:
                scale = "the logit of a logistic regression's propensity"
            notes.append(
                f"The caliper is {s.caliper:g} standard deviations of {scale}, a raw width of "
                f"{design.caliper_width:.4g} on that scale."
            )
        notes += [
            f"Matches differ by at most {width:g} on '{name}', in its own raw units."
            for name, width in s.column_calipers
        ]
        for block, table in self.imbalance_verdicts:
            excused = ((table["smd_after"].abs() > SMD_THRESHOLD) & ~table["beyond_chance"]).sum()
            if excused:
                whose = f" of '{block.label}'" if block.label else ""
                notes.append(
                    f"For {counted(excused, block.noun)}{whose} the SMD is above "
                    f"{SMD_THRESHOLD:g}, but within what chance leaves in groups of these sizes."
                )
        received = np.bincount(design.matches.unit)
        if short := int(((received > 0) & (received < (s.k or 1))).sum()):
            notes.append(f"Fewer than {s.k} matches were found for {counted(short, 'unit')}.")
        return [*notes, *design.matches.notes]
