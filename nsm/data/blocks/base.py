"""What every block of covariates offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from nsm.data.roles import Roles
from nsm.data.table import Table
from nsm.registry import BLOCKS
from nsm.types import Column, Json, Matrix

Convert = Callable[[Any], Any]
#: A word or a code that fewer units have is never named. The limit is that of CMS's cell sizes.
MIN_UNITS_TO_NAME = 11


class Terms(NamedTuple):
    """What a block's balance is judged on. ``x`` is (n, len(names)).

    Each of the ``gaps`` is some columns that were filled in wherever the next column is 1.
    """

    names: list[str]
    x: Matrix
    gaps: Sequence[slice] = ()


class Block(ABC):
    """What was learnt from some covariates, to be replayed on any rows."""

    #: The name in ``nsm.registry.BLOCKS``.
    kind: ClassVar[str]
    #: What one of its terms is called.
    noun: ClassVar[str] = "covariate"
    #: Whether its columns share a scale, as pixels do, and so keep their relative sizes.
    shared_units: ClassVar[bool] = False
    #: Whether ``values`` needs only the table, so that a saved match need not hold them.
    is_recomputed: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def fit_all(cls, table: Table, roles: Roles, rows: np.ndarray) -> Iterator[tuple[Self, Matrix]]:
        """Each block of this kind that the roles ask for, with its ``values`` on ``rows``."""

    @property
    @abstractmethod
    def columns(self) -> list[Column]:
        """The columns of the user's table that it reads."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """One for each column of ``values``."""

    @abstractmethod
    def values(self, table: Table, rows: np.ndarray) -> Matrix:
        """``(len(rows), len(names))`` in float64 and unscaled. ``rows`` ascend."""

    @abstractmethod
    def state(self, convert: Convert) -> Json:
        """In JSON's types, with ``convert`` applied to the names of the table's columns."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: Json, convert: Convert) -> Self: ...

    @property
    def label(self) -> str:
        """What reports and networks call it; empty for ordinary columns."""
        return ""

    @property
    def description(self) -> str:
        """A sentence for the methods paragraph."""
        return ""

    @property
    def notes(self) -> list[str]:
        return []

    @property
    def unit_shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    @property
    def is_unscaled(self) -> bool:
        """Whether a network gets its values as they are."""
        return False

    @property
    def model(self) -> str | None:
        """The pretrained model that its values come from or are meant for."""
        return None

    def terms(self, table: Table, rows: np.ndarray, values: Matrix) -> Terms:
        """For ``rows`` in any order, and their ``values``."""
        return Terms(self.names, values)

    def add_to(self, roles: Json) -> None:
        """Name its data in the fields of ``Roles``, for a study on a checkpoint that has it."""
        roles["covariates"] += self.columns


@dataclass(frozen=True, kw_only=True)
class VectorBlock(Block):
    """A vector for each unit, from one column. A unit that has none gets zeros."""

    noun = "dimension"
    shared_units = True
    is_recomputed = False
    column: Column
    shape: list[int]
    remarks: list[str]

    @property
    def columns(self) -> list[Column]:
        return [self.column]

    @property
    def label(self) -> str:
        return str(self.column)

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{number}]" for number in range(int(np.prod(self.shape)))]

    @property
    def unit_shape(self) -> tuple[int, ...]:
        return tuple(self.shape)

    @property
    def notes(self) -> list[str]:
        return self.remarks

    def state(self, convert: Convert) -> Json:
        return asdict(self) | {"column": convert(self.column)}

    @classmethod
    def from_state(cls, state: Json, convert: Convert) -> Self:
        fields = {key: value for key, value in state.items() if key != "kind"}
        return cls(**fields | {"column": convert(state["column"])})


def fit_blocks(table: Table, roles: Roles, rows: np.ndarray) -> tuple[list[Block], list[Matrix]]:
    kinds = map(BLOCKS.resolve, BLOCKS.names)
    fitted = [each for kind in kinds for each in kind.fit_all(table, roles, rows)]
    return [block for block, _ in fitted], [values for _, values in fitted]


def store_blocks(blocks: list[Block], convert: Convert = lambda name: name) -> list[Json]:
    return [{"kind": block.kind, **block.state(convert)} for block in blocks]


def restore_blocks(stored: list[Json], convert: Convert = lambda name: name) -> list[Block]:
    return [BLOCKS.resolve(state["kind"]).from_state(state, convert) for state in stored]
