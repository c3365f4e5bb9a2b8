"""The regressions that can stand behind a bias correction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nsm.errors import NsmError, check_choice

ADJUSTMENTS = ("auto", "linear", "none")


class Rows(NamedTuple):
    """Covariates (n, D), dense or CSR, and outcomes (n,)."""

    x: Any
    y: np.ndarray

    def head(self, count: int) -> "Rows":
        return Rows(self.x[:count], self.y[:count])

    def map(self, columns: Callable[[Any], np.ndarray]) -> "Rows":
        return Rows(columns(self.x), self.y)

    def less(self, predict: Callable[[Any], np.ndarray]) -> "Rows":
        """With a model's residuals as outcomes."""
        return Rows(self.x, self.y - predict(self.x))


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


def learner_of(adjust: Any) -> Learner:
    """A user's scikit-learn regressor."""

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
