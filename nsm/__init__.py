"""Neural score matching: match on a network's balancing score, check balance, estimate."""

import importlib
import pkgutil
from typing import Any

from nsm.errors import NsmError, NsmWarning
from nsm.version import __version__

# Lets Python, started inside a checkout, find the installed nsm.configs and nsm.datamodules.
__path__ = pkgutil.extend_path(__path__, __name__)

__all__ = ["NsmError", "NsmWarning", "__version__"]

_SUBPACKAGES = ("bench", "data", "datamodules", "diagnostics", "matching", "nets", "training")


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `import nsm` and `nsm --help` are instant.
    if name in _SUBPACKAGES:
        return importlib.import_module(f"nsm.{name}")
    raise AttributeError(f"module 'nsm' has no attribute {name!r}")
