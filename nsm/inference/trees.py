"""Boosted trees, stopped by held-out rows."""

import numpy as np

from nsm.inference.learners import Predictor, Rows
from nsm.openmp import import_lightgbm, lightgbm_threads


def fit_trees(
    train: Rows, stopping: Rows, *, leaves: int, seed: int, large: bool = False
) -> Predictor:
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
    data = lightgbm.Dataset(train.x, (train.y - centre) / spread, params=settings)
    booster = lightgbm.train(
        settings,
        data,
        num_boost_round=300 if large else 1000,
        valid_sets=[data.create_valid(stopping.x, (stopping.y - centre) / spread)],
        callbacks=[lightgbm.early_stopping(25, verbose=False)],
    )
    return lambda x: centre + spread * np.asarray(booster.predict(x, num_threads=threads))
