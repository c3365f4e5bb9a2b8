"""The same pairs and weights as R's MatchIt."""

import numpy as np
import pandas as pd
import pytest

from nsm.matching import Caliper, match_units


def whitened(cohort):
    covariates = cohort[["age", "bmi", "sbp", "smoker"]]
    within = covariates - covariates.groupby(cohort.treated).transform("mean")
    return covariates.to_numpy() @ np.linalg.cholesky(np.linalg.inv(within.cov()))


CASES = {
    "score_replace": lambda c: {},
    "score_replace_k3": lambda c: {"k": 3},
    "score_no_replace": lambda c: {"replace": False, "order": -c.score},
    "score_no_replace_k2_caliper": lambda c: {
        "replace": False,
        "order": -c.score,
        "k": 2,
        "calipers": [Caliper(c.score, 0.2 * c.score.std())],
    },
    "score_exact_site": lambda c: {"strata": pd.factorize(c.site)[0]},
    "score_age_caliper": lambda c: {"calipers": [Caliper(c.age, 2)]},
    "score_atc": lambda c: {"estimand": "atc"},
    "mahalanobis_replace": lambda c: {"score": whitened(c)},
}


@pytest.mark.parametrize("backend", ["faiss", "kdtree"])
@pytest.mark.parametrize("case", CASES)
def test_pairs_and_weights_equal_matchit(oracles, case, backend):
    cohort = pd.read_csv(oracles / "cohort.csv")
    options = {"score": cohort.score, **CASES[case](cohort)}
    matches = match_units(treated=cohort.treated, backend=backend, **options)

    pairs = pd.read_csv(oracles / "matchit_pairs.csv").query("case == @case")
    ids = cohort.id.to_numpy()
    assert sorted(zip(ids[matches.unit], ids[matches.match], strict=True)) == sorted(
        zip(pairs.unit, pairs.match, strict=True)
    )
    weights = pd.read_csv(oracles / "matchit_weights.csv").query("case == @case").set_index("id")
    np.testing.assert_allclose(matches.weights, weights.weight[ids], atol=1e-9)
