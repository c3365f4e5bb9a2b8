"""An effect as it is asked for, and as it is given back."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from nsm.errors import NsmError
from nsm.inference import Interval
from nsm.inference.learners import check_adjustment


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of ``Match.effect``."""

    outcome: Any = None
    adjust: Any = "auto"
    level: float = 0.95
    population: bool = False

    def __post_init__(self) -> None:
        check_adjustment(self.adjust)
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise NsmError(f"'level' must lie between 0 and 1, such as 0.95, not {self.level!r}.")


@dataclass(frozen=True, kw_only=True)
class Effect:
    """An estimated treatment effect, as a difference in the outcome's own units.

    Attributes:
        event: For an outcome of two values, the one whose risk is estimated.
        adjust: ``"auto"``, ``"linear"``, ``"none"`` or the name of the regressor's class.
        population: Whether the interval also allows for sampling these units from a population.
        unadjusted: The plain matched difference. Its interval is always the population's.
        n_units: The matched units whose effects were averaged.
        risk_ratio: For a 0/1 outcome, the risk with treatment over the risk without; else None.
        scales: The effect on each other scale that the outcome has, such as ``risk_ratio``.
        warnings: Reasons to doubt this estimate, beyond those of the match itself.
    """

    outcome: str
    estimand: str
    adjust: str
    level: float
    population: bool
    estimate: float
    se: float
    ci_low: float
    ci_high: float
    unadjusted: float
    unadjusted_se: float
    unadjusted_ci_low: float
    unadjusted_ci_high: float
    n_units: int
    event: str | None = None
    risk_ratio: float | None = None
    risk_ratio_ci_low: float | None = None
    risk_ratio_ci_high: float | None = None
    scales: dict[str, Interval] = field(default_factory=dict, hash=False)
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        def line(label: str, value: float, low: float, high: float) -> str:
            return f"{label}: {value:,.5g} ({100 * self.level:g}% CI {low:,.5g} to {high:,.5g})"

        title = f"{self.estimand.upper()} on {self.outcome}"
        lines = [f"{line(title, self.estimate, self.ci_low, self.ci_high)}, SE {self.se:,.4g}"]
        if self.adjust != "none":
            low, high = self.unadjusted_ci_low, self.unadjusted_ci_high
            lines.append(line("Without bias correction", self.unadjusted, low, high))
        for name, scale in self.scales.items():
            lines.append(line(scale_label(name), scale.estimate, scale.low, scale.high))
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def scale_label(name: str) -> str:
    return name.replace("_", " ").capitalize()
