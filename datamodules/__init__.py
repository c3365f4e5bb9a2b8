"""The data sets, one DataModule each."""

from nsm.datamodules.acic2016 import ACIC2016DataModule
from nsm.datamodules.ihdp import IHDPDataModule
from nsm.datamodules.news import NewsDataModule
from nsm.datamodules.npy import NpyDataModule
from nsm.datamodules.simulated import SimulatedDataModule
from nsm.datamodules.table import TableDataModule

__all__ = [
    "ACIC2016DataModule",
    "IHDPDataModule",
    "NewsDataModule",
    "NpyDataModule",
    "SimulatedDataModule",
    "TableDataModule",
]
