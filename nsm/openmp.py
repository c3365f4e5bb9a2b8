"""Safe defaults on macOS, where torch, FAISS and LightGBM each load their own OpenMP runtime.

The reported crashes are in a runtime's worker threads, so there each gets only one thread.
"""

import os
import sys
from types import ModuleType

from nsm.errors import NsmError


def set_safe_defaults() -> None:
    """A runtime reads these when it is loaded. The user's own values are kept."""
    if sys.platform == "darwin":
        os.environ.setdefault("KMP_DUPLICATE_LIB_OK", "TRUE")
        os.environ.setdefault("OMP_NUM_THREADS", "1")


def lightgbm_threads(*, parallel: bool) -> int:
    from nsm.threads import thread_count

    return thread_count() if parallel and sys.platform != "darwin" else 1


def import_lightgbm() -> ModuleType:
    try:
        import lightgbm
    except OSError as error:
        fix = "'brew install libomp'" if sys.platform == "darwin" else "your system's libgomp"
        raise NsmError(
            f"LightGBM cannot load its OpenMP library. Install it ({fix}), or estimate with "
            "--adjust linear (adjust='linear')."
        ) from error
    return lightgbm
