"""A study's design: its sample, scores and matches, and the step that makes the matches."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsm.errors import NsmError
from nsm.inference.comparison import Comparison
from nsm.matching import Caliper, Matches, common_support, match_units
from nsm.study.sample import Sample
from nsm.study.scoring import Scores
from nsm.study.settings import Settings


@dataclass(frozen=True)
class Design:
    """Arrays are in the sample's order.

    Attributes:
        eligible: (n,) the rows that trimming kept.
        caliper_width: The propensity caliper in raw units.
    """

    sample: Sample
    settings: Settings
    scores: Scores
    matches: Matches
    eligible: np.ndarray
    caliper_width: float | None

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison.of(self.matches, self.sample.treated, self.settings.estimand)

    @cached_property
    def is_focal(self) -> np.ndarray:
        """(n,) the rows that the estimand is about, matched or not."""
        treated = self.sample.treated
        return {"att": treated, "atc": ~treated}.get(self.settings.estimand, treated | ~treated)

    @cached_property
    def strata(self) -> np.ndarray | None:
        return self.sample.strata(self.settings.exact)


def make_design(sample: Sample, settings: Settings, scores: Scores) -> Design:
    s, treated = settings, sample.treated
    own_column = len(s.score_columns) == 1
    propensity = scores.score[:, 0] if own_column else scores.logit
    calipers = [
        Caliper(sample.numbers(name, "caliper"), width) for name, width in s.column_calipers
    ]
    width = None if s.caliper is None else s.caliper * float(propensity.std(ddof=1))
    if width is not None:
        calipers.append(Caliper(propensity, width))
    eligible = common_support(propensity, treated) if s.trim else np.ones(len(treated), bool)
    greedy = s.method == "nearest" and not s.replace
    matches = match_units(
        scores.score,
        treated,
        estimand=s.estimand,
        k=s.k or 1,
        replace=s.replace,
        method=s.method,
        calipers=calipers,
        strata=sample.strata(s.exact),
        eligible=eligible,
        ties=s.ties,
        order=_turns(sample, s, propensity, own_column or scores.has_own_logit) if greedy else None,
        bins=s.bins,
        backend=s.backend,
        seed=s.seed,
    )
    if not matches.weights.any():
        remedies = [
            remedy
            for applies, remedy in [
                (calipers, "widen the caliper"),
                (s.exact, "match exactly on fewer or coarser columns"),
                (s.trim, "check the overlap without trimming"),
                (s.method == "cem", "use fewer bins or fewer columns"),
            ]
            if applies
        ]
        raise NsmError(f"No unit has an admissible match. Try to {', or '.join(remedies)}.")
    return Design(sample, settings, scores, matches, eligible, width)


def _turns(sample: Sample, s: Settings, propensity: np.ndarray, is_own: bool) -> np.ndarray:
    """Each row's priority without replacement, lowest first."""
    order = s.order
    if order is None and is_own:
        order = "smallest" if s.estimand == "atc" else "largest"
    if order is None and s.id is not None:
        return np.arange(len(propensity))  # by id, so that sorting the file changes nothing
    if order == "random":
        return np.random.default_rng([s.seed, 2]).permutation(len(propensity))
    return {"largest": -propensity, "smallest": propensity}.get(order or "data", sample.rows)
