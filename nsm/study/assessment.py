"""How good a design is, judged without the outcome: counts, balance, overlap and warnings."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from nsm import diagnostics
from nsm.errors import counted
from nsm.study.design import Design

FOCAL_NOUNS = {"att": "treated unit", "atc": "control", "ate": "unit"}
_MAX_SCORE_WIDTH = 512
_ROWS_FOR_BOUNDS = 20_000


class Assessment:
    def __init__(self, design: Design) -> None:
        self._design, self._sample, self._settings = design, design.sample, design.settings
        self._treated, self._weights = design.sample.treated, design.matches.weights

    @cached_property
    def balance(self) -> pd.DataFrame:
        return diagnostics.balance_table(
            self._sample.x,
            self._treated,
            self._weights,
            names=self._sample.names,
            estimand=self._settings.estimand,
        )

    @cached_property
    def overlap(self) -> diagnostics.Overlap:
        return diagnostics.overlap(expit(self._design.scores.logit), self._treated)

    @cached_property
    def counts(self) -> dict[str, Any]:
        design, treated, weights = self._design, self._treated, self._weights
        counts: dict[str, Any] = {"n_rows": len(self._sample.table.frame)}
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
        x = self._sample.model_matrix
        before, after = (diagnostics.imbalance(x, self._treated, w) for w in (None, self._weights))
        return before, after

    @property
    def has_narrow_score(self) -> bool:
        score = self._design.scores.score
        return not sparse.issparse(score) and score.shape[1] <= _MAX_SCORE_WIDTH

    @cached_property
    def bounds(self) -> tuple[pd.DataFrame, list[str]] | None:
        """The paper's distances and bounds with their caveats; None for a very wide score."""
        scores, seed, notes = self._design.scores, self._settings.seed, []
        if not self.has_narrow_score:
            return None
        x, score, weight_matrix = self._sample.model_matrix, scores.score, None
        rows = np.arange(len(self._treated))
        if scores.linear_form is not None:
            if scores.linear_form(x[:1]).expanded and len(rows) > _ROWS_FOR_BOUNDS:
                rows = self._thinned_rows()
                x = x[rows]
                notes.append(f"These figures come from a random {len(rows):,} of the rows.")
            x, weight_matrix, expanded = scores.linear_form(x)
            score = x @ weight_matrix.T.astype(x.dtype)
            if self._settings.score in ("neural", "neural_ps", "double"):
                notes.append("The score here is the network's first layer.")
            if expanded:
                notes.append(
                    f"That layer is linear in {x.shape[1]:,} expanded features (piecewise-linear "
                    "pieces and products of the covariates), so the distances and bounds apply to "
                    "those features and not to the covariates themselves."
                )
        result = diagnostics.score_diagnostics(
            x,
            score,
            self._treated[rows],
            self._weights[rows],
            weight_matrix=weight_matrix,
            seed=seed,
        )
        return result.table(), [*notes, *result.notes]

    def _thinned_rows(self) -> np.ndarray:
        """The same share of each group's matched and unmatched rows, and at least one of each."""
        kind = 2 * self._treated + (self._weights > 0)
        step, rng = 1 + len(kind) // _ROWS_FOR_BOUNDS, np.random.default_rng(self._settings.seed)
        parts = [rng.permutation(np.flatnonzero(kind == code))[::step] for code in range(4)]
        return np.sort(np.concatenate(parts))

    def warnings(self) -> list[str]:
        sample, estimand, treated = self._sample, self._settings.estimand, self._treated
        smd = diagnostics.standardised_differences(sample.x, treated, self._weights, estimand)
        separating = diagnostics.separating_covariates(sample.x, treated, sample.names)
        found = [
            *sample.warnings,
            diagnostics.separation_warning(separating),
            self._dropped_warning(),
            self._overlap_warning(),
            diagnostics.balance_warning(pd.DataFrame({"smd_after": smd}, index=sample.names)),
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
        measures = [expit(design.scores.logit[rows])]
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
            reasons.append(f"{trimmed:,} outside common support")
        if design.strata is not None:
            side = 2 * design.strata + treated
            alone = left & (np.bincount(side, design.eligible, side.max() + 2)[side ^ 1] == 0)
            left &= ~alone
            if alone.any():
                reasons.append(f"{alone.sum():,} in exact strata with nobody from the other group")
        if left.any():
            within = " within the calipers" if s.caliper is not None or s.column_calipers else ""
            cause = f"with no match{'' if s.replace else ' left'}{within}"
            reasons.append(
                f"{left.sum():,} {'in cells of one group' if s.method == 'cem' else cause}"
            )
        total, noun = int(design.is_focal.sum()), FOCAL_NOUNS[s.estimand]
        advice = ""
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

    def notes(self) -> list[str]:
        design, s = self._design, self._settings
        notes = [*self._sample.notes, *design.scores.notes]
        if design.caliper_width is not None:
            scale = "the logit of the propensity"
            if len(s.score_columns) == 1:
                scale = f"the score column '{s.score_columns[0]}'"
            elif not design.scores.has_own_logit:
                scale = "the logit of a logistic regression's propensity"
            notes.append(
                f"The caliper is {s.caliper:g} standard deviations of {scale}, a raw width of "
                f"{design.caliper_width:.4g} on that scale."
            )
        notes += [
            f"Matches differ by at most {width:g} on '{name}', in its own raw units."
            for name, width in s.column_calipers
        ]
        received = np.bincount(design.matches.unit)
        if short := int(((received > 0) & (received < (s.k or 1))).sum()):
            notes.append(f"Fewer than {s.k} matches were found for {counted(short, 'unit')}.")
        return [*notes, *design.matches.notes]
