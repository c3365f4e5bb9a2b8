"""The DataModule that every data set extends, and one for arrays already in memory."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import LightningDataModule
from scipy import sparse

from nsm.data.checks import check_finite, check_split
from nsm.data.cohort import Cohort, Split, paper_split, split_by_cluster
from nsm.data.disk import DiskMatrix
from nsm.data.encoding import Encoder
from nsm.data.loaders import OrderedLoader, Share, ShuffledLoader
from nsm.errors import NsmError
from nsm.types import Json, Part


class CohortDataModule(LightningDataModule):
    """Base class of the data sets. Implement ``read``; the other methods have defaults.

    ``raw``, ``prepared`` and ``split`` give the data as plain arrays and need no Trainer.

    Args:
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(self, *, batch_size: int = 100) -> None:
        super().__init__()
        if batch_size < 1:
            raise NsmError(f"batch_size is {batch_size}. It must be at least 1.")
        self.batch_size = batch_size
        #: What run folders and result tables call this data.
        self.name: str = type(self).__name__.removesuffix("DataModule").lower()
        #: How a DataFrame becomes numbers. It is fitted here unless a checkpoint supplied it.
        self.encoding: Json | None = None
        #: Seeds the order of the training rows. None follows torch's seed.
        self.shuffle_seed: int | None = None
        #: True while rows are only being scored, so that they need no treatment or outcome.
        self.predicting = False
        self._prepared: Cohort | None = None
        self._split: Split | None = None

    def read(self) -> Cohort:
        """Load the units, with covariates as an analyst would get them."""
        raise NotImplementedError(f"{type(self).__name__} must implement read().")

    def split_rows(self, n: int) -> Split:
        """Divide ``n`` rows. The default is the paper's split."""
        return paper_split(n)

    def encode(self, cohort: Cohort) -> Cohort:
        """Make covariates numeric. A DataFrame is encoded as fitted in-sample; a matrix is kept."""
        x = cohort.covariates
        if isinstance(x, pd.DataFrame):
            if self.encoding is None:
                self.encoding = Encoder.fit(x.iloc[self.split_rows(len(x)).in_sample]).to_dict()
            encoder = Encoder.from_dict(self.encoding)
            return replace(cohort, covariates=encoder.transform(x), names=list(encoder.names))
        if sparse.issparse(x):
            return replace(cohort, covariates=sparse.csr_array(x))
        if isinstance(x, np.ndarray) and x.ndim != 2:
            return replace(cohort, covariates=x.reshape(len(x), -1))
        return cohort

    def use_encoding(self, encoding: Json | None) -> None:
        """Encode as a checkpoint did, in place of fitting an encoding to these rows."""
        if encoding is not None and encoding != self.encoding:
            self.encoding, self._prepared = encoding, None

    def raw(self) -> Cohort:
        """The units before their covariates are encoded."""
        cohort = self.read()
        treatment = np.asarray(cohort.treatment)
        if treatment.dtype != bool and not np.isin(treatment, (0, 1)).all():
            raise NsmError("The treatment must be 0 or 1 in every row. Recode the other values.")
        return replace(cohort, treatment=treatment.astype(bool, copy=False))

    def prepared(self) -> Cohort:
        """The units as the network gets them: a finite matrix, dense, CSR or on disk."""
        if self._prepared is None:
            cohort = self.encode(self.raw())
            check_finite(cohort)
            self._prepared = cohort
        return self._prepared

    def split(self) -> Split:
        """The training, validation and test rows."""
        if self._split is None:
            cohort = self.prepared()
            split = self.split_rows(len(cohort))
            if cohort.cluster is not None and len(split.train) < len(cohort):
                split = split_by_cluster(cohort.cluster, self.split_rows)
            check_split(split, cohort.treatment)
            self._split = split
        return self._split

    def replayable_encoding(self) -> Json | None:
        """The encoding, unless a user's own ``encode`` may have done more than it says."""
        return self.encoding if type(self).encode.__module__.startswith("nsm.") else None

    def layout(self) -> dict[str, Part]:
        """Where each block of covariates lies in the prepared rows; empty for a plain matrix."""
        encoding = self.replayable_encoding()
        return Encoder.from_dict(encoding).layout if encoding else {}

    def study_inputs(self) -> Json:
        """The data and its roles, as arguments of ``nsm.match``."""
        cohort = self.raw() if self.replayable_encoding() else self.prepared()
        x = cohort.covariates
        return {
            "df": x[:] if isinstance(x, DiskMatrix) else x,
            "treatment": cohort.treatment,
            "outcome": cohort.outcome,
            "id": None if cohort.ids is None else cohort.ids.to_numpy(),
            "column_names": None if isinstance(x, pd.DataFrame) else cohort.column_names(),
            "cluster": cohort.cluster,
            "sample_weight": cohort.sample_weight,
            **(self.study_options() if self.replayable_encoding() else {}),
        }

    def study_options(self) -> Json:
        """The arguments of ``nsm.match`` that say which of ``raw``'s columns are text or images."""
        return {}

    def setup(self, stage: str) -> None:
        if self.predicting != (stage == "predict"):
            self.predicting, self._prepared = stage == "predict", None

    def train_dataloader(self) -> ShuffledLoader:
        seed = torch.initial_seed() if self.shuffle_seed is None else self.shuffle_seed
        return ShuffledLoader(
            self._for_network(),
            self.split().train,
            batch_size=self.batch_size,
            seed=self.trainer.strategy.broadcast(seed) if self.trainer else seed,
            share=self._share(),
            keep_sparse=self._network_says("accepts_sparse"),
        )

    def val_dataloader(self) -> list[OrderedLoader]:
        return self._ordered(self.split().validation)

    def test_dataloader(self) -> list[OrderedLoader]:
        return self._ordered(self.split().test)

    def predict_dataloader(self) -> list[OrderedLoader]:
        return self._ordered(np.arange(len(self.prepared())))

    def _ordered(self, rows: np.ndarray) -> list[OrderedLoader]:
        if not len(rows):
            return []
        share, keep_sparse = self._share(), self._network_says("accepts_sparse")
        return [OrderedLoader(self._for_network(), rows, share=share, keep_sparse=keep_sparse)]

    def _share(self) -> Share:
        trainer = self.trainer
        return Share(trainer.global_rank, trainer.world_size) if trainer else Share()

    def _for_network(self) -> Cohort:
        """Only a network that declares that it needs the outcome gets it."""
        cohort = self.prepared()
        return cohort if self._network_says("needs_outcome") else replace(cohort, outcome=None)

    def _network_says(self, attribute: str) -> bool:
        net = getattr(self.trainer.lightning_module, "net", None) if self.trainer else None
        return getattr(net, attribute, False)


