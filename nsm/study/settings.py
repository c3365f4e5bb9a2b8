"""The options of a study, checked before any work is done."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from nsm.data.roles import Roles
from nsm.defaults import Defaults
from nsm.errors import NsmError, check_choice
from nsm.matching.base import Matcher, MatchOptions, make_matcher
from nsm.registry import ORDERS, SCORES
from nsm.scores import Scorer
from nsm.scores.columns import OwnColumns
from nsm.storage import plain
from nsm.types import Column, Json

_UNRECORDED = ("mu0", "mu1", "propensity", "exclude", "tokenize", "links")


@dataclass(frozen=True, kw_only=True)
class Settings(Roles):
    """``nsm.match``'s options, with columns by name. ``score`` is None with ``score_columns``.

    A study fills in ``covariates``, ``k`` and ``defaults`` from its data.
    """

    arrays: list[str] = field(default_factory=list)
    codes: list[Json] = field(default_factory=list)
    score: str | None = "neural"
    score_columns: list[Column] = field(default_factory=list)
    network: Any = None
    checkpoint: str | None = None
    estimand: str = "att"
    method: str = "nearest"
    k: int | None = None
    replace: bool = True
    caliper: float | None = None
    column_calipers: list[tuple[Column, float]] = field(default_factory=list)
    exact: list[Column] = field(default_factory=list)
    trim: bool | float = False
    ties: str = "random"
    order: str | None = None
    bins: int | Sequence[int] | None = None
    subclasses: int | None = None
    tolerance: float | None = None
    time_limit: float | None = None
    backend: str = "faiss"
    seed: int = 0
    defaults: Defaults | None = None

    def matcher(self, *, within_folds: bool = False) -> Matcher:
        options = MatchOptions(
            estimand=self.estimand,
            k=1 if self.k is None else self.k,
            replace=self.replace,
            ties=self.ties,
            bins=self.bins,
            subclasses=self.subclasses,
            tolerance=self.tolerance,
            time_limit=self.time_limit,
            has_sample_weight=self.sample_weight is not None,
            backend=self.backend,
            seed=self.seed,
            has_calipers=self.caliper is not None or bool(self.column_calipers),
            has_order=self.order is not None,
            has_strata=bool(self.exact) or within_folds,
        )
        return make_matcher(self.method, options)

    def scorer(self) -> Scorer:
        if self.score is None and self.score_columns:
            return OwnColumns(self.score_columns)
        return SCORES.resolve(str(self.score))()

    def checked(self) -> Self:
        """With what the method implies."""
        matcher, scorer = self.matcher(), self.scorer()
        if not (
            isinstance(self.trim, Real | np.bool_)
            and (0 <= float(self.trim) < 0.5 or self.trim == 1)
        ):
            raise NsmError(
                "'trim' must be True, for common support, or the least propensity to keep, such "
                f"as 0.05; not {self.trim!r}."
            )
        if self.time is not None and (self.exposure is not None or self.other_outcomes):
            raise NsmError(
                "'time' belongs to one event, so it cannot be combined with 'exposure' or "
                "several outcomes."
            )
        if self.seed >= 2**31 - 10:
            raise NsmError(f"'seed' is {self.seed}. Give one below two billion.")
        if self.order is not None:
            check_choice("order", self.order, ORDERS)
        if self.score_columns and self.score is not None:
            raise NsmError(
                f"score='{self.score}' and score_columns both say what to match on. Give only one."
            )
        for option in ("network", "checkpoint"):
            if getattr(self, option) is not None and not scorer.is_neural:
                neural = [name for name in SCORES.names if SCORES.resolve(name).is_neural]
                raise NsmError(f"'{option}' applies only to the scores {', '.join(neural)}.")
        if scorer.needs_outcome and self.outcome is None:
            raise NsmError(
                f"score='{self.score}' learns from the outcome. Name it with --outcome (outcome=)."
            )
        if scorer.is_constant and ("k" not in matcher.accepts or self.ties == "all"):
            clash = "ties='all'" if self.ties == "all" else f"method='{self.method}'"
            raise NsmError(f"score='{self.score}' cannot be combined with {clash}.")
        implied: Json = dict(matcher.implies)
        return replace(self, **implied)

    @property
    def chosen(self) -> Defaults:
        if self.defaults is None:
            raise RuntimeError("The defaults are chosen when the cohort is built.")
        return self.defaults

    @property
    def outcomes(self) -> list[Column]:
        """Every outcome that was named, the negative controls included."""
        own = [] if self.outcome is None else [self.outcome]
        return [*own, *self.other_outcomes, *self.negative_controls]

    @property
    def design_columns(self) -> list[Column]:
        """The columns, other than covariates, that decide who is matched."""
        return [*self.score_columns, *self.exact, *(name for name, _ in self.column_calipers)]

    def renamed(self, convert: Callable[[Any], Any]) -> Self:
        return replace(
            super().renamed(convert),
            score_columns=list(map(convert, self.score_columns)),
            exact=list(map(convert, self.exact)),
            column_calipers=[(convert(name), width) for name, width in self.column_calipers],
        )

    def as_dict(self) -> Json:
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _UNRECORDED}
        if callable(self.network):
            maker = getattr(self.network, "func", self.network)
            values["network"] = getattr(maker, "__name__", type(maker).__name__)
        defaults = self.defaults and asdict(self.defaults)
        return {**values, "bins": plain(self.bins), "defaults": defaults}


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
