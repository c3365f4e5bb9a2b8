"""The data sets, one DataModule each."""

from nsm.datamodules.acic2016 import ACIC2016DataModule
from nsm.datamodules.ihdp import IHDPDataModule
from nsm.datamodules.news import NewsDataModule
from nsm.datamodules.simulated import SimulatedDataModule

__all__ = ["ACIC2016DataModule", "IHDPDataModule", "NewsDataModule", "SimulatedDataModule"]
