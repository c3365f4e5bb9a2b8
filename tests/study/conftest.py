import warnings

import pandas as pd
import pytest

import nsm


@pytest.fixture(autouse=True)
def _hide_expected_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nsm.NsmWarning)
        yield


@pytest.fixture
def cohort(oracles):
    return pd.read_csv(oracles / "cohort.csv")


@pytest.fixture
def run(cohort):
    """``nsm.match`` on the oracle cohort, with a score that needs no network."""

    def match(table=cohort, **options):
        defaults = {"treatment": "treated", "outcome": "y", "id": "id"}
        if "exclude" not in options:
            defaults["covariates"] = ["age", "bmi", "sbp", "smoker"]
        if "score_columns" not in options:
            defaults["score"] = "logistic"
        return nsm.match(table, **{**defaults, **options})

    return match
