"""The options of a match, and which of them go together."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from nsm.errors import NsmError, check_choice, check_whole_number
from nsm.neighbors.backends import BACKENDS


@dataclass(frozen=True, eq=False)
class Caliper:
    """Allow only pairs whose ``values`` (n,) differ by at most ``width``, in the same units."""

    values: ArrayLike
    width: float

    def __post_init__(self) -> None:
        if isinstance(self.width, bool) or not isinstance(self.width, Real) or not self.width >= 0:
            raise NsmError(f"A caliper's width must be a number, 0 or more, not {self.width!r}.")


def check_options(
    *,
    estimand: str = "att",
    k: int = 1,
    replace: bool = True,
    method: str = "nearest",
    ties: str = "random",
    bins: int | Sequence[int] | None = None,
    backend: str = "faiss",
    seed: int = 0,
    has_calipers: bool = False,
    has_order: bool = False,
) -> None:
    """Refuse what ``match_units`` would refuse whatever the data, before a score is trained."""
    check_choice("estimand", estimand, ("att", "atc", "ate"))
    check_choice("method", method, ("nearest", "optimal", "cem"))
    check_choice("ties", ties, ("random", "all"))
    check_choice("backend", backend, BACKENDS)
    check_whole_number("k", k, least=1)
    check_whole_number("seed", seed, least=0)
    if not isinstance(replace, bool | np.bool_):
        raise NsmError(f"'replace' must be True or False, not {replace!r}.")
    if bins is not None:
        for count in np.asarray(bins, dtype=object).ravel():
            check_whole_number("bins", count, least=1)

    approximate = backend == "approximate"
    if method == "cem":
        for given, option in [
            (k != 1, f"k={k}"),
            (not replace, "replace=False"),
            (has_calipers, "a caliper"),
            (has_order, "'order'"),
            (ties == "all", "ties='all'"),
            (approximate, "backend='approximate'"),
        ]:
            if given:
                raise NsmError(
                    f"method='cem' cannot be combined with {option}: it weights whole cells and "
                    f"picks no pairs. Leave out {option}, or use method='nearest'."
                )
        return
    if bins is not None:
        raise NsmError("'bins' applies only to method='cem'. Leave it out, or use that method.")
    optimal = method == "optimal"
    if estimand == "ate" and (optimal or not replace):
        option = "method='optimal'" if optimal else "replace=False"
        raise NsmError(
            f"estimand='ate' cannot be combined with {option}: every unit of both groups needs a "
            "match. Use nearest matching with replacement, or estimate the ATT or ATC."
        )
    if optimal and replace:
        raise NsmError(
            "method='optimal' needs replace=False: with replacement, the nearest matches already "
            "have the least total distance."
        )
    if has_order and (optimal or replace):
        raise NsmError(
            "'order' applies only to method='nearest' with replace=False; otherwise no unit goes "
            "before another. Leave it out."
        )
    if ties == "all" and not replace:
        raise NsmError(
            "ties='all' cannot be combined with replace=False: one unit would use up all its tied "
            "matches. Use ties='random', or match with replacement."
        )
    if approximate and (not replace or ties == "all"):
        option = "ties='all'" if replace else "replace=False"
        raise NsmError(
            f"backend='approximate' cannot be combined with {option}, which needs exact "
            "neighbours. Use backend='faiss'."
        )
