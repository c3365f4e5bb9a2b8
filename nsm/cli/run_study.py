"""The analyst's study with which ``nsm fit`` ends."""

import inspect
import warnings
from pathlib import Path

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import WandbLogger

from nsm.config_files import check_keys
from nsm.data.disk import DiskMatrix
from nsm.data.encoding import Encoder
from nsm.errors import NsmError, NsmWarning, recorded_warnings
from nsm.neighbors.device import searching_on
from nsm.storage import write_json
from nsm.study import export
from nsm.study.api import match
from nsm.study.effect import Request
from nsm.study.result import Match
from nsm.study.wandb_log import log_study
from nsm.training.fitted import FittedNetwork
from nsm.training.module import datamodule_of, module_of
from nsm.types import Json

_MAX_STREAMED_VALUES = 10**8  # a study holds the table in memory, at about 40 bytes a value
_SET_BY_THE_RUN = ("df", "treatment", "treated_level", "outcome", "id", "network", "checkpoint")


class StudyWriter(Callback):
    """Runs ``nsm.match`` on all rows with the trained network, as ``checkpoint=`` would."""

    def __init__(self, match_options: Json | None, effect_options: Json | None) -> None:
        self.folder = Path()
        self.match_options, self.effect_options = match_options or {}, effect_options or {}
        known = [
            name for name in inspect.signature(match).parameters if name not in _SET_BY_THE_RUN
        ]
        check_keys(self.match_options, known, "study.match")
        check_keys(
            self.effect_options, ("adjust", "level", "population", "horizon"), "study.effect"
        )
        Request(**self.effect_options)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        device = trainer.strategy.root_device
        try:
            with searching_on(device.type, device.index):
                study = self._study(trainer)
                summary = study.summary(**self.effect_options)
            study.report(self.folder / "report.html", **self.effect_options)
        except NsmError as error:  # the trained network is still worth having
            message = f"There is no report or estimate. {error} --study.enabled false skips them."
            warnings.warn(message, NsmWarning, stacklevel=1)
            return
        export.write_tables(study, self.folder / "study")  # the paper's have the same names
        if "outcome" in summary:
            write_json(self.folder / "summary.json", summary)
        print(f"\n{study.describe(**self.effect_options)}\n")
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                log_study(logger.experiment, study, summary, self.effect_options)

    def _study(self, trainer: Trainer) -> Match:
        data, module = datamodule_of(trainer), module_of(trainer)
        x = data.prepared().covariates
        if isinstance(x, DiskMatrix) and x.shape[0] * x.shape[1] > _MAX_STREAMED_VALUES:
            raise NsmError(
                "A study would hold the whole table in memory. If it fits, pass this run to "
                "'nsm match' with --checkpoint."
            )
        encoding = data.replayable_encoding()
        encoder = Encoder.from_dict(encoding) if encoding else None
        network = FittedNetwork(module.net, module.columns or [], encoder, str(self.folder))
        with recorded_warnings() as on_reading:
            inputs = data.study_inputs()
        with recorded_warnings():  # the study holds its own
            study = match(**inputs | self.match_options, checkpoint=network)
        study.warnings = (*on_reading, *study.warnings)
        return study
