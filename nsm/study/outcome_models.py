"""The models of a study's outcomes, each fitted once."""

import hashlib
from functools import partial
from typing import Any

import joblib
import numpy as np

from nsm import scratch
from nsm.data.cohort import Cohort
from nsm.inference.crossfit import OutcomeFit, cross_fit
from nsm.inference.ensemble import Ensemble, with_summaries
from nsm.inference.learners import learner_of, linear
from nsm.study.settings import Settings

#: The groups whose outcome each estimand has to impute; True is the treated.
IMPUTED_GROUPS = {"att": (False,), "atc": (True,), "ate": (False, True), "ato": (False, True)}


def cache_key(y: np.ndarray, adjust: object) -> tuple[bytes, object]:
    """Equal for equal outcomes and equally configured models."""
    try:
        model = joblib.hash(adjust)
    except Exception:  # it holds something that cannot be serialised, so it is never reused
        model = object()
    return hashlib.sha256(np.ascontiguousarray(y).data).digest(), model


class OutcomeModels:
    def __init__(self, cohort: Cohort, settings: Settings) -> None:
        self._cohort, self._settings = cohort, settings
        self._fits: dict[tuple[bytes, object], dict[bool, OutcomeFit]] = {}

    def _ensemble(self, logit: np.ndarray | None) -> Ensemble:
        cohort, settings = self._cohort, self._settings
        x, summaries = with_summaries(cohort.model_matrix, logit)
        return Ensemble(x, summaries, cohort.treatment, settings.chosen, settings.seed)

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
                cluster=cohort.cluster,
                in_parallel=isinstance(adjust, str) and adjust == "auto",
            )
            self._fits[key] = {
                group: fit(x, y, cohort.treatment == group)
                for group in IMPUTED_GROUPS[settings.estimand]
            }
        return self._fits[key]

    def predictions(self, y: np.ndarray, logit: np.ndarray | None) -> list[np.ndarray]:
        """By the default model, for each group that is imputed."""
        fits = self.fits(y, "auto", logit)
        return [fit.prediction for fit in fits.values()]

    def modelled_effect(self, y: np.ndarray, fits: dict[bool, OutcomeFit]) -> np.ndarray:
        """Each focal unit's effect as its covariates predict it, out of sample: (n,)."""
        if len(fits) == 2:
            return fits[True].prediction - fits[False].prediction
        ((group, fit),) = fits.items()
        rows = np.flatnonzero(self._cohort.treatment != group)
        gaps = (y - fit.prediction)[rows] * (-1 if group else 1)
        ensemble = self._ensemble(None)
        x, everyone = scratch.take(ensemble.x, rows), np.ones(len(rows), bool)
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
            cluster=None if self._cohort.cluster is None else self._cohort.cluster[rows],
            in_parallel=True,
        ).prediction
        return scratch.spill(effects)
