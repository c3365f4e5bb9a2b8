"""Boosted trees, stopped by held-out rows."""

import numpy as np

from nsm.inference.learners import Predictor, Rows
from nsm.openmp import import_lightgbm, lightgbm_threads

_ROWS_FOR_BINS = 5000
_PILOT_ROWS = 25_000
_LEAST_GAIN = 0.003  # the share of held-out squared error that a pilot must remove


def fit_trees(
    train: Rows, stopping: Rows, *, leaves: int, seed: int, large: bool = False
) -> Predictor:
    """On very many rows, a pilot first says whether there is anything to learn."""
    if large and len(train.y) > 2 * _PILOT_ROWS:
        pilot = _boost(train.head(_PILOT_ROWS), stopping, leaves, seed, large)
        if np.var(stopping.y - pilot(stopping.x)) > (1 - _LEAST_GAIN) * stopping.y.var():
            return lambda x: np.full(len(x), train.y.mean())
    return _boost(train, stopping, leaves, seed, large)


def _boost(train: Rows, stopping: Rows, leaves: int, seed: int, large: bool) -> Predictor:
    # Threads only get in each other's way on small tables.
    lightgbm, threads = import_lightgbm(), lightgbm_threads(parallel=large)
    # LightGBM keeps labels in float32, which a large offset would ruin.
    centre, spread = train.y.mean(), train.y.std() or 1.0
    settings = {
        "objective": "l2",
        "num_leaves": leaves,
        "min_data_in_leaf": 20 if large else 2,
        "learning_rate": 0.15,
        "max_bin": 63,
        "min_data_in_bin": 1,
        "feature_pre_filter": False,
        "force_col_wise": True,
        "deterministic": True,
        "num_threads": threads,
        "seed": seed,
        "verbose": -1,
    }
    if large:
        settings["bin_construct_sample_cnt"] = _ROWS_FOR_BINS
    data = lightgbm.Dataset(train.x, (train.y - centre) / spread, params=settings)
    booster = lightgbm.train(
        settings,
        data,
        num_boost_round=300 if large else 1000,
        valid_sets=[data.create_valid(stopping.x, (stopping.y - centre) / spread)],
        callbacks=[lightgbm.early_stopping(10 if large else 25, verbose=False)],
    )
    return lambda x: centre + spread * np.asarray(booster.predict(x, num_threads=threads))