class ArrayDataModule(CohortDataModule):
    """Arrays that are already in memory. They are used as they are, and never copied whole.

    Args:
        covariates: ``(n, ...)`` array, or ``(n, columns)`` sparse matrix.
        treatment: ``(n,)`` booleans, or zeros and ones.
        outcome: ``(n,)``, if effects are to be estimated.
        train_rows: Row numbers to train on. If not given, the paper's split is used.
        validation_rows: Row numbers to validate on, if any.
        test_rows: Row numbers to hold out, if any.
        batch_size: Rows in a training batch, in each process.
        shuffle_seed: Seeds the order of the training rows. None follows torch's seed.
    """

    def __init__(
        self,
        covariates: Any,
        treatment: np.ndarray,
        *,
        outcome: np.ndarray | None = None,
        train_rows: np.ndarray | None = None,
        validation_rows: np.ndarray | None = None,
        test_rows: np.ndarray | None = None,
        batch_size: int = 100,
        shuffle_seed: int | None = None,
    ) -> None:
        super().__init__(batch_size=batch_size)
        if train_rows is None and not (validation_rows is None and test_rows is None):
            raise NsmError("validation_rows and test_rows need train_rows as well.")
        self.shuffle_seed = shuffle_seed
        self._cohort = Cohort(
            covariates, treatment, None if outcome is None else np.asarray(outcome, np.float64)
        )
        self._rows = (train_rows, validation_rows, test_rows)

    def read(self) -> Cohort:
        return self._cohort

    def split_rows(self, n: int) -> Split:
        if self._rows[0] is None:
            return paper_split(n)
        parts = [np.asarray([] if rows is None else rows) for rows in self._rows]
        if any(rows.size and rows.dtype.kind not in "iu" for rows in parts):
            raise NsmError("Give the split as row numbers; numpy.flatnonzero converts a mask.")
        return Split(*(rows.astype(np.int64) for rows in parts))


class StudyDataModule(CohortDataModule):
    """A study's cohort, already encoded. All its rows are trained on."""

    def __init__(self, cohort: Cohort) -> None:
        super().__init__()
        self._prepared = cohort

    def split_rows(self, n: int) -> Split:
        return Split(*np.split(np.arange(n), [n, n]))

    def layout(self) -> dict[str, Part]:
        cohort = self.prepared()
        has_blocks = cohort.encoder and len(cohort.encoder.names) == cohort.covariates.shape[1]
        return cohort.encoder.layout if cohort.encoder and has_blocks else {}
