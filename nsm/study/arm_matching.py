"""Matching each of several arms to one population."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nsm.data.values import missing_mask, plain_label, refuse_missing, shown_value
from nsm.errors import NsmError, check_choice, counted, listing
from nsm.progress import progress
from nsm.study.arguments import Arguments
from nsm.study.collection import errors_in
from nsm.study.result import Match
from nsm.types import Json

_OTHERS = "the other arms"
MIN_UNITS = 10
_MAX_ARMS = 20


def match_each_arm(
    arguments: Arguments, reference: Any, focal: Any, estimand: Any
) -> tuple[dict[str, Match], Json]:
    """Each arm is matched to the rest of the population, as for an ATC."""
    table, s = arguments.table, arguments.settings
    column, value_labels = table.column(s.treatment, "treatment"), table.labels(s.treatment)
    if s.other_outcomes or s.negative_controls:
        raise NsmError(
            "With several arms, name one outcome. Exclude any others, and pass each to effects()."
        )
    if s.drop_missing:
        named = [name for name in (s.treatment, s.outcome, s.start, s.time) if name is not None]
        missing = np.any([missing_mask(table.column(name, "column")) for name in named], axis=0)
        table = table.subset(np.flatnonzero(~missing))
        column = table.column(s.treatment, "treatment")
    refuse_missing(column, s.treatment, "treatment")
    codes, levels = table.categories(s.treatment, "treatment", np.arange(len(column)))
    arms = [shown_value(level, value_labels) for level in levels]
    if not 2 <= len(arms) <= _MAX_ARMS:
        raise NsmError(
            f"Column '{s.treatment}' has {counted(len(arms), 'value')}. Give 2 to {_MAX_ARMS} arms."
        )
    for arm, size in zip(arms, np.bincount(codes), strict=True):
        if size < MIN_UNITS:
            raise NsmError(
                f"Arm '{arm}' has only {counted(size, 'row')}, and needs {MIN_UNITS} to stand for "
                "a population. Merge it with a similar arm, or drop its rows."
            )

    def named_arm(value: Any, option: str) -> str:
        for arm, level in zip(arms, levels, strict=True):
            if plain_label(value) in map(plain_label, (arm, level, value_labels.get(arm, arm))):
                return arm
        raise NsmError(
            f"The {option} '{value}' is no arm of '{s.treatment}'. Choose from {listing(arms, 20)}."
        )

    reference = named_arm(reference, "reference")
    focal = None if focal is None else named_arm(focal, "focal arm")
    focal = _population(s.method, s.replace, estimand, reference, focal)
    matches, arm_of = {}, np.array(arms, object)[codes]
    with progress("Matching each arm", len(arms) - (focal is not None)) as advance:
        for arm in (arm for arm in arms if arm != focal):
            rows = np.flatnonzero(np.isin(arm_of, [arm, focal]) if focal else codes >= 0)
            part = table.subset(rows)
            part.frame = part.frame.copy(deep=False)
            part.frame[s.treatment] = pd.Categorical.from_codes(
                (arm_of[rows] == arm) * 1, [focal or _OTHERS, arm]
            )
            settings = replace(s, estimand="atc", treated_level=arm)
            with errors_in(
                f"With arm '{arm}' as the treated and '{focal or _OTHERS}' as the controls"
            ):
                pipeline = replace(arguments, table=part, settings=settings).pipeline()
                matches[arm] = pipeline.run(pipeline.settings)
            advance(1)
    state = {
        "arms": arms,
        "values": levels,
        "codes": codes.tolist(),
        "reference": reference,
        "focal": focal,
    }
    return matches, state | {"n_incomplete": len(arguments.table.frame) - len(codes)}


def _population(
    method: str, replace: bool, estimand: Any, reference: str, focal: str | None
) -> str | None:
    if estimand is not None:
        check_choice("estimand", str(estimand).lower(), ("att", "atc", "ate"))
        focal = focal or (reference if estimand.lower() == "atc" else None)
        if (estimand.lower() == "ate") != (focal is None):
            raise NsmError(
                "With several arms, estimand='att' needs a focal arm (focal=), and 'ate' takes "
                "none."
            )
    if method == "overlap":
        raise NsmError(
            "method='overlap' cannot be combined with several arms, since each contrast would "
            "have its own population. Use method='ipw' or 'entropy'."
        )
    if focal is None and (not replace or method == "cardinality"):
        option = "method='cardinality'" if replace else "replace=False"
        raise NsmError(
            f"With {option} no arm can stand for everyone. Name the smallest arm as the "
            "population, with --focal (focal=)."
        )
    return focal
