"""An effect as it is asked for, and as it is given back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from nsm.config_files import check_keys
from nsm.errors import NsmError
from nsm.inference import Interval
from nsm.inference.learners import check_adjustment
from nsm.types import Json


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of ``Match.effect``."""

    outcome: Any = None
    adjust: Any = "auto"
    level: float = 0.95
    population: bool = False
    horizon: float | None = None

    def __post_init__(self) -> None:
        check_adjustment(self.adjust)
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise NsmError(f"'level' must lie between 0 and 1, such as 0.95, not {self.level!r}.")

    @classmethod
    def of(cls, outcome: Any, options: Mapping[str, Any]) -> "Request":
        """From keywords, among which may be the ``multiplicity`` of several arms."""
        known = ("adjust", "level", "population", "horizon")
        check_keys(options, (*known, "multiplicity"), "the options")
        return cls(outcome, **{name: options[name] for name in known if name in options})

    def refuse_horizon(self) -> None:
        if self.horizon is not None:
            raise NsmError(
                "'horizon' applies to a time to an event. Name its follow-up with --time (time=)."
            )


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
        odds_ratio: For a 0/1 outcome, the marginal one; else None.
        number_needed_to_treat: For one more event, or one fewer. Where the risk difference may be
            0, its interval ends at infinity.
        rate_ratio: For a count with an exposure; else None.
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
    odds_ratio: float | None = None
    odds_ratio_ci_low: float | None = None
    odds_ratio_ci_high: float | None = None
    number_needed_to_treat: float | None = None
    number_needed_to_treat_ci_low: float | None = None
    number_needed_to_treat_ci_high: float | None = None
    rate_ratio: float | None = None
    rate_ratio_ci_low: float | None = None
    rate_ratio_ci_high: float | None = None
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


def scale_figures(scales: Mapping[str, Interval]) -> dict[str, float]:
    """Each scale as three named figures, such as ``odds_ratio`` and ``odds_ratio_ci_low``."""
    return {
        name + end: value
        for name, scale in scales.items()
        for end, value in (("", scale.estimate), ("_ci_low", scale.low), ("_ci_high", scale.high))
    }


def scale_fields(scales: Mapping[str, Interval]) -> Json:
    """Those of them that ``Effect`` has as attributes."""
    return {name: value for name, value in scale_figures(scales).items() if hasattr(Effect, name)}


def scale_label(name: str) -> str:
    return name.replace("_", " ").capitalize()
