"""The Infant Health and Development Program, with simulated outcomes (Hill, 2011)."""

from pathlib import Path

import numpy as np
import pandas as pd

from nsm.data.cohort import Cohort, paper_split
from nsm.data.datamodule import CohortDataModule
from nsm.data.download import data_folder, numbers, parse_csv
from nsm.data.paper import paper_cohort, paper_encoder
from nsm.datamodules import _upstream
from nsm.errors import NsmError


class IHDPDataModule(CohortDataModule):
    """747 children with 25 covariates. Draws differ only in the outcome.

    Args:
        draw: The replicate, 1 to 50.
        data_dir: Where data sets lie. Defaults to NSM_DATA_DIR, then to the cache folder.
        url: Where missing files come from.
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(
        self,
        *,
        draw: int = 1,
        data_dir: str | Path | None = None,
        url: str = _upstream.URL,
        batch_size: int = 100,
    ) -> None:
        super().__init__(batch_size=batch_size)
        self.draw, self.url = draw, url
        self.folder = data_folder(data_dir)
        self.name = f"ihdp-draw{draw}"

    def read(self) -> Cohort:
        name = f"IHDP/csv/ihdp_npci_{self.draw}.csv"
        path = self.folder / name
        if not path.exists():
            if not 1 <= self.draw <= 50:
                raise NsmError(f"IHDP has no draw {self.draw}. Choose from 1 to 50.")
            _upstream.download(self.url, name, self.folder)
        table = parse_csv(path.read_bytes(), path, header=False, columns=30, rows=747)
        values = numbers(table, path)
        treatment, outcome, _, mu0, mu1 = values[:, :5].T
        covariates = pd.DataFrame(values[:, 5:], columns=[f"x{i}" for i in range(1, 26)])
        covariates["x14"] -= 1  # the only binary column coded 1/2

        # A few draws have huge effects, which would swamp an average over draws.
        spread = (mu1 - mu0)[paper_split(len(values)).in_sample].std()
        if spread > 1:
            noise = outcome - np.where(treatment == 1, mu1, mu0)
            mu0, mu1 = mu0 / spread, mu1 / spread
            outcome = np.where(treatment == 1, mu1, mu0) + noise
        return Cohort(covariates, treatment, outcome, mu0, mu1)

    def encode(self, cohort: Cohort) -> Cohort:
        encoder = paper_encoder(cohort.covariates)
        self.encoding = encoder.to_dict()
        return paper_cohort(cohort, encoder)
