"""Each column's job, declared once."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import pandas as pd

from nsm.errors import NsmError, suggestion
from nsm.tables.words import closest_name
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
    SINGLE: ClassVar[tuple[str, ...]] = (
        "treatment",
        "outcome",
        "id",
        "mu0",
        "mu1",
        "propensity",
        "time",
        "exposure",
    )
    #: Those that name one column, which is a covariate only if it is listed as one.
    ASIDE: ClassVar[tuple[str, ...]] = ("cluster", "sample_weight", "start")
    SEVERAL: ClassVar[tuple[str, ...]] = (
        *("covariates", "exclude", "categorical", "text", "images", "links"),
        *("other_outcomes", "negative_controls"),
    )

    treatment: Column = None
    treated_level: object = None
    outcome: Column = None
    event_level: object = None
    id: Column = None
    mu0: Column = None
    mu1: Column = None
    propensity: Column = None
    #: Follow-up: a duration or, with ``start``, the date on which it ended.
    time: Column = None
    start: Column = None
    #: The time over which an outcome was counted.
    exposure: Column = None
    cluster: Column = None
    sample_weight: Column = None
    other_outcomes: list[Column] = field(default_factory=list)
    negative_controls: list[Column] = field(default_factory=list)
    covariates: list[Column] | None = None
    exclude: list[Column] = field(default_factory=list)
    #: Covariates whose numbers are codes.
    categorical: list[Column] = field(default_factory=list)
    drop_missing: bool = False
    text: list[Column] = field(default_factory=list)
    text_model: str | None = None
    #: Whether text reaches the network as token ids.
    tokenize: bool = False
    images: list[Column] = field(default_factory=list)
    image_model: str | None = None
    #: Columns that link the table to its codes, and so are not covariates by default.
    links: list[Column] = field(default_factory=list)

    @property
    def named(self) -> dict[str, Column]:
        """The column of each single role that has one."""
        columns = {role: getattr(self, role) for role in (*self.SINGLE, *self.ASIDE)}
        return {role: name for role, name in columns.items() if name is not None}

    def uses(self, name: Column) -> bool:
        """Whether a file's column has to be read without doubt."""
        listed = [*self.named.values(), *self.text, *self.images, *self.links]
        listed += [*self.other_outcomes, *self.negative_controls]
        if any(closest_name(each, [name]) == name for each in (*listed, *(self.covariates or ()))):
            return True
        return self.covariates is None and all(
            closest_name(each, [name]) != name for each in self.exclude
        )

    def choose_covariates(self, columns: Sequence[Column]) -> list[Column]:
        """The covariates among a table's columns, after checking that no column has two roles."""
        role_of: dict[Column, str] = {}
        in_blocks = [(role, name) for role in ("text", "images") for name in getattr(self, role)]
        for role, option in (("text", "text_model"), ("images", "image_model")):
            if getattr(self, option) is not None and not getattr(self, role):
                raise NsmError(f"'{option}' needs a column to encode. Name one with {role}=.")
        in_blocks += [("outcome", name) for name in self.other_outcomes]
        in_blocks += [("negative control", name) for name in self.negative_controls]
        for role, name in [*self.named.items(), *dict.fromkeys(in_blocks)]:
            check_columns([name], columns, role)
            if name in role_of and (role_of[name], role) != ("id", "cluster"):
                raise NsmError(
                    f"Column '{name}' is both the {role_of[name]} and the {role}. Give it one role."
                )
            role_of.setdefault(name, role)
        if self.covariates is not None and self.exclude:
            raise NsmError("Give either covariates or exclude, not both.")
        check_columns(self.exclude, columns, "exclude")
        chosen, left_out = self.covariates, {*role_of, *self.exclude, *self.links}
        if chosen is None:
            chosen = [name for name in columns if name not in left_out]
        check_columns(chosen, columns, "covariates")
        chosen = [name for name in chosen if name not in (*self.text, *self.images)]
        for name in chosen:
            if name in role_of and role_of[name] not in self.ASIDE:
                raise NsmError(
                    f"Column '{name}' is the {role_of[name]}, so it cannot also be a covariate. "
                    "Remove it from covariates."
                )
        check_columns(self.categorical, columns, "categorical")
        for name in self.categorical:
            if name not in chosen:
                raise NsmError(f"Column '{name}' is called categorical, but it is no covariate.")
        return list(dict.fromkeys(chosen))

    def renamed(self, convert: Callable[[Any], Any]) -> Self:
        """With every reference to a column converted."""
        changes = {role: convert(name) for role, name in self.named.items()}
        for role in self.SEVERAL:
            changes[role] = getattr(self, role) and list(map(convert, getattr(self, role)))
        return replace(self, **changes)


def follow_up_roles(time: Sequence[Column]) -> dict[str, Column]:
    """``start`` and ``time``, from one column of durations or two of dates."""
    if len(time) > 2:
        raise NsmError(
            "Give 'time' one column of durations, or two of dates: the start and the end."
        )
    return {"start": time[0] if len(time) == 2 else None, "time": time[-1] if time else None}
