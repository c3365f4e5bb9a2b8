"""The 2016 Atlantic Causal Inference Conference competition (Dorie et al., 2019)."""

from functools import lru_cache
from pathlib import Path

import pandas as pd

from nsm.data.cohort import Cohort
from nsm.data.datamodule import CohortDataModule
from nsm.data.download import data_folder, numbers, parse_csv
from nsm.data.encoding import Encoder
from nsm.data.paper import paper_cohort, paper_encoder
from nsm.datamodules import _upstream
from nsm.errors import NsmError

_ROWS = 4802
_COVARIATES = "ACIC2016/covariates.csv"


class ACIC2016DataModule(CohortDataModule):
    """4,802 births with 58 real covariates, and simulated treatments and outcomes.

    Args:
        setting: The simulation's setting, 1 to 77. The paper's, 4, is downloaded if missing.
        draw: The replicate within the setting, 1 to 100.
        data_dir: Where data sets lie. Defaults to NSM_DATA_DIR, then to the cache folder.
        url: Where missing files come from.
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(
        self,
        *,
        setting: int = 4,
        draw: int = 1,
        data_dir: str | Path | None = None,
        url: str = _upstream.URL,
        batch_size: int = 100,
    ) -> None:
        super().__init__(batch_size=batch_size)
        self.setting, self.draw, self.url = setting, draw, url
        self.folder = data_folder(data_dir)
        self.name = f"acic2016-setting{setting}-draw{draw}"

    def read(self) -> Cohort:
        path = self._draw_file()
        table = parse_csv(path.read_bytes(), path, header=True, columns=8, rows=_ROWS)
        _, treatment, outcome, _, _, mu0, mu1, propensity = numbers(table, path).T
        return Cohort(self._covariates()[0].copy(), treatment, outcome, mu0, mu1, propensity)

    def encode(self, cohort: Cohort) -> Cohort:
        encoder = self._covariates()[1]
        self.encoding = encoder.to_dict()
        return paper_cohort(cohort, encoder)

    def _covariates(self) -> tuple[pd.DataFrame, Encoder]:
        path = _upstream.download(self.url, _COVARIATES, self.folder)
        return _covariates_and_encoder(path, path.stat().st_mtime_ns)

    def _draw_file(self) -> Path:
        name = f"ACIC2016/dgp_data/setting{self.setting}_dataset{self.draw}.csv"
        path = self.folder / name
        if path.exists():
            return path
        if not 1 <= self.setting <= 77:
            raise NsmError(f"ACIC 2016 has no setting {self.setting}. Choose from 1 to 77.")
        if not 1 <= self.draw <= 100:
            raise NsmError(f"ACIC 2016 has no draw {self.draw}. Choose from 1 to 100.")
        if self.setting != 4:
            raise NsmError(
                f"'{path}' is missing, and only setting 4 can be downloaded. Generate it with "
                "the R package aciccomp2016 and save it there, with row names and the columns "
                "z, y, y.0, y.1, mu.0, mu.1, e."
            )
        return _upstream.download(self.url, name, self.folder)


@lru_cache(maxsize=1)
def _covariates_and_encoder(path: Path, modified: int) -> tuple[pd.DataFrame, Encoder]:
    """Every draw shares the covariates. ``modified`` keeps a changed file out of the cache."""
    raw = parse_csv(path.read_bytes(), path, header=True, columns=59, rows=_ROWS).iloc[:, 1:]
    return raw, paper_encoder(raw)
