"""What every score takes, and must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from nsm.data.cohort import Cohort
from nsm.defaults import Defaults
from nsm.matching import Matches
from nsm.types import Matrix

if TYPE_CHECKING:
    from nsm.training.fitted import FittedNetwork
    from nsm.training.networks import Network


class LinearForm(NamedTuple):
    """A balancing score ``features @ weights.T``, to which the paper's bounds apply."""

    features: Matrix
    weights: np.ndarray
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Scores:
    """A cohort's scores, in its order.

    Attributes:
        score: (n,) or (n, d), dense or CSR. Matching is by Euclidean distance in it.
        logit: (n,) the logit of the propensity, if the score has one.
        linear_form: From a slice or array of rows to their linear form, if the score has one.
        folds: (n,) codes of a cross-fitted score. Units are matched only within a fold.
        notes, warnings: Sentences for the user.
        k: The number of matches that the score chose, if it did.
        locality: 0 to 1, how far its neighbours are those in the cohort's components.
        held_out_logit: From rows to their logits by a model that never saw them.
    """

    score: Matrix
    logit: np.ndarray | None = None
    linear_form: Callable[[np.ndarray | slice], LinearForm] | None = None
    folds: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    k: int | None = None
    locality: float = 0.0
    held_out_logit: Callable[[np.ndarray], np.ndarray] | None = None


#: Scores any cohort with the columns that it was fitted on.
FittedScore = Callable[[Cohort], Scores]


class Trials(NamedTuple):
    """Trial matches.

    Attributes:
        match: From some rows' score and logit, those rows and k, to matches by the study's design.
        ks: The numbers of matches to choose from.
        allows_wide: Whether the method can match on hundreds of columns.
        least_gain: The share of the error that another score must save, to replace the logit.
    """

    match: Callable[[np.ndarray, np.ndarray, np.ndarray, int], Matches]
    ks: list[int]
    allows_wide: bool
    least_gain: float = 0.0


@dataclass(frozen=True, kw_only=True)
class ScoreContext:
    """What a study offers a score beside the cohort.

    Attributes:
        network, checkpoint: The user's architecture, or trained network.
        trials: For choosing among candidate scores.
        outcome: (n,), for a score or a network that declares that it needs it.
        shared: What one design's score keeps for the next on the same cohort.
        predict_outcomes: From the logit, to cross-fitted predictions (n,) for each imputed group.
    """

    seed: int
    defaults: Defaults
    network: "Network" = None
    checkpoint: "FittedNetwork | None" = None
    trials: Trials | None = None
    outcome: np.ndarray | None = None
    predict_outcomes: Callable[[np.ndarray | None], list[np.ndarray]] | None = None
    shared: dict[str, Any] = field(default_factory=dict)


class Scorer(ABC):
    """A kind of score. Implement ``fit``, and give a ``description``."""

    #: Words that complete "matching on ...".
    description: str = "a score of the user's own"
    #: Unless this is true, its context has no outcome.
    needs_outcome: bool = False
    #: Whether it takes ``network`` and ``checkpoint``, and gets several matches by default.
    is_neural: ClassVar[bool] = False
    #: Whether all units tie, so that only a method that draws among ties makes sense.
    is_constant: ClassVar[bool] = False

    @abstractmethod
    def fit(self, cohort: Cohort, context: ScoreContext) -> FittedScore:
        """Learn from ``cohort.model_matrix`` and ``cohort.treatment``."""
