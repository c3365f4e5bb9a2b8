"""Match treated units and controls on a score, under constraints."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nsm.errors import NsmError, counted
from nsm.matching import cem
from nsm.matching.greedy import match_greedily
from nsm.matching.matches import Matches, from_pairs, scale_weights
from nsm.matching.optimal import match_optimally
from nsm.matching.options import Caliper, check_options
from nsm.neighbors.arrays import hash_seed, order_within
from nsm.neighbors.backends import build_index
from nsm.neighbors.candidates import Candidates
from nsm.neighbors.points import Points, Score, as_score, take_rows
from nsm.neighbors.pool import Limits, Pool
from nsm.neighbors.search import (
    match_all_ties,
    match_among_duplicates,
    match_with_replacement,
    sampled_recall,
)

_MANY_DUPLICATES = 1000


def match_units(
    score: ArrayLike | Score,
    treated: ArrayLike,
    *,
    estimand: str = "att",
    k: int = 1,
    replace: bool = True,
    method: str = "nearest",
    calipers: Sequence[Caliper] = (),
    strata: ArrayLike | None = None,
    eligible: ArrayLike | None = None,
    ties: str = "random",
    order: ArrayLike | None = None,
    bins: int | Sequence[int] | None = None,
    backend: str = "faiss",
    seed: int = 0,
) -> Matches:
    """Match on the Euclidean distance between scores. A unit with no admissible match is left out.

    Args:
        score: (n,) or (n, d), dense or SciPy sparse.
        treated: (n,) booleans, or 0 and 1.
        estimand: Who is given matches: the treated (``"att"``), the controls (``"atc"``) or both
            (``"ate"``).
        k: Matches for each unit. It gets fewer if fewer are admissible.
        replace: Whether a row may serve several units.
        method: ``"nearest"``; ``"optimal"``, the least total distance, with ``replace=False``; or
            ``"cem"``, exact matching on the coarsened columns of the score.
        calipers: Limits that every pair must meet.
        strata: (n,) integer codes; both rows of a pair have the same one.
        eligible: (n,) mask of the rows that may take part.
        ties: ``"random"`` draws among tied rows; ``"all"`` shares the weight among them.
        order: (n,) priorities without replacement, lowest first; by default the rows' order.
        bins: For ``"cem"``, the number of bins, or one number for each column.
        backend: As for ``nearest``.
        seed: Seeds the draws among tied rows.
    """
    check_options(
        estimand=estimand,
        k=k,
        replace=replace,
        method=method,
        ties=ties,
        bins=bins,
        backend=backend,
        seed=seed,
        has_calipers=len(calipers) > 0,
        has_order=order is not None,
    )
    score = as_score(score, "score")
    n_rows = score.shape[0]
    is_treated = _as_treatment(treated, n_rows)
    usable = np.ones(n_rows, bool) if eligible is None else _as_mask(eligible, "eligible", n_rows)
    values, limits = _arrange_calipers(calipers, score)
    points = Points(score, _as_codes(strata, n_rows), values)
    if method == "cem":
        return _match_cells(points, is_treated, usable, estimand, bins)
    priority = None if order is None else _as_column(order, "order", n_rows)

    seed = hash_seed(seed)
    parts, recalls = [], []
    notes: list[str] = []
    for group in {"att": [True], "atc": [False], "ate": [True, False]}[estimand]:
        units = np.flatnonzero(usable & (is_treated == group))
        others = np.flatnonzero(usable & (is_treated != group))
        if not len(units) or not len(others):
            continue
        queries, rows = points.take(units), points.take(others)
        most = min(int(k), len(others))
        if method == "optimal":
            found, notes = match_optimally(queries, rows, most, limits, backend=backend, seed=seed)
        elif not replace:
            match_order = (
                np.arange(len(units)) if priority is None else order_within(None, priority[units])
            )
            found = match_greedily(
                Pool(rows, seed=seed, limits=limits), queries, match_order, most, backend
            )
        else:
            pool = Pool(rows, seed=seed, limits=limits)
            if ties == "random" and pool.max_duplicates > _MANY_DUPLICATES:
                found = match_among_duplicates(pool, rows, queries, most, backend)
            else:
                search = match_all_ties if ties == "all" else match_with_replacement
                found = search(build_index(pool, queries, most, backend), queries, most)
            if backend == "approximate":
                recalls.append((sampled_recall(pool, queries, found, most), len(units)))
        parts.append(Candidates(units[found.query], others[found.point], found.distance))

    pairs = Candidates.join(parts).sorted()
    recall = sum(r * n for r, n in recalls) / sum(n for _, n in recalls) if recalls else None
    if recall is not None:
        notes.append(
            f"The search was allowed to be approximate. In a sample of units, {recall:.1%} of "
            "the matches were true nearest neighbours."
        )
    return from_pairs(pairs, is_treated, disjoint=not replace, notes=notes, recall=recall)


def common_support(propensity: ArrayLike, treated: ArrayLike) -> np.ndarray:
    """Mark the rows whose propensity (n,), or its logit, is in the range of both groups."""
    values = _as_column(propensity, "propensity", np.size(treated))
    is_treated = _as_treatment(treated, len(values))
    groups = values[is_treated], values[~is_treated]
    return (values >= max(map(np.min, groups))) & (values <= min(map(np.max, groups)))


def _match_cells(
    points: Points,
    treated: np.ndarray,
    usable: np.ndarray,
    estimand: str,
    bins: int | Sequence[int] | None,
) -> Matches:
    if sparse.issparse(points.score):
        raise NsmError(
            "method='cem' cannot coarsen a sparse score. Match on a few dense columns, such as "
            "the neural score, or use method='nearest'."
        )
    weights, subclass, notes = np.zeros(len(points)), np.full(len(points), -1), []
    if usable.any():
        score = take_rows(points.score, np.flatnonzero(usable))
        if bins is None:
            bins = cem.default_bins(*score.shape)
            notes.append(f"Each column was cut into at most {bins} bins; 'bins' changes that.")
        cells = cem.coarsen(score, points.strata[usable], bins)
        weights[usable], subclass[usable] = cem.weigh_cells(cells, treated[usable], estimand)
    no_pairs = Candidates.join([])
    return Matches(*no_pairs, np.empty(0), scale_weights(weights, treated), subclass, tuple(notes))


def _arrange_calipers(calipers: Sequence[Caliper], score: Score) -> tuple[np.ndarray, Limits]:
    """Values (n, c) and limits. A caliper on a scalar score just limits the distance."""
    n_rows, max_distance, kept = score.shape[0], np.inf, []
    for caliper in calipers:
        values = _as_column(caliper.values, "caliper", n_rows)
        if score.shape[1] == 1 and np.array_equal(values, score[:, 0]):
            max_distance = min(max_distance, float(caliper.width))
        elif caliper.width < np.inf:
            kept.append((values, float(caliper.width)))
    # A pool merges rows that differ in the last caliper alone, so that is the one with most values.
    kept.sort(key=lambda entry: len(np.unique(entry[0][:: n_rows // 10_000 + 1])))
    columns = np.column_stack([values for values, _ in kept]) if kept else np.empty((n_rows, 0))
    return columns, Limits(np.array([width for _, width in kept]), max_distance)


def _check_length(values: np.ndarray, name: str, n_rows: int) -> None:
    if values.shape != (n_rows,):
        raise NsmError(
            f"'{name}' has shape {values.shape}. "
            f"Give one value for each of {counted(n_rows, 'row')}."
        )


def _as_column(values: ArrayLike, name: str, n_rows: int) -> np.ndarray:
    column = as_score(values, name)
    column = column[:, 0] if column.shape[1] == 1 else column
    _check_length(column, name, n_rows)
    return column


def _as_mask(values: ArrayLike, name: str, n_rows: int) -> np.ndarray:
    mask = np.asarray(values)
    _check_length(mask, name, n_rows)
    if mask.dtype != bool and (mask.dtype.kind not in "iuf" or ((mask != 0) & (mask != 1)).any()):
        raise NsmError(f"'{name}' must hold only True and False, or 1 and 0. Recode it.")
    return mask.astype(bool)


def _as_treatment(values: ArrayLike, n_rows: int) -> np.ndarray:
    treated = _as_mask(values, "treated", n_rows)
    if treated.all() or not treated.any():
        missing = "controls" if treated.any() else "treated units"
        raise NsmError(f"There are no {missing}. Matching needs both groups.")
    return treated


def _as_codes(strata: ArrayLike | None, n_rows: int) -> np.ndarray:
    if strata is None:
        return np.zeros(n_rows, np.int64)
    codes = np.asarray(strata)
    _check_length(codes, "strata", n_rows)
    if codes.dtype.kind not in "iub":
        raise NsmError("'strata' must be integer codes, such as those of pandas.factorize.")
    if codes.min() >= 0 and codes.max() < n_rows:
        return codes.astype(np.int64, copy=False)
    return np.unique(codes, return_inverse=True)[1]
