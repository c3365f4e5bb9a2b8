"""A study's outcomes, and the models fitted to them, each fitted once."""

import hashlib
from collections.abc import Hashable
from functools import partial
from typing import Any

import joblib
import numpy as np
from scipy import sparse

from nsm.data.cohort import Cohort
from nsm.data.table import is_vector
from nsm.data.values import counting_rows_of, outcome_values
from nsm.errors import NsmError
from nsm.inference.crossfit import OutcomeFit, cross_fit
from nsm.inference.ensemble import Ensemble, with_summaries
from nsm.inference.learners import learner_of, linear
from nsm.study.settings import Settings
from nsm.types import Column

#: The groups whose outcome each estimand has to impute; True is the treated.
IMPUTED_GROUPS = {"att": (False,), "atc": (True,), "ate": (False, True)}
_ROWS_TO_COMPARE = 5000
_MIN_ROWS_OFF_MODE = 15


def cache_key(y: np.ndarray, adjust: object) -> tuple[bytes, object]:
    """Equal for equal outcomes and equally configured models."""
    try:
        model = joblib.hash(adjust)
    except Exception:  # it holds something that cannot be serialised, so it is never reused
        model = object()
    return hashlib.sha256(y.tobytes()).digest(), model


class OutcomeModels:
    def __init__(self, cohort: Cohort, settings: Settings) -> None:
        self._cohort, self._settings = cohort, settings
        self._fits: dict[tuple[bytes, object], dict[bool, OutcomeFit]] = {}
        self._columns: dict[Column, np.ndarray] = {}

    def _ensemble(self, logit: np.ndarray | None) -> Ensemble:
        cohort, settings = self._cohort, self._settings
        x, summaries = with_summaries(cohort.model_matrix, logit)
        return Ensemble(x, summaries, cohort.treatment, settings.chosen, settings.seed)

    def values(self, outcome: Any) -> np.ndarray:
        """The outcome, from a column's name or from one value for each input row: (n,)."""
        if is_vector(outcome) or not isinstance(outcome, Hashable):
            return self._read(outcome)
        if outcome not in self._columns:
            self._columns[outcome] = self._read(outcome)
        return self._columns[outcome]

    def _read(self, outcome: Any) -> np.ndarray:
        cohort, settings = self._cohort, self._settings
        if is_vector(outcome):
            name, column = "outcome", cohort.source.vector(outcome, "outcome")
        else:
            name, column = outcome, cohort.source.column(outcome, "outcome")
            if name == settings.treatment:
                raise NsmError(f"Column '{name}' is the treatment. Name another as the outcome.")
            if name in (settings.covariates or ()) or name in settings.design_columns:
                raise NsmError(
                    f"Column '{name}' was used as a covariate in matching, so the groups were "
                    "made alike on it and any effect would be hidden. Match again with "
                    f"outcome='{name}' or exclude=['{name}']."
                )
        kept = np.zeros(len(column), bool)
        kept[cohort.positions] = True
        y = np.zeros(len(column))
        with counting_rows_of(np.flatnonzero(kept)):
            y[kept] = outcome_values(column[kept], name)
        y = y[cohort.positions]
        self._refuse_copies(y)
        return y

    def _refuse_copies(self, y: np.ndarray) -> None:
        """Refuse an outcome that is a covariate in disguise, such as its logarithm."""
        order = np.arange(0, len(y), 1 + len(y) // _ROWS_TO_COMPARE)
        order = order[np.argsort(y[order])]
        steps = np.flatnonzero(np.diff(y[order])) + 1
        if not len(steps):
            return
        # With a handful of rows off the commonest value, a covariate could follow it by chance.
        may_be_chance = len(order) - np.diff([0, *steps, len(order)]).max() < _MIN_ROWS_OFF_MODE
        x, is_sparse = self._cohort.covariates[order], sparse.issparse(self._cohort.covariates)
        ends = x[[0, -1]].toarray() if is_sparse else x[[0, -1]]
        x = x.tocsc() if is_sparse else x
        for j in np.flatnonzero(ends[0] != ends[1]):
            column = x[:, [j]].toarray()[:, 0] if is_sparse else x[:, j]
            rising = column * np.sign(ends[1, j] - ends[0, j])
            follows = np.maximum.accumulate(rising)[steps - 1] < np.minimum.reduceat(rising, steps)
            if follows.all() and (not may_be_chance or np.array_equal(column, y[order])):
                raise NsmError(
                    f"The outcome equals the covariate '{self._cohort.column_names()[j]}', or is "
                    "computed from it alone, so matching would hide any effect. Exclude that "
                    "covariate and match again."
                )

    def fits(self, y: np.ndarray, adjust: Any, logit: np.ndarray | None) -> dict[bool, OutcomeFit]:
        """The cross-fitted model of each group that the estimand has to impute.

        A study has one ``logit``, so it is no part of the cache's key.
        """
        cohort, settings, key = self._cohort, self._settings, cache_key(y, adjust)
        if key not in self._fits:
            chosen, x = settings.chosen, cohort.model_matrix
            learner = linear if isinstance(adjust, str) else learner_of(adjust)
            if isinstance(adjust, str) and adjust == "auto":
                ensemble = self._ensemble(logit if chosen.outcome_logit else None)
                x, learner = ensemble.x, ensemble.stacked
            fit = partial(
                cross_fit,
                learner=learner,
                seed=settings.seed,
                folds=chosen.outcome_folds,
                averaging=chosen.outcome_averaging,
            )
            self._fits[key] = {
                group: fit(x, y, cohort.treatment == group)
                for group in IMPUTED_GROUPS[settings.estimand]
            }
        return self._fits[key]

    def predictions(self, logit: np.ndarray | None) -> list[np.ndarray]:
        """Of the study's own outcome, by the default model."""
        fits = self.fits(self.values(self._settings.outcome), "auto", logit)
        return [fit.prediction for fit in fits.values()]

    def modelled_effect(self, y: np.ndarray, fits: dict[bool, OutcomeFit]) -> np.ndarray:
        """Each focal unit's effect as its covariates predict it, out of sample: (n,)."""
        if len(fits) == 2:
            return fits[True].prediction - fits[False].prediction
        ((group, fit),) = fits.items()
        rows = np.flatnonzero(self._cohort.treatment != group)
        gaps = (y - fit.prediction)[rows] * (-1 if group else 1)
        ensemble = self._ensemble(None)
        x, everyone = ensemble.x[rows], np.ones(len(rows), bool)
        effects = np.zeros(len(y))
        chosen = self._settings.chosen
        effects[rows] = cross_fit(
            x,
            gaps,
            everyone,
            ensemble.additive,
            seed=self._settings.seed,
            folds=min(3, chosen.outcome_folds),
            averaging=chosen.outcome_averaging,
        ).prediction
        return effects
