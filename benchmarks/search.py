"""Search and matching against SciPy's KD-tree."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import faiss  # noqa: F401  (loaded here so that no stopwatch times the import)
import numpy as np
from scipy.spatial import cKDTree
from scipy.special import logit as logit_of

from benchmarks.harness import Case, Stopwatch, require
from nsm.data.simulate import interaction_cohort
from nsm.matching import Caliper, Matches, match_units, nearest

MILLION = 1_000_000


class Scores(NamedTuple):
    """``score`` (n, d) to match on, the propensity's ``logit`` (n,), and ``treated`` (n,)."""

    score: np.ndarray
    logit: np.ndarray
    treated: np.ndarray


Source = Callable[[int], Scores]


def cohort_scores(rows: int, columns: int = 5) -> Scores:
    """The covariates of the interaction cohort; the first five drive the treatment."""
    cohort = interaction_cohort(rows, columns=columns)
    return Scores(
        cohort.covariates.astype(np.float64), logit_of(cohort.propensity), cohort.treatment
    )


def low_rank_scores(rows: int) -> Scores:
    """Like a trained layer: the logit, a skewed second direction and three faint ones, mixed."""
    x, logit, treated = cohort_scores(rows)
    factors = np.column_stack([logit, np.exp(0.6 * x[:, 2]), x[:, [3, 0, 1]] * [0.1, 0.01, 0.003]])
    return Scores(factors @ np.random.default_rng(0).normal(size=(5, 5)), logit, treated)


def saved_scores(path: Path, rows: int) -> Scores:
    with np.load(path) as saved:
        score, logit, treated = (saved[name][:rows] for name in Scores._fields)
    require(len(score) == rows, f"{path} holds {rows:,} rows")
    return Scores(score.astype(np.float64), logit.astype(np.float64), treated.astype(bool))


def scalar_scores(source: Source, rows: int) -> Scores:
    _, logit, treated = source(rows)
    return Scores(logit[:, None], logit, treated)


def binary_scores(rows: int) -> Scores:
    score, logit, treated = cohort_scores(rows, columns=8)
    return Scores((score > 0.3).astype(np.float64), logit, treated)


def kd_tree(source: Source, rows: int, stopwatch: Stopwatch) -> None:
    score, _, treated = source(rows)
    queries, pool = score[treated], score[~treated]
    with stopwatch:
        cKDTree(pool).query(queries, workers=-1)


def exact_search(source: Source, rows: int, stopwatch: Stopwatch) -> None:
    score, _, treated = source(rows)
    queries, pool = score[treated], score[~treated]
    with stopwatch:
        _, indices = nearest(queries, pool)
    truth, _ = cKDTree(np.unique(pool, axis=0)).query(queries, workers=-1)
    found = np.linalg.norm(queries - pool[indices[:, 0]], axis=1)
    require(np.allclose(found, truth, rtol=1e-11, atol=0), "every neighbour is the nearest")


def match(
    source: Source,
    rows: int,
    stopwatch: Stopwatch,
    *,
    replace: bool = True,
    by_propensity: bool = True,
    caliper_on: str | None = None,
) -> None:
    """A 1:1 match. With a caliper, on ``"logit"`` or ``"age"``, there are 1,000 strata as well."""
    score, logit, treated = source(rows)
    rng = np.random.default_rng(1)
    order = -logit if by_propensity else np.arange(rows)
    strata, calipers = None, []
    if caliper_on:
        values = logit if caliper_on == "logit" else rng.normal(50, 10, rows)
        strata, calipers = rng.integers(0, 1000, rows), [Caliper(values, 0.2 * values.std())]
    with stopwatch:
        matches = match_units(
            score,
            treated,
            replace=replace,
            order=None if replace else order,
            calipers=calipers,
            strata=strata,
        )
    share = check_turns(matches, score, treated, None if replace else order, calipers, strata)
    require(share == 1, "each unit has the nearest control")


def check_turns(
    matches: Matches,
    score: np.ndarray,
    treated: np.ndarray,
    order: np.ndarray | None,
    calipers: Sequence[Caliper] = (),
    strata: np.ndarray | None = None,
    units: int = 60,
) -> float:
    """By brute force, the share of some units that got the nearest control left in their turn."""
    rows, missed = len(score), 0
    match_of = np.full(rows, -1)
    match_of[matches.unit] = matches.match
    turn, taken_in_turn = np.zeros(rows), np.full(rows, np.inf)
    if order is not None:
        require(np.bincount(matches.match).max() == 1, "no control is used twice")
        turn[np.argsort(order, kind="stable")] = np.arange(rows)
        taken_in_turn[matches.match] = turn[matches.unit]
    for unit in np.random.default_rng(2).choice(np.flatnonzero(treated), units):
        allowed = ~treated & (taken_in_turn >= turn[unit])
        if strata is not None:
            allowed &= strata == strata[unit]
        for caliper in calipers:
            values = np.asarray(caliper.values)
            allowed &= np.abs(values - values[unit]) <= caliper.width
        if not allowed.any():
            require(match_of[unit] < 0, f"unit {unit} has no match")
            continue
        require(match_of[unit] >= 0 and allowed[match_of[unit]], f"unit {unit} has a valid match")
        least = np.linalg.norm(score[allowed] - score[unit], axis=1).min()
        given = np.linalg.norm(score[match_of[unit]] - score[unit])
        missed += int(given > least * (1 + 1e-11))
    return 1 - missed / units


def cases(saved: Mapping[str, Path] | None = None) -> Iterator[Case]:
    """All the cases. ``saved`` adds files of scores, by name; each must hold a million rows."""
    sources: dict[str, Source] = {"cohort": cohort_scores, "low-rank": low_rank_scores}
    sources |= {name: partial(saved_scores, path) for name, path in (saved or {}).items()}
    for name, source in sources.items():
        tree = partial(kd_tree, source)
        yield Case(
            f"{name}: exact search", partial(exact_search, source), MILLION, tree, 2, scales=True
        )
        for by_propensity, label in ((True, "by propensity"), (False, "in row order")):
            job = partial(match, source, replace=False, by_propensity=by_propensity)
            title = f"{name}: without replacement, {label}"
            yield Case(title, job, MILLION // 10, tree, 15)
            yield Case(title, job, MILLION, tree, 15, scales=True)
        yield from _constrained_cases(name, source)

    # The baseline is a KD-tree on the scalar itself, which is quicker than one on five columns.
    scalar = partial(scalar_scores, cohort_scores)
    tree = partial(kd_tree, scalar)
    for replace, label, ratio in ((True, "with", 1), (False, "without", 5)):
        job = partial(match, scalar, replace=replace)
        yield Case(f"scalar: {label} replacement", job, MILLION, tree, ratio, scales=True)
    yield from _constrained_cases("scalar", scalar)

    yield Case(
        "binary: exact search", partial(exact_search, binary_scores), 3 * MILLION, scales=True
    )
    job = partial(match, binary_scores, replace=False)
    yield Case("binary: without replacement", job, 3 * MILLION, scales=True)


def _constrained_cases(name: str, source: Source) -> Iterator[Case]:
    plain = partial(match, source)
    for column in ("logit", "age"):
        job = partial(match, source, caliper_on=column)
        yield Case(
            f"{name}: {column} caliper and 1,000 strata", job, MILLION, plain, 2, scales=True
        )
