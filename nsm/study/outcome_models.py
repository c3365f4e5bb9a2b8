"""A study's outcomes, and the models fitted to them, each fitted once."""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse

from nsm.data.roles import outcome_values
from nsm.errors import NsmError
from nsm.inference.crossfit import OutcomeFit, cross_fit
from nsm.inference.learners import additive, learner_for
from nsm.study.inputs import is_vector
from nsm.study.sample import Sample
from nsm.study.settings import Settings

#: The groups whose outcome each estimand has to impute; True is the treated.
IMPUTED_GROUPS = {"att": (False,), "atc": (True,), "ate": (False, True)}


def fingerprint(y: np.ndarray) -> bytes:
    return hashlib.sha256(y.tobytes()).digest()


class OutcomeModels:
    def __init__(self, sample: Sample, settings: Settings) -> None:
        self._sample, self._settings = sample, settings
        self._fits: dict[tuple[bytes, str], dict[bool, OutcomeFit]] = {}

    def values(self, outcome: Any) -> np.ndarray:
        """The outcome, from a column's name or from one value for each input row: (n,)."""
        sample, settings = self._sample, self._settings
        if is_vector(outcome):
            name, column = "outcome", sample.table.vector(outcome, "outcome")
        else:
            name, column = outcome, sample.table.column(outcome, "outcome")
            if name == settings.treatment:
                raise NsmError(f"Column '{name}' is the treatment. Name another as the outcome.")
            if name in sample.covariates or name in settings.design_columns:
                raise NsmError(
                    f"Column '{name}' was used as a covariate in matching, so the groups were "
                    "made alike on it and any effect would be hidden. Match again with "
                    f"outcome='{name}' or exclude=['{name}']."
                )
        kept = np.zeros(len(column), bool)
        kept[sample.rows] = True
        y = np.zeros(len(column))
        y[kept] = outcome_values(column[kept], name)
        y = y[sample.rows]
        self._refuse_copies(y)
        return y

    def _refuse_copies(self, y: np.ndarray) -> None:
        x = self._sample.x
        if np.ptp(y) == 0:
            return
        probe = [int(y.argmin()), int(y.argmax()), *range(min(30, len(y)))]
        head = x[probe].toarray() if sparse.issparse(x) else x[probe]
        for j in np.flatnonzero((head == y[probe, None]).all(axis=0)):
            if np.array_equal(x[:, [j]].toarray()[:, 0] if sparse.issparse(x) else x[:, j], y):
                raise NsmError(
                    f"The outcome equals the covariate '{self._sample.names[j]}', so matching "
                    "would hide any effect. Exclude that covariate and match again."
                )

    def fits(self, y: np.ndarray, adjust: Any) -> dict[bool, OutcomeFit]:
        """The cross-fitted model of each group that the estimand has to impute."""
        sample, settings = self._sample, self._settings
        key = (fingerprint(y), adjust) if isinstance(adjust, str) else None
        if key in self._fits:
            return self._fits[key]
        learner, x = learner_for(adjust), sample.model_matrix
        fits = {
            group: cross_fit(x, y, sample.treated == group, learner, seed=settings.seed)
            for group in IMPUTED_GROUPS[settings.estimand]
        }
        if key is not None:
            self._fits[key] = fits
        return fits

    def modelled_effect(self, y: np.ndarray, fits: dict[bool, OutcomeFit]) -> np.ndarray:
        """Each focal unit's effect as its covariates predict it, out of sample: (n,)."""
        if len(fits) == 2:
            return fits[True].prediction - fits[False].prediction
        ((group, fit),) = fits.items()
        rows = np.flatnonzero(self._sample.treated != group)
        gaps = (y - fit.prediction)[rows] * (-1 if group else 1)
        x, everyone = self._sample.model_matrix[rows], np.ones(len(rows), bool)
        effects = np.zeros(len(y))
        effects[rows] = cross_fit(
            x, gaps, everyone, additive, seed=self._settings.seed, folds=3
        ).prediction
        return effects
