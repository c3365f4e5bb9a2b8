"""The scores, methods, outcomes and variances by name.

Classes are imported on first use, so that the command line can list the names at once.
"""

import importlib
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from nsm.errors import NsmError, check_choice

if TYPE_CHECKING:
    from nsm.data.blocks.base import Block
    from nsm.inference import Outcome, Variance
    from nsm.matching import Matcher
    from nsm.scores import Scorer

__all__ = ["METHODS", "OUTCOMES", "SCORES", "VARIANCES"]

Base = TypeVar("Base")


def allow_imports_from(folders: Iterable[object]) -> None:
    """The user's own classes lie in the working folder, or beside their config."""
    sys.path += [folder for folder in dict.fromkeys(map(str, folders)) if folder not in sys.path]


def import_class(path: object, *, home: str = "nsm.datamodules") -> type:
    """The class ``module.Class``. A name with no module is sought in ``home``."""
    module, _, name = str(path).rpartition(".")
    try:
        found = getattr(importlib.import_module(module or home), name)
    except (ImportError, AttributeError, TypeError) as error:
        raise NsmError(f"Cannot import '{path}': {error}. Check its class_path.") from error
    if not isinstance(found, type):
        raise NsmError(f"'{path}' is not a class. Check its class_path.")
    return found


def class_path(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


class Registry(Generic[Base]):
    """The subclasses of ``base`` that the option ``option`` can name."""

    def __init__(self, option: str, base: str, /, **paths: str) -> None:
        self._option, self._base = option, base
        self._named: dict[str, str | type] = dict(paths)
        self._unnamed: dict[str, type] = {}

    @property
    def names(self) -> list[str]:
        return list(self._named)

    def register(self, name: str, kind: str | type[Base]) -> None:
        """Give a class, or its path, a name for the rest of this process."""
        if isinstance(taken := self._named.get(name), str) and taken != kind:
            raise NsmError(f"There is already a {self._option} '{name}'. Choose another name.")
        self._named[name] = kind

    def name_of(self, reference: str | type[Base]) -> str:
        """What settings record: a name or a path as it is, and a class by its path."""
        if not isinstance(reference, type):
            return reference
        self._unnamed[class_path(reference)] = reference
        return class_path(reference)

    def resolve(self, reference: str | type[Base]) -> type[Base]:
        """The class that a name, a path or the class itself stands for."""
        name = self.name_of(reference)
        if not (isinstance(name, str) and "." in name):
            check_choice(self._option, name, self.names)
        found = self._named.get(name) or self._unnamed.get(name) or name
        kind = import_class(found) if isinstance(found, str) else found
        if not issubclass(kind, import_class(self._base)):
            raise NsmError(f"The {self._option} '{name}' must be a subclass of {self._base}.")
        return cast(type[Base], kind)

    def newest_first(self) -> list[type[Base]]:
        """The order in which outcomes and variances are asked whether they apply."""
        return [self.resolve(name) for name in reversed(self.names)]


SCORES: "Registry[Scorer]" = Registry(
    "score",
    "nsm.scores.Scorer",
    neural="nsm.scores.neural.Neural",
    neural_ps="nsm.scores.neural.NeuralPropensity",
    double="nsm.scores.double.Double",
    logistic="nsm.scores.logistic.Logistic",
    pca="nsm.scores.pca.PCA",
    pca_logistic="nsm.scores.pca.PCALogistic",
    euclidean="nsm.scores.distances.Euclidean",
    mahalanobis="nsm.scores.distances.Mahalanobis",
    mahalanobis_controls="nsm.scores.distances.MahalanobisControls",
    random="nsm.scores.distances.Random",
)
METHODS: "Registry[Matcher]" = Registry(
    "method",
    "nsm.matching.Matcher",
    nearest="nsm.matching.nearest_neighbour.Nearest",
    optimal="nsm.matching.optimal.Optimal",
    cem="nsm.matching.cem.CoarsenedExact",
    subclass="nsm.matching.subclass.Subclasses",
    full="nsm.matching.full.Full",
    cardinality="nsm.matching.cardinality.Cardinality",
    ipw="nsm.matching.inverse_propensity.InversePropensity",
    overlap="nsm.matching.overlap.OverlapWeights",
    entropy="nsm.matching.entropy.EntropyBalancing",
)
OUTCOMES: "Registry[Outcome]" = Registry(
    "outcome",
    "nsm.inference.Outcome",
    continuous="nsm.inference.outcome.Outcome",
    binary="nsm.inference.binary.Binary",
    rate="nsm.inference.rate.Rate",
)
VARIANCES: "Registry[Variance]" = Registry(
    "variance",
    "nsm.inference.Variance",
    abadie_imbens="nsm.inference.variance.AbadieImbens",
    by_set="nsm.inference.variance.BySet",
    clustered="nsm.inference.clustered.Clustered",
    design_based="nsm.inference.clustered.DesignBased",
)
BLOCKS: "Registry[Block]" = Registry(
    "block",
    "nsm.data.blocks.base.Block",
    columns="nsm.data.blocks.columns.Columns",
    matrix="nsm.data.blocks.columns.MatrixColumns",
    embedding="nsm.data.blocks.arrays.Embedding",
    array="nsm.data.blocks.arrays.Array",
    codes="nsm.data.blocks.codes.CodeHistory",
    text="nsm.data.blocks.text.Text",
    tokens="nsm.data.blocks.tokens.Tokens",
    images="nsm.data.blocks.images.Images",
)

#: The last is the effect where the groups overlap, which only overlap weights have.
ESTIMANDS = ("att", "atc", "ate", "ato")
ORDERS = ("largest", "smallest", "data", "random")
