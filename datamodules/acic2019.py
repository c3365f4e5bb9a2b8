"""The 2019 Atlantic Causal Inference Conference challenge: the wide, continuous track."""

from pathlib import Path

import numpy as np

from nsm.data.cohort import Cohort
from nsm.data.datamodule import CohortDataModule
from nsm.data.download import data_folder
from nsm.datamodules._local import read_local
from nsm.errors import NsmError


class ACIC2019DataModule(CohortDataModule):
    """1,000 or 2,000 rows of 200 covariates.

    Only the population's ATE is known, so ``mu0`` is 0 and ``mu1`` is that for every unit.

    Args:
        scenario: 1 to 16.
        draw: The replicate within the scenario.
        data_dir: Where data sets lie. Defaults to NSM_DATA_DIR, then to the cache folder.
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(
        self,
        *,
        scenario: int = 1,
        draw: int = 1,
        data_dir: str | Path | None = None,
        batch_size: int = 100,
    ) -> None:
        super().__init__(batch_size=batch_size)
        self.scenario, self.draw = scenario, draw
        self.folder = data_folder(data_dir) / "ACIC2019"
        self.name = f"acic2019-scenario{scenario}-draw{draw}"

    def read(self) -> Cohort:
        truth = read_local(self.folder / "truth.csv", ["scenario", "ate"]).set_index("scenario")
        if self.scenario not in truth.index:
            raise NsmError(f"ACIC 2019 has no scenario {self.scenario}. Choose from 1 to 16.")
        path = self.folder / f"scenario{self.scenario}_draw{self.draw}.parquet"
        x = read_local(path, ["A", "Y"])
        treatment, outcome = x.pop("A").to_numpy(), x.pop("Y").to_numpy(np.float64)
        effect = np.full(len(x), truth["ate"][self.scenario])
        return Cohort(x, treatment, outcome, np.zeros(len(x)), effect)
