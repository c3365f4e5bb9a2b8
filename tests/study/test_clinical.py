"""Survival, clusters, surveys, imputations, negative controls and Table 1, from end to end."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from fit_helpers import run as run_command
from fit_helpers import scores
from scipy.special import expit

import nsm
from nsm.cli.main import main
from nsm.datamodules import TableDataModule
from nsm.inference import crossfit
from nsm.study import trials

PLAIN = {"covariates": ["age", "bmi", "site"], "score": "logistic", "id": "id"}


@pytest.fixture
def table(oracles):
    table = pd.read_csv(oracles / "cohort.csv").merge(pd.read_csv(oracles / "follow_up.csv"))
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(table)), "D")
    return table.assign(entry=entry, exit=entry + pd.to_timedelta(table["days"], "D"))


def command(table, folder, *options):
    table.to_csv(folder / "in.csv", index=False)
    shared = [
        "--treatment",
        "treated",
        "--score",
        "logistic",
        "--out",
        str(folder / "out"),
        "--save",
    ]
    assert main(["match", str(folder / "in.csv"), *shared, *options]) == 0
    summary = json.loads((folder / "out/summary.json").read_text(encoding="utf-8"))
    return (
        summary,
        (folder / "out/report.html").read_text(encoding="utf-8"),
        nsm.load(folder / "out/match.nsm"),
    )


def test_survival_from_two_dates_through_the_command(table, tmp_path):
    columns = ["id", "treated", "age", "bmi", "site", "entry", "exit", "cause", "hospital", "w"]
    roles = (
        "--id id --outcome cause --event-level 1 --time entry exit --horizon 20 --cluster "
        "hospital --sample-weight w"
    )
    summary, page, loaded = command(table[columns], tmp_path, *roles.split())
    options = {"time": "days", "event_level": 1, "cluster": "hospital", "sample_weight": "w"}
    found = nsm.match(table, "treated", "cause", **PLAIN, **options).survival(20)
    assert summary["covariates"] == ["age", "bmi", "site"]
    for name in ("hazard_ratio", "risk_difference_ci_low", "rmst_difference"):
        assert (
            summary[name]
            == pytest.approx(getattr(found, name))
            == getattr(loaded.survival(20), name)
        )
    assert all(
        part in page
        for part in ("Aalen-Johansen", "Cause-specific hazard ratio", "design-based", "Table 1")
    )
    assert len(pd.read_csv(tmp_path / "out/curves.csv")) == len(found.curves)
    assert loaded.plot("survival").axes and loaded.plot("flow").axes
    with pytest.raises(nsm.NsmError, match="followed for different times"):
        loaded.effect()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda t: t.assign(days=t["days"].mask(t.index == 4, -1)),
            {},
            r"'days'.*1 negative value \(row 5\)",
        ),
        (lambda t: t.assign(days=t["days"].mask(t.index == 4)), {}, r"'days'.*1 missing.*row 5"),
        (lambda t: t, {"time": ["exit", "entry"]}, "'entry'.*before 'exit'"),
        (lambda t: t, {"time": "exit"}, "Name the start too"),
        (lambda t: t, {"time": ["days", "exit"]}, "dates and the other numbers"),
        (lambda t: t.assign(died=t["died"] * t["treated"]), {}, "control group has no event"),
        (lambda t: t.assign(days=t["days"] / 10), {}, "horizon 20 is past"),
        (lambda t: t.assign(died=t["cause"]), {}, "event_level"),
        (
            lambda t: t.assign(died=t["cause"] + 1),
            {"event_level": 2},
            "none plainly means censored",
        ),
        (lambda t: t, {"covariates": ["age", "days"]}, "'days' is the time"),
        (
            lambda t: t.assign(w=t["w"].mask(t.index == 2, 0)),
            {"sample_weight": "w"},
            r"'w'.*zero or negative.*row 3",
        ),
        (lambda t: t.assign(hospital=1), {"cluster": "hospital"}, "only one cluster"),
        (
            lambda t: t.assign(hospital=t["hospital"].mask(t.index == 0)),
            {"cluster": "hospital"},
            "1 missing value",
        ),
        (lambda t: t, {"time": None}, "'died' has no follow-up"),
        (lambda t: t.assign(died=t["y"]), {"time": None, "exposure": "days"}, "must be a count"),
    ],
)
def test_bad_input_is_named(change, options, message, table):
    with pytest.raises(nsm.NsmError, match=message):
        nsm.match(change(table), "treated", "died", **PLAIN | {"time": "days"} | options).survival(
            20
        )


def test_crossing_hazards_are_warned_of_and_proportional_ones_are_not():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=1500), "t": rng.random(1500) < 0.4, "died": 1})
    for shape, is_warned in ((1, False), (2, True)):
        table["days"] = rng.weibull(np.where(table["t"], shape, 1))
        found = nsm.match(table, "t", "died", time="days", score="logistic").survival()
        assert any("not proportional" in text for text in found.warnings) == is_warned


def test_another_follow_up_among_the_covariates_is_named(data_dir):
    table = nsm.read_table(data_dir / "studies/rotterdam.csv")
    m = nsm.match(table, "hormon", "death", time="dtime", id="pid", score="logistic")
    assert any("'rtime' equals the follow-up" in text for text in m.survival(1826).warnings)


def test_several_outcomes_and_negative_controls(table, tmp_path):
    table = table.assign(
        noise=np.random.default_rng(0).normal(size=len(table)), hidden=table["y"] * 2
    )
    roles = (
        "--id id --covariates age bmi site --outcome y died --negative-controls noise hidden "
        "--adjust linear"
    )
    summary, page, loaded = command(table, tmp_path, *roles.split())
    effects = loaded.effects(adjust="linear")
    assert effects.loc["died", "odds_ratio"] == loaded.effect("died", "linear").odds_ratio
    assert [row["estimate"] for row in summary["effects"]] == effects["estimate"].tolist()
    assert loaded.negative_controls()["passed"].to_dict() == {"noise": True, "hidden": False}
    assert "A negative control fails" in summary["warnings"][-1] and "All outcomes" in page
    assert len(loaded.plot("forest").axes) == 2
    with pytest.raises(nsm.NsmError, match="'age' was used as a covariate"):
        loaded.negative_controls(["age"])


def test_lalondes_earlier_earnings_fail_as_a_negative_control(data_dir):
    table = nsm.read_table(data_dir / "studies/lalonde_psid.csv")
    m = nsm.match(
        table,
        "treat",
        "re78",
        exclude=["u75"],
        negative_controls=["re75"],
        method="overlap",
        score="logistic",
    )
    assert not m.negative_controls()["passed"].item()


def test_table_one_equals_a_hand_calculation_and_keeps_text_as_text(table, tmp_path):
    table = table.assign(bmi=table["bmi"].mask(table.index % 10 == 0)).rename(
        columns={"site": "=site_1"}
    )
    m = nsm.match(
        table, "treated", covariates=["age", "bmi", "=site_1", "smoker"], score="logistic", k=2
    )
    found, controls = m.table_one(tmp_path / "one.xlsx"), table[table["treated"] == 0]
    w, seen = m.weights[controls.index], controls["bmi"].dropna()
    assert found.loc[("bmi", ""), "Controls, before"] == f"{seen.mean():.2f} ({seen.std():.2f})"
    north = np.average(controls["=site_1"] == "north", weights=w)
    assert found.loc[("=site_1", "north"), "Controls, after"].endswith(f"({100 * north:.1f})")
    smokers = table.query("treated == 1")["smoker"]
    assert (
        found.loc[("smoker", "1"), "Treated, before"]
        == f"{smokers.sum()} ({100 * smokers.mean():.1f})"
    )
    assert found.loc[("age", ""), "SMD, after"] == f"{m.balance().loc['age', 'smd_after']:.3f}"
    assert ("bmi", "missing") in found.index
    assert {
        cell.data_type
        for row in openpyxl.load_workbook(tmp_path / "one.xlsx").active
        for cell in row
        if cell.value
    } == {"s"}
    m.table_one(tmp_path / "one.tex")
    assert r"=site\_1: north, n (\%) &" in (tmp_path / "one.tex").read_text()
    with pytest.raises(nsm.NsmError, match="already exists"):
        m.table_one(tmp_path / "one.tex")


@pytest.fixture
def stacked(table):
    rng, gaps = np.random.default_rng(0), table.index % 4 == 0
    parts = [
        table.assign(
            bmi=table["bmi"].mask(gaps, rng.normal(27, 4, len(table)) if n else np.nan), imp=n
        )
        for n in range(4)
    ]
    return pd.concat(parts, ignore_index=True)[
        ["imp", "id", "treated", "age", "bmi", "site", "y", "died", "days"]
    ]


def test_imputations_are_matched_apart_and_pooled(stacked, tmp_path):
    summary, page, loaded = command(
        stacked,
        tmp_path,
        *[
            "--id",
            "id",
            "--outcome",
            "y",
            "--exclude",
            "died",
            "days",
            "--imputation",
            "imp",
            "--adjust",
            "linear",
        ],
    )
    apart = [nsm.match(stacked[stacked["imp"] == n], "treated", "y", **PLAIN) for n in (1, 2, 3)]
    effects = [m.effect(adjust="linear") for m in apart]
    estimates = [effect.estimate for effect in effects]
    se = np.sqrt(np.mean([effect.se**2 for effect in effects]) + 4 / 3 * np.var(estimates, ddof=1))
    assert (summary["estimate"], summary["se"]) == pytest.approx((np.mean(estimates), se))
    assert loaded.effect(adjust="linear") == nsm.pool(effects)
    smds = [m.balance().loc["bmi", "smd_after"] for m in apart]
    assert loaded.balance().loc[
        "bmi", ["smd_after", "max_abs_smd_after"]
    ].tolist() == pytest.approx([np.mean(smds), np.abs(smds).max()])
    assert (
        "Rubin" in page
        and "Imputation 0" in summary["notes"][0]
        and "3 imputations" in repr(loaded)
    )


def test_survival_is_pooled(stacked):
    m = nsm.match_imputed(stacked, "treated", "died", imputation="imp", time="days", **PLAIN)
    found, apart = m.survival(20), [each.survival(20) for each in m.matches.values()]
    assert np.log(found.hazard_ratio) == pytest.approx(
        np.mean([np.log(each.hazard_ratio) for each in apart])
    )
    assert found.curves.query("group == 'control' and time <= 20")["risk"].iloc[
        -1
    ] == pytest.approx(found.risk_control)
    assert m.summary()["horizon"] > 0 and m.plot("survival").axes
    with pytest.raises(nsm.NsmError, match="differ in their horizon"):
        nsm.pool([apart[0], m.matches["2"].survival(10)])


def test_unequal_imputations_are_refused(stacked):
    renamed = stacked.assign(id=stacked["id"].mask(stacked.index == len(stacked) - 1, "other"))
    for bad, message in (
        (stacked[:-1], "unequal.*399"),
        (renamed, "unequal.*'id'"),
        (stacked.query("imp == 1"), "only one"),
    ):
        with pytest.raises(nsm.NsmError, match=message):
            nsm.match_imputed(bad, "treated", "y", imputation="imp", **PLAIN)


def test_no_fold_divides_a_cluster():
    cluster = np.random.default_rng(0).integers(30, size=400)

    def learner(train, stopping, seed):
        return lambda rows: 1.0 * np.isin(rows, train.x)

    fit = crossfit.cross_fit(
        cluster[:, None], np.arange(400.0), np.arange(400) % 3 > 0, learner, seed=0, cluster=cluster
    )
    assert not fit.prediction.any()


def test_the_fit_command_keeps_clusters_whole_and_ends_in_survival(table, tmp_path):
    table[["treated", "age", "bmi", "days", "died", "hospital", "w"]].to_csv(
        tmp_path / "in.csv", index=False
    )
    roles = {
        "treatment": "treated",
        "outcome": "died",
        "time": "days",
        "cluster": "hospital",
        "sample_weight": "w",
    }
    options = [
        f"--data.{name}={value}" for name, value in (roles | {"path": tmp_path / "in.csv"}).items()
    ]
    folder = run_command(
        tmp_path,
        "fit",
        "--config",
        "table",
        *options,
        "--trainer.max_epochs=2",
        "--trainer.logger=false",
        plain=False,
    )
    assert scores(folder).groupby(table["hospital"])["split"].nunique().max() == 1
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    assert summary["covariates"] == ["age", "bmi"] and summary["hazard_ratio"] > 0
    data = TableDataModule(path=tmp_path / "in.csv", **roles)
    loader, drawn = data.train_dataloader(), np.zeros(len(table))
    for epoch in range(50):
        loader.set_epoch(epoch)
        drawn += np.bincount(np.concatenate([batch.rows for batch in loader]), minlength=len(table))
    assert np.corrcoef(drawn[data.split().train], table["w"][data.split().train])[0, 1] > 0.98


def test_repeated_rows_get_the_error_of_one_row_each_and_few_clusters_a_warning(table):
    options = {"covariates": ["age", "bmi"], "score": "logistic", "method": "ipw"}
    once, thrice = (
        nsm.match(pd.concat([table] * n), "treated", "y", cluster="id", **options).effect(
            adjust="none"
        )
        for n in (1, 3)
    )
    assert (thrice.estimate, thrice.se) == pytest.approx((once.estimate, once.se), rel=1e-4)
    few = nsm.match(table, "treated", "y", cluster="site", **options).effect(adjust="none")
    assert any("few clusters" in text for text in few.warnings) and "few clusters" not in str(once)


@pytest.mark.parametrize(
    "options", [{"k": 1}, {"k": 5}, {"method": "full"}, {"method": "entropy"}, {"score": "neural"}]
)
def test_a_survey_gives_the_populations_effect_even_if_sampling_is_informative(options):
    rng = np.random.default_rng(0)
    x, hidden = rng.normal(size=(2, 60_000))
    t = rng.random(60_000) < expit(0.5 * x - 0.5)
    chance = 0.15 * expit(x + np.where(t, 0, hidden) - 0.5) + 0.02
    y = x + hidden + t * (1 + x) + 0.3 * rng.normal(size=60_000)
    sample = pd.DataFrame({"x": x, "t": t, "y": y, "w": 1 / chance})[rng.random(60_000) < chance]
    m = nsm.match(sample, "t", "y", sample_weight="w", **{"score": "logistic"} | options)
    effect = m.effect(adjust="linear")
    assert abs(effect.estimate - 1 - x[t].mean()) < 3 * effect.se < 0.25
    assert m.balance().loc["x", "mean_treated_before"] == pytest.approx(x[t].mean(), abs=0.07)


def test_a_real_lack_of_overlap_is_told_from_overfitting(data_dir):
    table, after = (
        nsm.read_table(data_dir / "studies/rotterdam.csv"),
        ["rtime", "recur", "dtime", "death"],
    )
    m = nsm.match(
        table, "hormon", id="pid", exclude=[*after, "rownames"], replace=False, caliper=0.2
    )
    assert any("real lack of overlap" in warning for warning in m.warnings)


def test_the_score_is_chosen_under_the_design_that_was_asked_for(table, monkeypatch):
    asked, usual = [], trials.match_units
    monkeypatch.setattr(
        trials,
        "match_units",
        lambda *given, **options: asked.append(options) or usual(*given, **options),
    )
    nsm.match(
        table,
        "treated",
        covariates=["age", "bmi"],
        replace=False,
        caliper=0.2,
        exact="site",
        defaults={"steps": 30},
    )
    assert asked and all(
        not o["replace"] and len(o["calipers"]) == 1 and o["strata"].max() for o in asked
    )
