"""What every method of matching takes, and must offer."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from nsm.errors import NsmError, check_choice, check_whole_number
from nsm.matching.matches import Matches
from nsm.neighbors.backends import BACKENDS
from nsm.registry import ESTIMANDS, METHODS
from nsm.types import Matrix, is_csr


@dataclass(frozen=True, eq=False)
class Caliper:
    """Allow only pairs whose ``values`` (n,) differ by at most ``width``, in the same units."""

    values: ArrayLike
    width: float

    def __post_init__(self) -> None:
        if isinstance(self.width, bool) or not isinstance(self.width, Real) or not self.width >= 0:
            raise NsmError(f"A caliper's width must be a number, 0 or more, not {self.width!r}.")


@dataclass(frozen=True, kw_only=True)
class MatchOptions:
    """The options of ``match_units`` that do not depend on the data."""

    estimand: str = "att"
    k: int = 1
    replace: bool = True
    ties: str = "random"
    bins: int | Sequence[int] | None = None
    subclasses: int | None = None
    tolerance: float | None = None
    time_limit: float | None = None
    backend: str = "faiss"
    seed: int = 0
    has_calipers: bool = False
    has_order: bool = False
    has_strata: bool = False
    has_sample_weight: bool = False

    def __post_init__(self) -> None:
        check_choice("estimand", self.estimand, ESTIMANDS)
        check_choice("ties", self.ties, ("random", "all"))
        check_choice("backend", self.backend, BACKENDS)
        check_whole_number("k", self.k, least=1)
        check_whole_number("seed", self.seed, least=0)
        if not isinstance(self.replace, bool | np.bool_):
            raise NsmError(f"'replace' must be True or False, not {self.replace!r}.")
        if self.subclasses is not None:
            check_whole_number("subclasses", self.subclasses, least=2)
        for option in ("tolerance", "time_limit"):
            value = getattr(self, option)
            if value is not None and (
                isinstance(value, bool)
                or not isinstance(value, Real)
                or not 0 <= float(value) < np.inf
            ):
                raise NsmError(f"'{option}' must be a number, 0 or more, not {value!r}.")
        if self.bins is not None:
            for count in np.asarray(self.bins, dtype=object).ravel():
                check_whole_number("bins", count, least=1)

    def given(self) -> dict[str, str]:
        """The options that a method has to accept, each as a message shows it."""
        options = [
            ("k", self.k != 1, f"k={self.k}"),
            ("replace", not self.replace, "replace=False"),
            ("caliper", self.has_calipers, "a caliper"),
            ("order", self.has_order, "'order'"),
            ("ties", self.ties == "all", "ties='all'"),
            ("backend", self.backend == "approximate", "backend='approximate'"),
            ("bins", self.bins is not None, "'bins'"),
            *(
                (name, getattr(self, name) is not None, f"'{name}'")
                for name in ("subclasses", "tolerance", "time_limit")
            ),
            ("ato", self.estimand == "ato", "estimand='ato'"),
            ("sample_weight", self.has_sample_weight, "sample weights"),
            ("exact", self.has_strata, "exact strata"),
        ]
        return {option: shown for option, is_given, shown in options if is_given}


@dataclass(frozen=True, kw_only=True, eq=False)
class Units:
    """What a method matches. Each array has one entry a row.

    Attributes:
        score: (n, d) float64, dense or CSR.
        treated: A mask.
        eligible: A mask of the rows that may take part.
        strata: Codes from 0. Rows of different strata may not be matched.
        calipers: Limits that every pair must meet.
        order: Priorities without replacement, lowest first; None for the rows' order.
        logit: The logit of the propensity, where a study gives it.
        covariates: (n, D) standardised, where a study gives them.
        raw_covariates, names: The same in float64 and unscaled, constant ones included.
        propensity: A probability: the logit's, or else the user's one column of scores.
        sample_weight: Survey weights. Only a method that makes plain weights need use them.
    """

    score: Matrix
    treated: np.ndarray
    eligible: np.ndarray
    strata: np.ndarray
    calipers: Sequence[Caliper] = ()
    order: np.ndarray | None = None
    logit: np.ndarray | None = None
    covariates: Matrix | None = None
    raw_covariates: Matrix | None = None
    names: Sequence[str] = ()
    propensity: np.ndarray | None = None
    sample_weight: np.ndarray | None = None

    def probabilities(self, method: str) -> np.ndarray:
        """The ``propensity`` or, outside a study, a score of one column; from 0 to 1."""
        values = self.scalar(method)
        if values.min() < 0 or values.max() > 1:
            raise NsmError(
                f"method='{method}' needs a score of probabilities, but this one runs from "
                f"{values.min():.3g} to {values.max():.3g}. Give the propensity itself."
            )
        return values.clip(1e-12, 1 - 1e-12)

    def scalar(self, method: str) -> np.ndarray:
        if self.propensity is None and (self.score.shape[1] > 1 or is_csr(self.score)):
            raise NsmError(
                f"method='{method}' needs a propensity. Give it as a score of one column."
            )
        return self.score[:, 0] if self.propensity is None else self.propensity

    def to_balance(self) -> tuple[Matrix, Sequence[str]]:
        """The raw covariates and their names or, outside a study, the score's columns."""
        if self.raw_covariates is None:
            return self.score, [f"score column {j}" for j in range(self.score.shape[1])]
        return self.raw_covariates, self.names


class Matcher(ABC):
    """A method of matching. Implement ``match`` and ``describe``, and list what it ``accepts``."""

    #: The options that it honours, of ``k``, ``replace``, ``caliper``, ``order``, ``ties``,
    #: ``backend`` (approximate), ``bins``, ``exact``, ``subclasses``, ``tolerance``,
    #: ``time_limit``, ``ato`` and ``sample_weight``. The others are refused by name.
    accepts: ClassVar[tuple[str, ...]] = ()
    #: Settings that the method implies, such as its own estimand.
    implies: ClassVar[Mapping[str, object]] = {}
    #: Whether it looks at the distances between scores, and not only at the propensity.
    uses_distances: ClassVar[bool] = True
    #: What to try when nobody is matched.
    remedy: ClassVar[str] = ""

    def __init__(self, options: MatchOptions) -> None:
        self.options = options

    def check(self) -> None:  # noqa: B027
        """Refuse accepted options that do not go together. Called before any score is trained."""

    @abstractmethod
    def match(self, units: Units) -> Matches:
        """Make the result with ``Matches.from_pairs``, ``from_sets`` or ``from_weights``."""

    @abstractmethod
    def describe(self, score: str) -> str:
        """Words that complete "we used ...", given those that name the score."""

    def why_unmatched(self) -> str:
        """Words that follow the count of units that were dropped."""
        within = " within the calipers" if self.options.has_calipers else ""
        return f"with no match{'' if self.options.replace else ' left'}{within}"


def make_matcher(method: str | type[Matcher], options: MatchOptions) -> Matcher:
    kind, name = METHODS.resolve(method), METHODS.name_of(method)
    for option, shown in options.given().items():
        if option not in kind.accepts:
            able = [f"'{n}'" for n in METHODS.names if option in METHODS.resolve(n).accepts]
            raise NsmError(
                f"method='{name}' cannot be combined with {shown}: '{option}' applies only to "
                f"method={' or '.join(able)}. Leave it out, or change the method."
            )
    matcher = kind(options)
    matcher.check()
    return matcher
