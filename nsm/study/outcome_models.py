"""A study's outcomes, and the models fitted to them, each fitted once."""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse

from nsm.data.roles import counting_rows_of, outcome_values
from nsm.errors import NsmError
from nsm.inference.crossfit import OutcomeFit, cross_fit
from nsm.inference.learners import additive, learner_for
from nsm.study.inputs import is_vector
from nsm.study.sample import Sample
from nsm.study.settings import Settings

#: The groups whose outcome each estimand has to impute; True is the treated.
IMPUTED_GROUPS = {"att": (False,), "atc": (True,), "ate": (False, True)}
_ROWS_TO_COMPARE = 5000
_FEW_TO_COMPARE = 15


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
        with counting_rows_of(np.flatnonzero(kept)):
            y[kept] = outcome_values(column[kept], name)
        y = y[sample.rows]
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
        may_be_chance = len(order) - np.diff([0, *steps, len(order)]).max() < _FEW_TO_COMPARE
        x, is_sparse = self._sample.x[order], sparse.issparse(self._sample.x)
        ends = x[[0, -1]].toarray() if is_sparse else x[[0, -1]]
        x = x.tocsc() if is_sparse else x
        for j in np.flatnonzero(ends[0] != ends[1]):
            column = x[:, [j]].toarray()[:, 0] if is_sparse else x[:, j]
            rising = column * np.sign(ends[1, j] - ends[0, j])
            follows = np.maximum.accumulate(rising)[steps - 1] < np.minimum.reduceat(rising, steps)
            if follows.all() and (not may_be_chance or np.array_equal(column, y[order])):
                raise NsmError(
                    f"The outcome equals the covariate '{self._sample.names[j]}', or is computed "
                    "from it alone, so matching would hide any effect. Exclude that covariate and "
                    "match again."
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
