"""Match treated units and controls on a score, under constraints."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nsm.errors import NsmError, counted
from nsm.matching.base import Caliper, Matcher, MatchOptions, Units, make_matcher
from nsm.matching.matches import Matches
from nsm.neighbors.points import Score, as_score


def check_options(
    *,
    estimand: str = "att",
    k: int = 1,
    replace: bool = True,
    method: str | type[Matcher] = "nearest",
    ties: str = "random",
    bins: int | Sequence[int] | None = None,
    backend: str = "faiss",
    seed: int = 0,
    has_calipers: bool = False,
    has_order: bool = False,
) -> None:
    """Refuse what ``match_units`` would refuse whatever the data, before a score is trained."""
    options = locals()
    make_matcher(options.pop("method"), MatchOptions(**options))


def match_units(
    score: ArrayLike | Score,
    treated: ArrayLike,
    *,
    estimand: str = "att",
    k: int = 1,
    replace: bool = True,
    method: str | type[Matcher] = "nearest",
    calipers: Sequence[Caliper] = (),
    strata: ArrayLike | None = None,
    eligible: ArrayLike | None = None,
    ties: str = "random",
    order: ArrayLike | None = None,
    bins: int | Sequence[int] | None = None,
    backend: str = "faiss",
    seed: int = 0,
    subclasses: int | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
) -> Matches:
    """Match on the Euclidean distance between scores. A unit with no admissible match is left out.

    Args:
        score: (n,) or (n, d), dense or SciPy sparse.
        treated: (n,) booleans, or 0 and 1.
        estimand: Who is given matches: the treated (``"att"``), the controls (``"atc"``) or both
            (``"ate"``).
        k: Matches for each unit. It gets fewer if fewer are admissible.
        replace: Whether a row may serve several units.
        method: As for ``nsm.match``. Here the methods that need a propensity take a score of one
            column, and those that balance or coarsen take its columns.
        calipers: Limits that every pair must meet.
        strata: (n,) integer codes; both rows of a pair have the same one.
        eligible: (n,) mask of the rows that may take part.
        ties: ``"random"`` draws among tied rows; ``"all"`` shares the weight among them.
        order: (n,) priorities without replacement, lowest first; by default the rows' order.
        bins: For ``"cem"``, the number of bins, or one number for each column.
        backend: As for ``nearest``.
        seed: Seeds the draws among tied rows.
        subclasses: For ``"subclass"``, how many.
        tolerance: For ``"cardinality"`` and ``"entropy"``, the largest SMD.
        time_limit: For ``"cardinality"``, the seconds that its search may take.

    Examples:
        >>> from nsm.matching import match_units
        >>> score, treated = [1.0, 1.2, 1.1, 3.0], [1, 1, 0, 0]
        >>> match_units(score, treated).match.tolist()
        [2, 2]
        >>> match_units(score, treated, replace=False).match.tolist()
        [2, 3]
    """
    options = MatchOptions(
        estimand=estimand,
        k=k,
        replace=replace,
        ties=ties,
        bins=bins,
        subclasses=subclasses,
        tolerance=tolerance,
        time_limit=time_limit,
        backend=backend,
        seed=seed,
        has_calipers=len(calipers) > 0,
        has_order=order is not None,
        has_strata=strata is not None,
    )
    matcher = make_matcher(method, options)
    score = as_score(score, "score")
    n = score.shape[0]
    units = Units(
        score=score,
        treated=_as_treatment(treated, n),
        eligible=np.ones(n, bool) if eligible is None else _as_mask(eligible, "eligible", n),
        calipers=[Caliper(_as_column(c.values, "caliper", n), c.width) for c in calipers],
        strata=_as_codes(strata, n),
        order=None if order is None else _as_column(order, "order", n),
    )
    return matcher.match(units)


def common_support(propensity: ArrayLike, treated: ArrayLike) -> np.ndarray:
    """Mark the rows whose propensity (n,), or its logit, is in the range of both groups."""
    values = _as_column(propensity, "propensity", np.size(treated))
    is_treated = _as_treatment(treated, len(values))
    groups = values[is_treated], values[~is_treated]
    return (values >= max(map(np.min, groups))) & (values <= min(map(np.max, groups)))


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
