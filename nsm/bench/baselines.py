"""The paper's baselines on one draw: any score, fitted in-sample, with nothing adjusted."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from nsm.bench.measure import Metrics, Record, match_and_measure, members_of, records
from nsm.bench.methods import NO_MATCHING
from nsm.bench.plan import Plan
from nsm.data import Cohort, CohortDataModule
from nsm.data.scaling import ColumnKinds
from nsm.defaults import Defaults
from nsm.registry import SCORES
from nsm.scores import ScoreContext


def run_baselines(plan: Plan, names: list[str], cells: list[tuple[int, int]]) -> Iterator[Record]:
    """``cells`` are (draw, seed) pairs of one draw. Only random pairs differ by seed."""
    draw = cells[0][0]
    data = plan.datamodule(draw)
    for name in names:
        baseline, results = plan.methods[name].fit, None
        for _, seed in cells:
            if baseline != NO_MATCHING and SCORES.resolve(baseline).is_constant:
                # Draws may share their treatment, and must not then share their random pairs.
                own_seed = int(np.random.default_rng([draw, seed]).integers(2**31))
                results = _results(baseline, data, plan.splits, own_seed)
            elif results is None:
                results = _results(baseline, data, plan.splits, seed=0)
            yield from records(draw, seed, name, results)


def _results(baseline: str, data: CohortDataModule, splits: list[str], seed: int) -> Metrics:
    if baseline == NO_MATCHING:
        return match_and_measure(data, splits, None, None, seed=seed)
    cohort = data.prepared()
    rows = np.flatnonzero(members_of(data, "all" if splits == ["all"] else "in_sample"))
    x, treated = cohort.covariates[rows], cohort.treatment[rows]
    defaults = Defaults.choose(ColumnKinds.of(x).shape, int(treated.sum()), int((~treated).sum()))
    context = ScoreContext(seed=seed, defaults=defaults)
    fitted = SCORES.resolve(baseline)().fit(Cohort(x, treated, names=cohort.names), context)
    scores = fitted(Cohort(cohort.covariates, cohort.treatment, names=cohort.names))
    score = scores.score.reshape(len(cohort), -1)
    is_logit = scores.logit is not None and np.array_equal(score, scores.logit[:, None])
    return match_and_measure(
        data, splits, score, expit(score[:, 0]) if is_logit else None, seed=seed
    )
