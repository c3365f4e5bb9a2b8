"""Each column's job, declared once."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import pandas as pd

from nsm.errors import NsmError, suggestion
from nsm.types import Column


def as_list(names: Any) -> list[Any]:
    """One column name or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def check_columns(names: Iterable[Hashable], columns: Sequence[Hashable], role: str) -> None:
    """Refuse a name that is not exactly one column of the table."""
    copies = pd.Index(columns).value_counts().to_dict()
    for name in names:
        if not isinstance(name, Hashable):
            raise NsmError(f"Give {role} as the name of a column, not a {type(name).__name__}.")
        if name not in copies:
            raise NsmError(f"There is no column '{name}' ({role}). {suggestion(name, columns)}")
        if copies[name] > 1:
            raise NsmError(f"{copies[name]} columns are called '{name}'. Rename all but one.")


@dataclass(frozen=True, kw_only=True)
class Roles:
    """Columns by name. With no ``covariates``, every column with no other role is one."""

    #: The fields that name one column each, which is then no covariate.
    SINGLE: ClassVar[tuple[str, ...]] = ("treatment", "outcome", "id", "mu0", "mu1", "propensity")

    treatment: Column = None
    treated_level: object = None
    outcome: Column = None
    id: Column = None
    mu0: Column = None
    mu1: Column = None
    propensity: Column = None
    covariates: list[Column] | None = None
    exclude: list[Column] = field(default_factory=list)
    drop_missing: bool = False

    @property
    def named(self) -> dict[str, Column]:
        """The column of each single role that has one."""
        columns = {role: getattr(self, role) for role in self.SINGLE}
        return {role: name for role, name in columns.items() if name is not None}

    def uses(self, name: Column) -> bool:
        """Whether a file's column has to be read without doubt."""
        if self.covariates is None:
            return name in self.named.values() or name not in self.exclude
        return name in (*self.named.values(), *self.covariates)

    def choose_covariates(self, columns: Sequence[Column]) -> list[Column]:
        """The covariates among a table's columns, after checking that no column has two roles."""
        role_of: dict[Column, str] = {}
        for role, name in self.named.items():
            check_columns([name], columns, role)
            if name in role_of:
                raise NsmError(
                    f"Column '{name}' is both the {role_of[name]} and the {role}. Give it one role."
                )
            role_of[name] = role
        if self.covariates is not None and self.exclude:
            raise NsmError("Give either covariates or exclude, not both.")
        check_columns(self.exclude, columns, "exclude")
        chosen, left_out = self.covariates, {*role_of, *self.exclude}
        if chosen is None:
            chosen = [name for name in columns if name not in left_out]
        check_columns(chosen, columns, "covariates")
        for name in chosen:
            if name in role_of:
                raise NsmError(
                    f"Column '{name}' is the {role_of[name]}, so it cannot also be a covariate. "
                    "Remove it from covariates."
                )
        return list(dict.fromkeys(chosen))

    def renamed(self, convert: Callable[[Any], Any]) -> Self:
        """With every reference to a column converted."""
        return replace(
            self,
            **{role: convert(name) for role, name in self.named.items()},
            covariates=None if self.covariates is None else list(map(convert, self.covariates)),
            exclude=list(map(convert, self.exclude)),
        )
