"""The 2017 Atlantic Causal Inference Conference competition (Hahn, Dorie and Murray, 2019)."""

from pathlib import Path

import numpy as np

from nsm.data.cohort import Cohort
from nsm.data.datamodule import CohortDataModule
from nsm.data.download import data_folder
from nsm.datamodules._local import read_local
from nsm.errors import NsmError


class ACIC2017DataModule(CohortDataModule):
    """4,302 births with 58 real covariates. Only the effect is known, so ``mu0`` is 0.

    Args:
        setting: 1 to 32. The even ones are strongly confounded.
        data_dir: Where data sets lie. Defaults to NSM_DATA_DIR, then to the cache folder.
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(
        self, *, setting: int = 2, data_dir: str | Path | None = None, batch_size: int = 100
    ) -> None:
        super().__init__(batch_size=batch_size)
        self.setting, self.folder = setting, data_folder(data_dir) / "ACIC2017"
        self.name = f"acic2017-setting{setting}"

    def read(self) -> Cohort:
        x = read_local(self.folder / "covariates.parquet", [])
        draws = read_local(self.folder / "draw1.parquet", ["setting", "z", "y", "alpha"])
        draw = draws[draws["setting"] == self.setting]
        if len(draw) != len(x):
            raise NsmError(f"ACIC 2017 has no whole setting {self.setting}. Choose from 1 to 32.")
        treatment, outcome, effect = draw[["z", "y", "alpha"]].to_numpy(np.float64).T
        return Cohort(x, treatment, outcome, np.zeros(len(x)), effect)
