"""Cohorts as arrays, their encoding, and the DataModules that feed them to Lightning."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nsm.data.cohort import Cohort, Split
    from nsm.data.datamodule import ArrayDataModule, CohortDataModule

__all__ = ["ArrayDataModule", "Cohort", "CohortDataModule", "Split"]


def __getattr__(name: str) -> Any:
    # On first use, because the DataModules import torch and most of this package does not.
    if name not in __all__:
        raise AttributeError(f"module 'nsm.data' has no attribute {name!r}")
    module = "datamodule" if name.endswith("DataModule") else "cohort"
    return getattr(importlib.import_module(f"nsm.data.{module}"), name)
