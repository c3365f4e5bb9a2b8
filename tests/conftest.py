import os
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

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


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["NSM_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def oracles():
    """A simulated cohort, and what R's MatchIt and Matching return on it."""
    return ROOT / "tests" / "oracles"


@pytest.fixture(scope="session")
def clusters():
    """60 clusters in 20 columns, the treatment, and each row's cluster's confounding value."""
    rng = np.random.default_rng(0)
    label = rng.integers(60, size=4000)
    x = rng.normal(size=(60, 20))[label] + 0.4 * rng.normal(size=(4000, 20))
    value = rng.normal(size=60)[label]
    return x, rng.random(4000) < expit(-0.8 + 0.8 * value), value
