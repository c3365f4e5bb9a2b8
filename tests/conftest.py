import os
from pathlib import Path

import pytest

os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    MASTER_ADDR="127.0.0.1",
    GLOO_SOCKET_IFNAME="lo",
    MPLBACKEND="agg",
)

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def data_dir():
    """The benchmark data sets, which are not part of the repository."""
    path = Path(os.environ.get("NSM_DATA_DIR", ROOT.parent / "shared" / "data")).resolve()
    if not (path / "published").is_dir():
        pytest.skip("needs the benchmark data and published results; set NSM_DATA_DIR")
    return path


@pytest.fixture(scope="session")
def oracles():
    """A simulated cohort, and what R's MatchIt and Matching return on it."""
    return ROOT / "tests" / "oracles"
