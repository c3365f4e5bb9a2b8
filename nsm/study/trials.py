"""Trial matches under a study's own design, by which a score chooses its shape."""

import numpy as np

from nsm.data.cohort import Cohort
from nsm.defaults import matches_per_unit
from nsm.matching import Caliper, Matches, match_units
from nsm.scores.base import Trials
from nsm.study.design import pool_size, raw_caliper, strata_of
from nsm.study.settings import Settings

_FEWER_MATCHES = (1, 2, 3, 5)


def trials_for(cohort: Cohort, s: Settings) -> Trials | None:
    """None if the method uses only the propensity. Nearest neighbours stand in for the others."""
    matcher = s.matcher()
    if not matcher.uses_distances:
        return None

    def match(score: np.ndarray, logit: np.ndarray, rows: np.ndarray, k: int) -> Matches:
        by_column = (
            raw_caliper(cohort.numbers(name)[rows], width) for name, width in s.column_calipers
        )
        on_logit = (
            [] if s.caliper is None else [Caliper(logit, s.caliper * float(logit.std(ddof=1)))]
        )
        strata = strata_of(cohort, s, None)
        return match_units(
            score,
            cohort.treatment[rows],
            estimand=s.estimand,
            k=k,
            replace=s.replace,
            calipers=[*by_column, *on_logit],
            strata=None if strata is None else strata[rows],
            order=None if s.replace else logit * (1 if s.estimand == "atc" else -1),
            backend="kdtree" if s.backend == "kdtree" else "faiss",
            seed=s.seed,
        )

    ks = [s.k or 1]
    if s.k is None and s.scorer().is_neural and "k" in matcher.accepts and s.replace:
        most = matches_per_unit(len(cohort), pool_size(cohort.treatment, s.estimand))
        ks = [*(k for k in _FEWER_MATCHES if k < most), most]
    allows_wide = bool({"k", "caliper"} & set(matcher.accepts))
    return Trials(match, ks, allows_wide, 0.0 if s.replace else s.chosen.least_gain)
