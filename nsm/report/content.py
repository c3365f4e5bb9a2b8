"""What a report says, as plain data. It holds no ids and no outcomes of single units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class EffectRow:
    """One estimate, with its uncertainty where it has any."""

    label: str
    estimate: float
    se: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None


@dataclass(frozen=True)
class FlowStep:
    """How many units of each group there were at one step, such as "Matched" or "Dropped"."""

    label: str
    treated: int
    control: int


@dataclass(frozen=True, eq=False)
class ReportTable:
    """A further table. Its index is shown unless it merely numbers the rows.

    A ``folded`` one comes last, closed until the reader opens it.
    """

    title: str
    table: pd.DataFrame
    caption: str = ""
    folded: bool = False
    #: Whether it is a result, and so comes first and in the short forms too.
    leading: bool = False


@dataclass(frozen=True, eq=False)
class ReportFigure:
    """A further figure among the results. It is drawn only for the whole page."""

    title: str
    draw: Callable[[], "Figure"]
    caption: str = ""


@dataclass(frozen=True, eq=False)
class BlockBalance:
    """The balance table of a text, images, an array or codes, whose rows are each a ``noun``."""

    label: str
    noun: str
    balance: pd.DataFrame


@dataclass(frozen=True, kw_only=True, eq=False)
class ReportContent:
    """Everything that `render_report` shows. All text is plain, never markup.

    Attributes:
        balance: the result of `nsm.diagnostics.balance_table`.
        blocks: that of covariates other than ordinary columns.
        treated: (n,) mask.
        weights: (n,), zero for unmatched units.
        propensity: (n,) probabilities.
        score: (n, d), what was matched on.
        loadings: covariates by score dimensions, as from `nsm.diagnostics.score_loadings`.
        facts: label to value, such as the effective sample sizes, reuse and imbalance.
        definitions: who was treated, what the event was, and the covariates.
        level: the confidence level of the intervals in ``effects``.
    """

    title: str
    answer: str
    balance: pd.DataFrame
    treated: np.ndarray
    weights: np.ndarray
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    effects: Sequence[EffectRow] = ()
    level: float = 0.95
    tables: Sequence[ReportTable] = ()
    flow: Sequence[FlowStep] = ()
    propensity: np.ndarray | None = None
    score: np.ndarray | None = None
    loadings: pd.DataFrame | None = None
    facts: Mapping[str, object] = field(default_factory=dict)
    methods: str = ""
    settings: Mapping[str, object] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    blocks: Sequence[BlockBalance] = ()
    definitions: str = ""
    figures: Sequence[ReportFigure] = ()
