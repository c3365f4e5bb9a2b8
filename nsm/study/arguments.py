"""The arguments of ``nsm.match``, as a table and settings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from nsm.data.roles import follow_up_roles
from nsm.data.table import Table, is_vector
from nsm.errors import NsmError
from nsm.registry import METHODS, SCORES
from nsm.study.pipeline import Pipeline
from nsm.study.settings import Settings, split_calipers
from nsm.types import Column, Json

if TYPE_CHECKING:
    from nsm.training.fitted import FittedNetwork

#: The options that choose a design on a given cohort, besides the score and the calipers.
DESIGN_OPTIONS = (
    "k",
    "replace",
    "trim",
    "ties",
    "order",
    "bins",
    "subclasses",
    "tolerance",
    "time_limit",
    "backend",
)
_AS_GIVEN = ("treated_level", "event_level", "network", "drop_missing", "seed")
_COLUMN_LISTS = ("exclude", "categorical", "text", "images", "negative_controls")


@dataclass(frozen=True)
class Arguments:
    table: Table
    settings: Settings
    checkpoint: "FittedNetwork | None"
    overrides: Mapping[str, object]

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Arguments":
        table, frozen = Table.of(given["df"], given["column_names"]), None
        table.attach(given["arrays"], given["codes"])
        if given["checkpoint"] is not None:
            from nsm.training.fitted import FittedNetwork  # imports torch

            frozen = FittedNetwork.of(given["checkpoint"], given["network"])
        fields: Json = {name: given[name] for name in _AS_GIVEN}
        fields["treatment"] = table.adopt(given["treatment"], "treatment")
        outcomes = _columns(table, given["outcome"], "outcome")
        fields["outcome"], *fields["other_outcomes"] = outcomes or [None]
        fields["id"] = table.adopt(table.linking_id if given["id"] is None else given["id"], "id")
        fields |= {
            name: table.adopt(given[name], name)
            for name in ("cluster", "sample_weight", "exposure")
        }
        fields |= follow_up_roles(_columns(table, given["time"], "time"))
        fields |= {name: table.names(given[name]) for name in _COLUMN_LISTS}
        for name in ("text_model", "image_model"):
            fields[name] = None if given[name] is None else str(given[name])
        settings = Settings(
            **fields,
            covariates=None if given["covariates"] is None else table.names(given["covariates"]),
            links=table.links,
            arrays=list(table.arrays),
            codes=[each.options() for each in table.codes],
            checkpoint=frozen.source if frozen else None,
        )
        return cls(table, with_design(settings, table, given), frozen, given["defaults"] or {})

    def pipeline(self) -> Pipeline:
        return Pipeline(self.table, self.settings, self.checkpoint, self.overrides)


def with_design(settings: Settings, table: Table, given: Mapping[str, Any]) -> Settings:
    """With those of the options of a design that are ``given``."""
    fields: Json = {name: given[name] for name in DESIGN_OPTIONS if name in given}
    fields |= {
        name: table.names(given[name]) for name in ("exact", "score_columns") if name in given
    }
    if "score" in given or fields.get("score_columns"):
        score = given.get("score", "neural")
        is_replaced = fields.setdefault("score_columns", []) and score == "neural"
        fields["score"] = None if is_replaced else SCORES.name_of(score)
    if "method" in given:
        fields["method"] = METHODS.name_of(given["method"])
    if "estimand" in given:
        estimand = given["estimand"]
        fields["estimand"] = estimand.lower() if isinstance(estimand, str) else estimand
    if "caliper" in given:
        fields["caliper"], by_column = split_calipers(given["caliper"])
        fields["column_calipers"] = [(table.names([name])[0], width) for name, width in by_column]
    return replace(settings, **fields)


def _columns(table: Table, value: Any, role: str) -> list[Column]:
    """From one column, a few columns' names, or one value for each row."""
    is_list = isinstance(value, list) or (isinstance(value, tuple) and value not in table.columns)
    if is_list and len(value) != len(table.frame) and not any(map(is_vector, value)):
        if all(isinstance(each, str) for each in value) and len(set(value)) == len(value):
            return table.names(value)
        if role == "time" and len(value) == 2:
            raise NsmError("Give 'time' the names of two different columns: the start and the end.")
    return [] if value is None else [table.adopt(value, role)]
