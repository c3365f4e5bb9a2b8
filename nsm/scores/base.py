"""What every score takes, and must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from nsm.data.cohort import Cohort
from nsm.defaults import Defaults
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
    """

    score: Matrix
    logit: np.ndarray | None = None
    linear_form: Callable[[np.ndarray | slice], LinearForm] | None = None
    folds: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


#: Scores any cohort with the columns that it was fitted on.
FittedScore = Callable[[Cohort], Scores]


@dataclass(frozen=True, kw_only=True)
class ScoreContext:
    """What a study offers a score beside the cohort.

    Attributes:
        network, checkpoint: The user's architecture, or trained network.
        trial_weights: From a score and the treatment of some rows to the weights of a match.
        outcome: (n,), for a score or a network that declares that it needs it.
        predict_outcomes: Cross-fitted predictions, (n,), for each group that the estimand imputes.
    """

    seed: int
    defaults: Defaults
    network: "Network" = None
    checkpoint: "FittedNetwork | None" = None
    trial_weights: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    outcome: np.ndarray | None = None
    predict_outcomes: Callable[[], list[np.ndarray]] | None = None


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
