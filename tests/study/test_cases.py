"""Situations in which users of other matching tools got hurt."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nsm
from nsm import NsmError


def said(m):
    return " ".join([*m.warnings, *m.notes])


def pair_set(m):
    return set(zip(m.pairs["unit"], m.pairs["match"], strict=True))


def test_ties_are_drawn_for_each_unit_or_shared():
    table = pd.DataFrame({"t": [1] * 200 + [0] * 200, "x": 1.0, "y": np.arange(400.0)})
    options = {"treatment": "t", "outcome": "y", "score_columns": "x"}
    drawn = nsm.match(table, **options)
    assert drawn.pairs["match"].nunique() > 100
    assert drawn.pairs["match"].mean() == pytest.approx(299.5, abs=15)
    assert pair_set(drawn) == pair_set(nsm.match(table, **options))
    assert pair_set(drawn) != pair_set(nsm.match(table, **options, seed=1))
    shared = nsm.match(table, **options, ties="all")
    assert np.allclose(shared.pairs["weight"], 1 / 200)
    assert shared.effect(adjust="none").estimate == pytest.approx(-200)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"score": "mahalanobis", "replace": False},
        {"score_columns": "smoker", "k": 2},
        {"score": "random"},
    ],
)
def test_row_order_changes_nothing(options, run, cohort):
    first, second = run(**options), run(cohort.sample(frac=1, random_state=1), **options)
    assert pair_set(first) == pair_set(second)
    assert first.effect().estimate == second.effect().estimate


def test_row_order_changes_nothing_without_ids_either(run, cohort):
    first, second = run(id=None), run(cohort.sample(frac=1, random_state=1), id=None)
    assert pair_set(first) == pair_set(second)
    assert first.effect().estimate == second.effect().estimate


def test_ids_read_as_text_sort_as_numbers(run, cohort):
    numbers = cohort.assign(id=np.arange(400)[::-1])
    as_text = numbers.astype({"id": str})
    assert run(numbers, score="random").weights.equals(run(as_text, score="random").weights)


def test_constraints_combine_and_miss_no_nearer_control(run, cohort):
    m = run(score_columns="score", k=4, exact="site", caliper=[0.5, {"age": 3}])
    rows, width = cohort.set_index("id"), 0.5 * cohort["score"].std()
    controls, expected = rows[rows["treated"] == 0], set()
    for label, unit in rows[rows["treated"] == 1].iterrows():
        gap = (controls["score"] - unit["score"]).abs()
        allowed = (controls["site"] == unit["site"]) & ((controls["age"] - unit["age"]).abs() <= 3)
        expected |= {(label, other) for other in gap[allowed & (gap <= width)].nsmallest(4).index}
    assert pair_set(m) == expected


def test_the_caliper_is_explained(run):
    m = run(caliper=0.2)
    width = 0.2 * np.log(m.propensity / (1 - m.propensity)).std()
    assert m.summary(adjust="none")["settings"]["caliper_width"] == pytest.approx(width)
    assert f"of the logit of the propensity, a raw width of {width:.4g}" in said(m)


def test_a_stratum_without_controls_drops_only_its_units(run, cohort):
    alone = cohort.index[cohort["treated"] == 1][:7]
    cohort.loc[alone, "site"] = "island"
    m = run(cohort, exact="site")
    summary = m.summary(adjust="none")
    assert (summary["n_treated"], summary["n_matched_treated"]) == (118, 111)
    assert (m.weights[alone] == 0).all()
    assert "7 in exact strata" in said(m)
    assert "The estimand has changed" in said(m)


def test_fewer_controls_than_treated(run, cohort):
    m = run(cohort.assign(treated=1 - cohort["treated"]), replace=False)
    assert len(m.pairs) == 118
    assert "164 of 282 treated units could not be matched" in said(m)
    assert "with replacement, or estimate the ATC" in said(m)


def test_fifty_matches_for_each_of_ten():
    x = np.random.default_rng(0).normal(size=(1010, 3))
    m = nsm.match(x, np.arange(1010) < 10, score="logistic", k=50)
    assert m.pairs.groupby("unit")["match"].nunique().tolist() == [50] * 10


def test_two_treated_units_give_a_result_and_one_a_reason(run, cohort):
    treated = cohort.index[cohort["treated"] == 1]
    m = run(cohort.drop(treated[2:]))
    assert np.isfinite([m.effect().ci_low, m.effect().ci_high]).all()
    assert "effective sample is small" in said(m)
    with pytest.raises(NsmError, match="at least two matched units"):
        run(cohort.drop(treated[1:])).effect()


@pytest.mark.parametrize(
    "index",
    [
        np.random.default_rng(0).permutation(400),
        np.arange(400) * 7 + 3,
        [f"r{i}" for i in range(400, 0, -1)],
        np.arange(400) // 2,
        pd.MultiIndex.from_arrays([np.arange(400) % 3, np.arange(400)]),
    ],
)
def test_any_index_gives_the_same_answer(index, run, cohort):
    clean, table = run(id=None), cohort.set_axis(index)
    m = run(table, id=None)
    assert m.effect().estimate == clean.effect().estimate
    assert m.weights.index.equals(table.index)
    assert list(m.pairs["match"]) == list(table.index[clean.pairs["match"]])
    assert list(m.matched_data()["id"]) == list(clean.matched_data()["id"])
    if not table.index.is_unique:
        assert list(m.pairs["match_row"]) == list(clean.pairs["match"])


def test_repeated_ids_are_named(run, cohort):
    cohort.loc[[5, 9], "id"] = ["p001", "p002"]
    with pytest.raises(NsmError, match="repeats 'p001', 'p002'"):
        run(cohort)


def test_missing_values_in_unused_and_used_columns(run, cohort):
    assert pair_set(run(cohort.assign(score=np.nan))) == pair_set(run())
    cohort.loc[:29, "bmi"] = np.nan
    m = run(cohort)
    assert "'bmi' has 30 missing values" in said(m)
    share = cohort["bmi"].isna()[cohort["treated"] == 1].mean()
    assert m.balance().loc["bmi (missing)", "mean_treated_before"] == pytest.approx(share)


@pytest.mark.parametrize("column", ["treated", "y"])
def test_missing_treatment_or_outcome(column, run, cohort):
    gappy = cohort.assign(**{column: cohort[column].mask(cohort.index < 3)})
    with pytest.raises(NsmError, match=f"'{column}' has 3 missing values.*--drop-missing"):
        run(gappy)
    m = run(gappy, drop_missing=True)
    assert len(m.weights) == 400
    assert m.effect().estimate == run(cohort[3:]).effect().estimate
    assert "3 rows with a missing" in said(m)


@pytest.mark.parametrize(
    "labels",
    [
        (0.0, 1.0),
        (False, True),
        ("No", "YES"),
        ("Control", " treated"),
        ("0", "1.0"),
        ("FALSE", "true"),
    ],
)
def test_spellings_of_treatment(labels, run, cohort):
    relabelled = cohort.assign(treated=[labels[t] for t in cohort["treated"]])
    assert pair_set(run(relabelled)) == pair_set(run())


@pytest.mark.parametrize("labels", [(1, 2), ("placebo", "drug")])
def test_other_labels_need_the_treated_level(labels, run, cohort):
    relabelled = cohort.assign(treated=[labels[t] for t in cohort["treated"]])
    with pytest.raises(NsmError, match="--treated-level"):
        run(relabelled)
    assert pair_set(run(relabelled, treated_level=str(labels[1]))) == pair_set(run())


@pytest.mark.parametrize("score", ["logistic", "pca", "pca_logistic", "euclidean", "mahalanobis"])
def test_constant_duplicated_and_too_many_columns(score, run, cohort):
    if score == "mahalanobis":
        padded = cohort.assign(one=1.0, again=cohort["age"])
        wider = run(padded, score=score, exclude=["site", "score"])
        assert pair_set(wider) == pair_set(run(score=score))
    x = np.random.default_rng(0).normal(size=(40, 60))
    x[:, 1], x[:, 2] = 1, x[:, 3]
    effect = nsm.match(x, np.arange(40) < 15, x[:, 0] + x[:, 4], score=score).effect()
    assert effect.ci_low < effect.estimate < effect.ci_high


def test_a_separating_covariate_is_named(cohort):
    table = cohort.assign(dose=cohort["treated"] * 5.0)
    with pytest.warns(nsm.NsmWarning, match="no overlap: 'dose'"):
        nsm.match(table, "treated", covariates=["age", "dose"], score="logistic")


def test_ids_and_free_text_are_not_expanded(run, cohort):
    table = cohort.assign(remark=[f"seen on ward {i} today" for i in range(400)], number=range(400))
    m = run(table, id=None, exclude="score")
    assert m.settings["covariates"] == ["age", "bmi", "sbp", "smoker", "site"]
    for name in ("id", "remark", "number"):
        assert f"Column '{name}' looks like an id" in said(m)
    with pytest.raises(NsmError, match="'remark' has 400 different texts"):
        run(table, covariates=["age", "remark"])


def test_an_outcome_that_was_matched_on_is_refused(run, cohort):
    with pytest.raises(NsmError, match="'y' was used as a covariate"):
        run(outcome=None, exclude="score").effect("y")
    with pytest.raises(NsmError, match="'y' is the outcome"):
        run(covariates=["age", "y"])
    with pytest.raises(NsmError, match="equals the covariate 'copy'"):
        run(cohort.assign(copy=cohort["y"]), covariates=["age", "copy"])


@pytest.mark.parametrize("disguise", [np.log, np.negative, lambda y: y > 15])
def test_a_transformed_outcome_cannot_slip_into_the_covariates(disguise, run, cohort):
    with pytest.raises(NsmError, match="covariate 'y', or is computed from it"):
        run(outcome=disguise(cohort["y"]), exclude="score")


def test_a_category_with_many_levels_is_kept_and_a_gapped_id_is_not(run, cohort):
    table = cohort.assign(hospital=[f"h{i % 70}" for i in range(400)], SEQN=np.arange(400) * 13)
    table["amount_paid"] = np.random.default_rng(0).choice(10**6, 400, replace=False)
    covariates = run(table, exclude="score").settings["covariates"]
    assert covariates[-2:] == ["hospital", "amount_paid"]


def test_overlap_is_judged_on_the_users_score_and_on_the_units_kept(run, cohort):
    table = cohort.assign(score=cohort["score"] + 1.5 * cohort["treated"])
    options = {"score_columns": "score", "covariates": ["sbp"]}
    assert "Overlap is poor" in said(run(table, **options, caliper=5))
    assert "Overlap is poor" not in said(run(table, **options, trim=True))


def test_rows_keep_their_numbers_after_others_are_dropped(run, cohort):
    cohort.loc[:9, "y"], cohort.loc[100, "age"] = np.nan, np.inf
    with pytest.raises(NsmError, match=r"\(row 101\)"):
        run(cohort, drop_missing=True)


def test_the_users_frame_is_neither_changed_nor_watched(run, cohort):
    cohort.loc[3, "bmi"] = np.nan
    before = cohort.copy(deep=True)
    m = run(cohort, treatment=cohort["treated"].to_numpy(), exact="site")
    matched = m.matched_data()
    matched.iloc[:, 1] = 0.0
    pd.testing.assert_frame_equal(cohort, before)
    cohort.loc[:, "y"] = 0.0
    assert m.effect(adjust="none").estimate > 1


def test_arrays_and_sparse_matrices_match_like_the_frame(run, cohort):
    x = cohort[["age", "bmi", "sbp", "smoker"]].to_numpy()
    vectors = {"treatment": cohort["treated"].to_numpy(), "outcome": cohort["y"].to_numpy()}
    expected = run(id=None, exact="smoker")
    for data in (x, sparse.csr_matrix(x), sparse.coo_array(x)):
        m = nsm.match(data, **vectors, score="logistic", exact=[3])
        assert pair_set(m) == pair_set(expected)
        assert m.effect().estimate == pytest.approx(expected.effect().estimate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": "treatd"}, "Did you mean 'treated'"),
        ({"exact": "sight"}, "Did you mean 'site'"),
        ({"treatment": "site"}, "has 3 values.*Matching needs two"),
        ({"treatment": [0, 1]}, "one value for each of the 400 rows"),
        ({"treatment": pd.Series([0, 1] * 200, index=range(1, 401))}, "index differs"),
        ({"outcome": "site"}, "Outcome column 'site' holds words"),
        ({"score": "logit"}, "Did you mean 'logistic'"),
        ({"score": "pca", "score_columns": "score"}, "Give only one"),
        ({"score": "double", "outcome": None}, "--outcome"),
        ({"score_columns": "site"}, "must hold numbers"),
        ({"estimand": "ate", "replace": False}, "estimand='ate'.*replace=False"),
        ({"caliper": -1}, "caliper must be"),
        ({"caliper": {"age": 0}}, "No unit has an admissible match.*widen the caliper"),
        ({"exact": "y"}, "'y' is the outcome"),
        ({"covariates": ["age"], "exclude": ["bmi"]}, "not both"),
        ({"k": 0}, "'k' must be"),
    ],
)
def test_bad_options_are_refused_by_name(options, message, run):
    with pytest.raises(NsmError, match=message):
        run(**options)


@pytest.mark.parametrize("seed", range(24))
def test_any_match_keeps_its_constraints_and_its_exports_give_its_estimate(seed):
    rng = np.random.default_rng(seed)
    n, replace, k = int(rng.integers(60, 200)), bool(seed % 2), int(rng.integers(1, 4))
    table = pd.DataFrame(
        {"a": rng.normal(size=n).round(1), "b": rng.normal(size=n), "g": rng.choice(list("uvw"), n)}
    )
    table["t"] = rng.random(n) < 1 / (1 + np.exp(0.5 - table["a"]))
    table["y"] = table["a"] + table["t"] + rng.normal(size=n)
    estimand = str(rng.choice(["att", "atc", "ate"][: 2 + replace]))
    m = nsm.match(
        table,
        "t",
        "y",
        score=str(rng.choice(["logistic", "mahalanobis", "pca"])),
        estimand=estimand,
        method="optimal" if seed % 4 == 0 else "nearest",
        k=k,
        replace=replace,
        caliper=[0.8, {"b": 1.0}],
        exact="g",
        trim=seed % 3 == 0,
    )
    pairs = m.pairs
    unit, match = (table.loc[pairs[side]].reset_index() for side in ("unit", "match"))
    logit = np.log(m.propensity / (1 - m.propensity)).to_numpy()
    assert (unit["t"] != match["t"]).all()
    assert (unit["g"] == match["g"]).all()
    assert ((unit["b"] - match["b"]).abs() <= 1).all()
    assert (
        np.abs(logit[pairs["unit"]] - logit[pairs["match"]]).max() <= 0.8 * logit.std(ddof=1) + 1e-9
    )
    assert pairs.groupby("unit").size().max() <= k
    assert replace or pairs["match"].is_unique

    estimate, signs = m.effect(adjust="none").estimate, np.where(unit["t"], 1, -1)
    assert np.average(signs * (unit["y"] - match["y"]), weights=pairs["weight"]) == pytest.approx(
        estimate
    )
    data = m.matched_data()
    means = data.groupby("t")[["y", "a", "weights"]].apply(
        lambda rows: rows[["y", "a"]].mul(rows["weights"], axis=0).sum() / rows["weights"].sum()
    )
    gap, variances = means.loc[True] - means.loc[False], table.groupby("t")["a"].var()
    variance = {"att": variances[True], "atc": variances[False], "ate": variances.mean()}[estimand]
    assert gap["y"] == pytest.approx(estimate)
    assert m.balance().loc["a", "raw_difference_after"] == pytest.approx(gap["a"])
    assert m.balance().loc["a", "smd_after"] == pytest.approx(gap["a"] / np.sqrt(variance))


def test_each_pair_keeps_its_distance_after_an_effect_is_computed(run, cohort):
    m = run(score_columns="score", k=3)
    m.effect(adjust="none")
    pairs, score = m.pairs, cohort.set_index("id")["score"]
    gaps = score[pairs["unit"]].to_numpy() - score[pairs["match"]].to_numpy()
    np.testing.assert_allclose(pairs["distance"], np.abs(gaps))
