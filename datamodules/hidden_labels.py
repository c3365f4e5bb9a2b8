"""Real texts and images, confounded by a label that the study is not given."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from nsm.data.cohort import Cohort
from nsm.data.datamodule import CohortDataModule
from nsm.data.download import data_folder
from nsm.data.encoding import Encoder
from nsm.data.roles import Roles
from nsm.data.simulate_wide import hidden_label_cohort
from nsm.datamodules._local import read_local
from nsm.errors import NsmError, check_choice
from nsm.types import Json, Matrix

Labels = Literal["true", "predicted"]


class _HiddenLabels(CohortDataModule):
    def __init__(
        self, draw: int, labels: Labels, data_dir: str | Path | None, batch_size: int
    ) -> None:
        super().__init__(batch_size=batch_size)
        check_choice("labels", labels, ("true", "predicted"))
        if draw < 0:
            raise NsmError(f"There is no draw {draw}. Choose 0 or more.")
        self.draw, self.labels, self.folder = draw, labels, data_folder(data_dir)
        self.name += f"-draw{draw}"


class Banking77DataModule(_HiddenLabels):
    """10,003 queries to a bank (Casanueva et al., 2020), confounded by their 77 intents.

    Args:
        draw: Seeds the simulated treatment and outcome.
        labels: With predicted, a linear classifier's labels confound, and the content holds them.
        text_model: A sentence-transformers name or folder. By default n-grams serve.
        data_dir: Where data sets lie. Defaults to NSM_DATA_DIR, then to the cache folder.
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(
        self,
        *,
        draw: int = 1,
        labels: Labels = "true",
        text_model: str | None = None,
        data_dir: str | Path | None = None,
        batch_size: int = 100,
    ) -> None:
        super().__init__(draw, labels, data_dir, batch_size)
        self.text_model = text_model

    def read(self) -> Cohort:
        queries = read_local(self.folder / "Banking77/queries.csv", ["text", "category"])
        cohort = hidden_label_cohort(queries[["text"]], queries["category"], seed=self.draw)
        if self.labels == "true":
            return cohort
        labels = _predicted(self.encode(cohort).covariates, queries["category"].to_numpy())
        return hidden_label_cohort(queries[["text"]], labels, seed=self.draw)

    def encode(self, cohort: Cohort) -> Cohort:
        if self.encoding is None:
            roles = Roles(covariates=[], text=["text"], text_model=self.text_model)
            self.encoding = Encoder.fit(cohort.covariates, roles).to_dict()
        return super().encode(cohort)

    def study_options(self) -> Json:
        return {"text": ["text"], "text_model": self.text_model}


class USPSDataModule(_HiddenLabels):
    """9,298 handwritten digits of 256 pixels (Le Cun et al., 1990), confounded by the digit.

    Args:
        draw: Seeds the simulated treatment and outcome.
        labels: With predicted, a linear classifier's labels confound, and the content holds them.
        data_dir: Where data sets lie. Defaults to NSM_DATA_DIR, then to the cache folder.
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(
        self,
        *,
        draw: int = 1,
        labels: Labels = "true",
        data_dir: str | Path | None = None,
        batch_size: int = 100,
    ) -> None:
        super().__init__(draw, labels, data_dir, batch_size)

    def read(self) -> Cohort:
        digits = read_local(self.folder / "USPS/digits.parquet", ["digit"])
        labels, pixels = digits.pop("digit").to_numpy(), digits.to_numpy(np.float32)
        labels = labels if self.labels == "true" else _predicted(pixels, labels)
        return replace(hidden_label_cohort(pixels, labels, seed=self.draw), names=list(digits))


def _predicted(x: Matrix, labels: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import RidgeClassifier

    return RidgeClassifier().fit(x, labels).predict(x)
