"""Covariates in a NumPy file that may be larger than memory."""

from pathlib import Path

import numpy as np

from nsm.data.cohort import Cohort
from nsm.data.datamodule import CohortDataModule
from nsm.data.disk import DiskMatrix, map_npy
from nsm.errors import NsmError


class NpyDataModule(CohortDataModule):
    """``.npy`` files, as ``numpy.save`` and ``numpy.lib.format.open_memmap`` write them.

    Args:
        covariates: ``(n, ...)`` numbers. They stay on disk and are used as they are, unscaled.
        treatment: ``(n,)`` zeros and ones. Rows to predict need none.
        outcome: ``(n,)``; with mu0 and mu1, it gives the ATT error.
        mu0: The expected outcome without treatment, in simulated data.
        mu1: The expected outcome with treatment, in simulated data.
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(
        self,
        *,
        covariates: str | Path,
        treatment: str | Path | None = None,
        outcome: str | Path | None = None,
        mu0: str | Path | None = None,
        mu1: str | Path | None = None,
        batch_size: int = 100,
    ) -> None:
        super().__init__(batch_size=batch_size)
        self.path = Path(covariates).expanduser()
        self.treatment = treatment
        self.measured = (outcome, mu0, mu1)
        self.name = self.path.stem

    def read(self) -> Cohort:
        x = DiskMatrix.from_npy(self.path)
        if self.predicting:
            return Cohort(x, np.zeros(x.shape[0], bool))
        if self.treatment is None:
            raise NsmError("Name the treatment's file with --data.treatment.")
        outcome, mu0, mu1 = (None if path is None else _load(path) for path in self.measured)
        return Cohort(x, _load(self.treatment), outcome, mu0, mu1)


def _load(path: str | Path) -> np.ndarray:
    return np.array(map_npy(Path(path).expanduser()), np.float64)
