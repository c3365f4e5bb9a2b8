"""The options of a study, checked before any work is done."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from nsm.errors import NsmError, check_choice
from nsm.matching import check_options
from nsm.study.choices import NEURAL_SCORES, ORDERS, SCORES


@dataclass(frozen=True, kw_only=True)
class Settings:
    """``nsm.match``'s options, with columns by name. ``score`` is None with ``score_columns``."""

    treatment: Any
    treated_level: Any = None
    outcome: Any = None
    id: Any = None
    score: str | None = "neural"
    score_columns: list[Any] = field(default_factory=list)
    network: Any = None
    estimand: str = "att"
    method: str = "nearest"
    k: int | None = None
    replace: bool = True
    caliper: float | None = None
    column_calipers: list[tuple[Any, float]] = field(default_factory=list)
    exact: list[Any] = field(default_factory=list)
    trim: bool = False
    ties: str = "random"
    order: str | None = None
    bins: int | Sequence[int] | None = None
    backend: str = "faiss"
    drop_missing: bool = False
    seed: int = 0

    def check(self) -> None:
        check_options(
            estimand=self.estimand,
            k=1 if self.k is None else self.k,
            replace=self.replace,
            method=self.method,
            ties=self.ties,
            bins=self.bins,
            backend=self.backend,
            seed=self.seed,
            has_calipers=self.caliper is not None or bool(self.column_calipers),
            has_order=self.order is not None,
        )
        if self.seed >= 2**31 - 10:
            raise NsmError(f"'seed' is {self.seed}. Give one below two billion.")
        if self.score is not None or not self.score_columns:
            check_choice("score", self.score, SCORES)
        if self.order is not None:
            check_choice("order", self.order, ORDERS)
        if self.score_columns and self.score is not None:
            raise NsmError(
                f"score='{self.score}' and score_columns both say what to match on. Give only one."
            )
        if self.network is not None and self.score not in NEURAL_SCORES:
            raise NsmError("'network' applies only to the scores neural, neural_ps and double.")
        if self.score == "double" and self.outcome is None:
            raise NsmError(
                "score='double' learns from the outcome. Name it with --outcome (outcome=)."
            )
        if self.score == "random" and (self.method == "cem" or self.ties == "all"):
            raise NsmError("score='random' cannot be combined with method='cem' or ties='all'.")

    @property
    def design_columns(self) -> list[Any]:
        """The columns, other than covariates, that decide who is matched."""
        return [*self.score_columns, *self.exact, *(name for name, _ in self.column_calipers)]


def split_calipers(caliper: Any) -> tuple[float | None, list[tuple[Any, float]]]:
    """A number, a dict of widths by column, or a list of both, as the one and the other."""
    parts = [] if caliper is None else caliper if isinstance(caliper, list | tuple) else [caliper]
    numbers = [part for part in parts if not isinstance(part, Mapping)]
    by_column = [item for part in parts if isinstance(part, Mapping) for item in part.items()]
    if len(numbers) > 1:
        raise NsmError("Give at most one caliper on the propensity.")
    for width in [*numbers, *(width for _, width in by_column)]:
        if (
            isinstance(width, bool)
            or not isinstance(width, Real)
            or not 0 <= float(width) < math.inf
        ):
            raise NsmError(
                f"A caliper must be a finite number, 0 or more, not {width!r}. Give SDs of the "
                "logit propensity, as in caliper=0.2, or raw widths, as in caliper={'age': 2}."
            )
    return float(numbers[0]) if numbers else None, [(name, float(w)) for name, w in by_column]


def default_k(settings: Settings, n_treated: int, n_control: int) -> int:
    """More matches lower the variance. In a small pool, or a huge study, they only add bias."""
    if settings.score not in NEURAL_SCORES or settings.method != "nearest" or not settings.replace:
        return 1
    rows = n_treated + n_control
    pool = {"att": n_control, "atc": n_treated}.get(settings.estimand, min(n_treated, n_control))
    return max(1, min(pool // 40, 10 if rows <= 50_000 else 3 if rows <= 250_000 else 1))
