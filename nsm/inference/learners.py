"""The regressions that can stand behind a bias correction."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nsm.defaults import Defaults
from nsm.errors import NsmError, check_choice
from nsm.inference.additive import AdditiveRegression

ADJUSTMENTS = ("auto", "linear", "none")
_SCREENED_COLUMNS = 150
_COMPONENTS = 16
_MAX_ADDITIVE_ROWS = 20_000


class Rows(NamedTuple):
    """Covariates (n, D), dense or CSR, and outcomes (n,)."""

    x: Any
    y: np.ndarray


#: From covariates to predictions of shape (n, variants); the variants are blended afterwards.
Predictor = Callable[[Any], np.ndarray]
#: From training rows, rows that only say when to stop, and a seed.
Learner = Callable[[Rows, Rows, int], Predictor]


def check_adjustment(adjust: object) -> None:
    if isinstance(adjust, str):
        check_choice("adjust", adjust, ADJUSTMENTS)
    elif isinstance(adjust, type) or not (hasattr(adjust, "fit") and hasattr(adjust, "predict")):
        raise NsmError(
            "adjust must be 'auto', 'linear', 'none' or a scikit-learn regressor such as "
            f"Ridge(), not {adjust!r}."
        )


def learner_for(adjust: Any, defaults: Defaults) -> Learner:
    if isinstance(adjust, str):
        learners: dict[str, Learner] = {
            "auto": partial(boosted, wide=defaults.outcome_screening, large=defaults.outcome_large),
            "linear": linear,
        }
        return learners[adjust]

    def learn(train: Rows, _: Rows, seed: int) -> Predictor:
        from sklearn.base import clone

        model = clone(adjust, safe=False)
        settings = model.get_params() if hasattr(model, "get_params") else {}
        unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
        if unseeded:
            model.set_params(**dict.fromkeys(unseeded, seed))
        try:
            model.fit(train.x, train.y)
        except (TypeError, ValueError) as error:
            raise NsmError(
                f"The outcome model {type(model).__name__} cannot be fitted to this data: {error} "
                "Use another, or adjust='auto'."
            ) from error
        if hasattr(model, "predict_proba"):
            return lambda x: (model.predict_proba(x) @ model.classes_)[:, None]
        return lambda x: np.reshape(model.predict(x), (-1, 1))

    return learn


def linear(train: Rows, stopping: Rows, seed: int) -> Predictor:
    """Least squares, with as much ridge as held-out rows ask for; often none to speak of."""
    from sklearn.linear_model import Ridge, RidgeCV

    x, rows = train.x.astype(np.float64), len(train.y)
    if sparse.issparse(train.x):
        fits = (Ridge(rows * 10.0**power).fit(x, train.y) for power in range(-4, 2))
        model = min(fits, key=lambda fit: np.var(stopping.y - fit.predict(stopping.x)))
    else:
        model = RidgeCV(rows * np.logspace(-7, 2, 19)).fit(x, train.y)
    return lambda x: model.predict(x.astype(np.float64))[:, None]


def additive(train: Rows, _: Rows, seed: int, *, wide: bool = False) -> Predictor:
    """Curves of single covariates alone: quick, for a model that need not be the best."""
    narrow = _narrowing(train, seed) if wide else _dense
    model = _fit_additive(Rows(narrow(train.x), train.y), interactions=False)
    return lambda x: model.predict(narrow(x))[:, None]


def boosted(
    train: Rows, stopping: Rows, seed: int, *, wide: bool = False, large: bool = False
) -> Predictor:
    """Boosted trees that start from an additive regression, and a second opinion.

    That is trees alone; or for wide data, where a signal may be spread thinly, a ridge regression.
    """
    narrow = _narrowing(train, seed) if wide else _dense
    dense = [Rows(narrow(rows.x), rows.y) for rows in (train, stopping)]
    smooth = _fit_additive(dense[0], interactions=True)
    left = [Rows(rows.x, rows.y - smooth.predict(rows.x)) for rows in dense]
    on_top = _fit_trees(left[0], left[1], leaves=16 if large else 6, large=large, seed=seed)
    others = []
    if wide:
        others.append(linear(train, stopping, seed))
    elif not large:
        alone = _fit_trees(dense[0], dense[1], leaves=4, large=False, seed=seed)
        others.append(lambda x: alone(narrow(x)))

    def predict(x: Any) -> np.ndarray:
        few = narrow(x)
        return np.column_stack([smooth.predict(few) + on_top(few), *(other(x) for other in others)])

    return predict


def _fit_additive(train: Rows, *, interactions: bool) -> AdditiveRegression:
    rows = slice(_MAX_ADDITIVE_ROWS)  # they are shuffled
    return AdditiveRegression(interactions=interactions).fit(train.x[rows], train.y[rows])


def _fit_trees(train: Rows, stopping: Rows, *, leaves: int, large: bool, seed: int) -> Predictor:
    import lightgbm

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
        "num_threads": 0 if large else 1,  # threads only get in each other's way on small tables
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
    return lambda x: centre + spread * np.asarray(booster.predict(x, num_threads=0 if large else 1))


def _narrowing(train: Rows, seed: int) -> Callable[[Any], np.ndarray]:
    """For wide data: the leading components, and the columns most tied to what those leave over."""
    from sklearn.utils.extmath import randomized_svd

    x, y = train.x[:_MAX_ADDITIVE_ROWS], train.y[:_MAX_ADDITIVE_ROWS]
    squares = x.multiply(x) if sparse.issparse(x) else x * x
    variance = (np.ravel(squares.mean(axis=0)) - np.ravel(x.mean(axis=0)) ** 2).clip(1e-12)
    # Between raw, where common columns' noise swamps the components, and standardised.
    weight = 1 / np.sqrt(variance + np.median(np.append(variance[variance > 1e-12], 1e-12)))
    weighted = x.multiply(weight).tocsr() if sparse.issparse(x) else x * weight
    axes = randomized_svd(weighted, min(_COMPONENTS, len(y) - 1), n_iter=4, random_state=seed)[2]
    axes = (axes * weight).T.astype(np.float32)
    design = np.column_stack([x @ axes, np.ones(len(y))])
    residual = y - design @ np.linalg.lstsq(design, y)[0]
    evidence = np.abs(x.T @ residual) / np.sqrt(variance * (residual @ residual) + 1e-300)
    # Keeping only what chance would rarely give stops the selection itself from overfitting.
    best = np.argsort(-evidence, kind="stable")[:_SCREENED_COLUMNS]
    columns = best[evidence[best] > np.sqrt(2 * np.log(x.shape[1])) - 0.5]
    # Numbers among dummies or counts may act through curves, which the screening cannot see.
    full = np.flatnonzero(np.ravel((x != 0).mean(axis=0)) > 0.5)
    columns = np.union1d(columns, full) if len(full) <= _SCREENED_COLUMNS else columns
    return lambda x: np.hstack([x @ axes, _dense(x[:, columns])])


def _dense(x: Any) -> np.ndarray:
    return x.toarray() if sparse.issparse(x) else x
