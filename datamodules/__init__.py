"""The data sets, one DataModule each."""

from nsm.datamodules.acic2016 import ACIC2016DataModule
from nsm.datamodules.acic2017 import ACIC2017DataModule
from nsm.datamodules.acic2019 import ACIC2019DataModule
from nsm.datamodules.hidden_labels import Banking77DataModule, USPSDataModule
from nsm.datamodules.ihdp import IHDPDataModule
from nsm.datamodules.news import NewsDataModule
from nsm.datamodules.npy import NpyDataModule
from nsm.datamodules.simulated import SimulatedDataModule
from nsm.datamodules.table import TableDataModule

__all__ = [
    "ACIC2016DataModule",
    "ACIC2017DataModule",
    "ACIC2019DataModule",
    "Banking77DataModule",
    "IHDPDataModule",
    "NewsDataModule",
    "NpyDataModule",
    "SimulatedDataModule",
    "TableDataModule",
    "USPSDataModule",
]
