"""Neural score matching: match on a network's balancing score, check balance, estimate."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from nsm.errors import NsmError, NsmWarning
from nsm.openmp import set_safe_defaults
from nsm.version import __version__

set_safe_defaults()

# Lets Python, started inside a checkout, find the installed nsm.configs and nsm.datamodules.
__path__ = pkgutil.extend_path(__path__, __name__)

if TYPE_CHECKING:
    from nsm.data.events import Codes
    from nsm.inference.sensitivity import Sensitivity
    from nsm.inference.survival import Survival
    from nsm.study.api import compare_designs, load, match, match_arms, match_imputed
    from nsm.study.arms import ArmsMatch
    from nsm.study.designs import Designs
    from nsm.study.effect import Effect
    from nsm.study.imputation import ImputedMatch
    from nsm.study.pooling import pool
    from nsm.study.result import Match
    from nsm.tables import read_table

__all__ = [
    "ArmsMatch",
    "Codes",
    "Designs",
    "Effect",
    "ImputedMatch",
    "Match",
    "NsmError",
    "NsmWarning",
    "Sensitivity",
    "Survival",
    "__version__",
    "compare_designs",
    "load",
    "match",
    "match_arms",
    "match_imputed",
    "pool",
    "read_table",
]

_HOMES = {
    "ArmsMatch": "study.arms",
    "Designs": "study.designs",
    "ImputedMatch": "study.imputation",
    "Survival": "inference.survival",
    "compare_designs": "study.api",
    "match_arms": "study.api",
    "match_imputed": "study.api",
    "pool": "study.pooling",
    "Codes": "data.events",
    "Effect": "study.effect",
    "Match": "study.result",
    "Sensitivity": "inference.sensitivity",
    "load": "study.api",
    "match": "study.api",
    "read_table": "tables",
}
_SUBPACKAGES = (
    "bench",
    "data",
    "datamodules",
    "diagnostics",
    "inference",
    "matching",
    "neighbors",
    "nets",
    "scores",
    "training",
)


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `import nsm` and `nsm --help` are instant.
    if name in _HOMES:
        return getattr(importlib.import_module(f"nsm.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return importlib.import_module(f"nsm.{name}")
    raise AttributeError(f"module 'nsm' has no attribute {name!r}")
