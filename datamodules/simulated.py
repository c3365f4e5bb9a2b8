"""Simulated cohorts of any size, which need no download."""

from typing import Literal

from nsm.data import simulate, simulate_wide
from nsm.data.cohort import Cohort
from nsm.data.datamodule import CohortDataModule
from nsm.errors import NsmError, check_choice

_GENERATORS = {
    "interaction": simulate.interaction_cohort,
    "sparse": simulate.sparse_cohort,
    "directions": simulate_wide.directions_cohort,
    "factors": simulate_wide.factors_cohort,
    "claims": simulate_wide.claims_cohort,
}


class SimulatedDataModule(CohortDataModule):
    """A cohort with a known effect and propensity.

    Args:
        kind: Patients in a table (clinic), dense normal covariates with a confounding product
            (interaction), word counts (sparse), or confounding spread over many columns: by hidden
            directions, by latent factors, or by rare codes (claims).
        rows: Number of units.
        columns: Number of covariates: by default 50 for interaction, 20,000 for sparse, 100 for
            directions, 300 for factors and 2,000 for claims.
        draw: Seeds the simulation, apart from the seed of the training.
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(
        self,
        *,
        kind: Literal[
            "clinic", "interaction", "sparse", "directions", "factors", "claims"
        ] = "clinic",
        rows: int = 4000,
        columns: int | None = None,
        draw: int = 0,
        batch_size: int = 100,
    ) -> None:
        super().__init__(batch_size=batch_size)
        check_choice("kind", kind, ("clinic", *_GENERATORS))
        if kind == "clinic" and columns is not None:
            raise NsmError("The clinic cohort's columns are fixed. Choose another kind.")
        if draw < 0:
            raise NsmError(f"There is no draw {draw}. Choose 0 or more.")
        self.kind, self.rows, self.columns, self.draw = kind, rows, columns, draw
        self.name = f"{kind}-draw{draw}"

    def read(self) -> Cohort:
        if self.kind == "clinic":
            return simulate.clinic_cohort(self.rows, seed=self.draw)
        generate = _GENERATORS[self.kind]
        if self.columns is None:
            return generate(self.rows, seed=self.draw)
        return generate(self.rows, columns=self.columns, seed=self.draw)
