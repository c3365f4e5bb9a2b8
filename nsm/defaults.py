"""Every choice that depends on the data's size or width. docs/defaults.md gives the reasons."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from numbers import Integral, Real
from typing import NamedTuple

from nsm.errors import NsmError, check_choice


class Shape(NamedTuple):
    """The covariates' size. Constant columns are not counted.

    Attributes:
        continuous: Columns with more than two values.
        counts: Those of them that are mostly zero, in fractions near the limit.
        density: The share of values that are not zero.
    """

    rows: int
    columns: int
    continuous: int = 0
    counts: float = 0.0
    density: float = 1.0


def ramp(value: float, start: float, end: float) -> float:
    """0 at ``start`` and 1 at ``end``; linear between them and constant beyond."""
    return min(1.0, max(0.0, (value - start) / (end - start)))


def raw_counts(shape: Shape) -> float:
    """From 0, every column is standardised, to 1, mostly zero columns keep their own units."""
    wide = max(ramp(shape.counts, 128, 256), ramp(shape.columns, 600, 1200))
    return wide * ramp(shape.density, 0.3, 0.2)


def is_sparse(shape: Shape) -> bool:
    """For counts in their own units, and for mostly zeros that would fill 800 MB if dense."""
    return raw_counts(shape) == 1 or (shape.density < 0.2 and shape.rows * shape.columns > 1e8)


def has_linear_basis(shape: Shape) -> bool:
    """A dummy costs one feature and a number about ten, so more dummies are allowed."""
    return shape.continuous > 256 or shape.columns > 1200 or is_sparse(shape)


def ramp_intervals(rows: int, most: int) -> int:
    """Half of ``most`` up to 1,000 rows, and all from 2,000."""
    return int(most * (1 + ramp(rows, 1000, 2000)) / 2)


def unscreened_products(pairs: int, rows: int) -> int:
    """All pairs up to a budget, falling to none at twice the budget."""
    budget = min(200, rows / 20)
    return min(pairs, int(budget * ramp(pairs, 2 * budget, budget)))


def matches_per_unit(rows: int, pool: int) -> int:
    """More matches lower the variance. In a small pool they add bias, and in a huge study time.

    Four leave a standard error within about a tenth of the efficient one, and are kept up to ten
    million pairs or so.
    """
    return max(1, min(10, pool // 40, max(2_000_000 // rows, min(4, 10_000_000 // rows))))


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """What a study's data decided. ``nsm.match(defaults={...})`` overrides any of them.

    Attributes:
        raw_counts: A mostly zero column is divided by its SD to the power ``1 - raw_counts``.
        sparse: Whether the covariates are held as a sparse matrix.
        logistic_penalty: The ridge penalty of the propensity for a score that has none.
        batch_size, steps: The network's training.
        linear_basis: Whether the network's first layer acts on the columns, without ramps.
        fewer_members: Whether it tries two penalties by two folds, in place of three by four.
        score_width: The columns of the network's score, its logit included.
        score_components: The most principal components in a wide score; 0 allows none.
        distance_cost: The weight of the distance within pairs, in choosing the score.
        least_gain: Without replacement, what a score must gain in trials to replace the logit.
        outcome_folds: The folds of the outcome model.
        outcome_rows: The most rows in a fold to which it fits its curves.
        outcome_averaging: Whether rows outside its group get the mean of all folds' predictions.
        outcome_screening: Whether it sees principal components and screened columns.
        outcome_large: Whether its trees are the larger ones, with no second learner.
        outcome_directions: Whether it has the learner for dense directions.
        outcome_logit: Whether it sees the logit of the propensity.
    """

    raw_counts: float
    sparse: bool
    logistic_penalty: float
    batch_size: int
    steps: int
    linear_basis: bool
    fewer_members: bool
    score_width: int = 5
    score_components: int
    distance_cost: float = 1.0
    least_gain: float = 0.0
    outcome_folds: int
    outcome_rows: int = 20_000
    outcome_averaging: bool
    outcome_screening: bool
    outcome_large: bool
    outcome_directions: bool = True
    outcome_logit: bool = True

    @classmethod
    def choose(cls, shape: Shape, n_treated: int, pool: int) -> "Defaults":
        """``pool`` is the size of the group that matches are drawn from."""
        rows, columns = shape.rows, max(shape.columns, 1)
        # Ten events a column is the usual minimum for an unpenalised fit (Peduzzi et al., 1996).
        events_per_column = min(n_treated, rows - n_treated) / columns
        many_rows = ramp(rows, 20_000, 40_000)
        # The bias is a product of the two models' errors, and must fall as the standard error does.
        millions = ramp(rows, 1_000_000, 8_000_000)
        huge = rows > 50_000 and pool > 10_000
        # Comparing 3e11 values takes about ten seconds.
        components = min(256, int(3e11 / max(1, n_treated * (rows - n_treated))))
        return cls(
            raw_counts=raw_counts(shape),
            sparse=is_sparse(shape),
            logistic_penalty=max(1e-6, columns * ramp(events_per_column, 10, 5) ** 2),
            batch_size=math.ceil(rows / math.ceil(rows / (512 * (1 + many_rows + 2 * millions)))),
            steps=round(400 + 100 * many_rows + 2500 * millions),
            linear_basis=has_linear_basis(shape),
            fewer_members=rows > max(20_000, 500 * columns),
            score_width=5 - int(2 * ramp(rows, 200_000, 500_000)),
            score_components=components if components >= 4 else 0,
            least_gain=0.1 * ramp(rows, 100_000, 300_000),
            outcome_folds=2 if huge else 5,
            outcome_rows=round(20_000 + 40_000 * millions),
            outcome_averaging=not huge,
            outcome_screening=columns > 300,
            outcome_large=pool > (40_000 if huge else 25_000),
        )

    def overridden(self, overrides: Mapping[str, object]) -> "Defaults":
        current = asdict(self)
        for name, value in overrides.items():
            check_choice("default", name, list(current))
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if isinstance(current[name], bool):
                wanted, is_valid = "true or false", isinstance(value, bool)
            elif isinstance(current[name], int):
                least = {"outcome_folds": 2, "score_components": 0}.get(name, 1)
                wanted = f"a whole number, {least} or more"
                is_valid = is_number and isinstance(value, Integral) and int(value) >= least
            else:
                most = 1 if name in ("raw_counts", "least_gain") else 1e12
                wanted = f"a number from 0 to {most:g}"
                is_valid = is_number and isinstance(value, Real) and 0 <= float(value) <= most
            if not is_valid:
                raise NsmError(f"The default '{name}' must be {wanted}, not {value!r}.")
            current[name] = type(current[name])(value)
        return replace(self, **current)
