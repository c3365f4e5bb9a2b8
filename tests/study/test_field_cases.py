"""Ordinary files that could give a wrong number without a word. The files are in tests/cases."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from scipy.special import expit

import nsm
from nsm.cli.main import main
from nsm.datamodules import ACIC2016DataModule, IHDPDataModule, TableDataModule
from nsm.study.data_checks import design_warnings, outcome_warnings

CASES = Path(__file__).parents[1] / "cases"
pytestmark = pytest.mark.filterwarnings("ignore::nsm.NsmWarning")


def read(name, **options):
    return nsm.read_table(CASES / name, **options)


def match(data, treatment="t", outcome="y", **options):
    data = read(data) if isinstance(data, str) else data
    return nsm.match(data, treatment, outcome, score="logistic", **options)


def summary(*arguments, **options):
    return match(*arguments, **options).summary(adjust="linear")


def said(found, *words):
    return any(all(word in text for word in words) for text in found["warnings"])


def labelled(tmp_path, frame, labels, kind="sav"):
    getattr(pyreadstat, f"write_{kind}")(
        frame, tmp_path / f"a.{kind}", variable_value_labels=labels
    )
    return nsm.read_table(tmp_path / f"a.{kind}")


@pytest.mark.parametrize("level", [None, "Treated", 0])
def test_labels_decide_who_is_treated(level):
    found = summary("reversed_treatment.dta", treated_level=level)
    assert (found["estimate"], found["n_units"]) == (pytest.approx(2.006, abs=5e-4), 216)
    assert (found["treated_label"], found["control_label"]) == ("Treated", "Control")


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    "labels",
    [
        ("Drug", "Placebo"),
        ("RHC", "No RHC"),
        ("Exposed", "Unexposed"),
        ("Ja", "Nein"),
        ("0. Treatment", "1. Usual care"),
    ],
)
def test_other_labels_decide_too(labels, first, tmp_path):
    frame = read("clean.csv").eval(f"t = {first} + 1 - t")
    found = summary(labelled(tmp_path, frame, {"t": dict(enumerate(labels, first))}))
    assert (found["estimate"], found["treated_label"]) == (
        pytest.approx(2.006, abs=5e-4),
        labels[0],
    )


def test_labels_that_do_not_say_are_named_everywhere(tmp_path):
    frame = labelled(
        tmp_path,
        read("clean_event.csv"),
        {"t": {0: "A", 1: "B"}, "y": {0: "Alive", 1: "Dead"}},
        "dta",
    )
    assert frame["t"].sum() == 216
    m = nsm.load(match(frame).save(tmp_path / "m.nsm"))
    found = m.summary(adjust="linear")
    assert (found["treated_label"], found["event"], found["covariates"]) == (
        "B",
        "Dead",
        ["age", "bmi"],
    )
    for text in (m.describe(), m.report(tmp_path / "r.html").read_text(encoding="utf-8")):
        assert all(
            part in " ".join(text.split())
            for part in ("= B. Controls: A.", "= Dead.", "Covariates:")
        )
    assert summary(frame, treated_level="a", event_level="Alive")["n_units"] == 584


def test_the_event_comes_from_labels_or_from_event_level():
    clean = summary("clean_event.csv")
    assert (clean["estimate"], clean["risk_ratio"]) == pytest.approx((0.211, 1.48), abs=2e-3)
    words = read("clean_event.csv").assign(y=lambda frame: np.where(frame["y"], "died", "alive"))
    for found in (
        summary("reversed_event.sav"),
        summary("event_1_2.csv", event_level=1),
        summary(words, event_level="Died"),
    ):
        assert (found["estimate"], found["risk_ratio"]) == (clean["estimate"], clean["risk_ratio"])
        assert not found["warnings"]
    assert said(summary("event_1_2.csv"), "event_level")
    with pytest.raises(nsm.NsmError, match="event_level"):
        match(words)
    with pytest.raises(nsm.NsmError, match="event level '3' must be one of two"):
        match("event_1_2.csv", event_level=3)


def test_the_fit_command_reads_labels_and_codes_alike():
    clean, roles = read("clean_event.csv"), {"treatment": "T", "outcome": "y"}
    for name, options in (("reversed_event.sav", {}), ("event_1_2.csv", {"event_level": "1"})):
        assert (
            TableDataModule(path=CASES / name, **roles, **options).raw().outcome.tolist()
            == clean["y"].tolist()
        )
    assert (
        TableDataModule(path=CASES / "reversed_treatment.dta", **roles).raw().treatment.sum() == 216
    )
    data = TableDataModule(path=CASES / "industry_codes.csv", **roles, categorical=["industry"])
    assert "industry=5" in data.prepared().names
    assert nsm.match(**data.study_inputs(), score="logistic").effect(
        adjust="linear"
    ).estimate == pytest.approx(2.02, abs=5e-3)


@pytest.mark.parametrize(
    ("name", "leak"), [("days_survived.csv", "days_survived"), ("change_score.csv", "after")]
)
def test_a_leak_of_the_outcome_is_named(name, leak):
    assert said(summary(name), "computed from", f"'{leak}'")
    assert not said(summary(name), "computed from", "'age'")
    assert not summary(name, exclude=[leak])["warnings"]


@pytest.mark.parametrize(
    "formula", ["100 * (after - before) / before", "after / before", "after - before > 2"]
)
def test_other_formulas_leak_too(formula):
    frame = read("change_score.csv")
    assert said(summary(frame.assign(y=frame.eval(formula) * 1.0)), "computed from", "'after'")


def test_rhc_as_downloaded_names_its_leaks(data_dir):
    frame, leaks = (
        nsm.read_table(data_dir / "studies/rhc.csv"),
        ["t3d30", "dthdte", "lstctdte", "death"],
    )
    roles = {"treatment": "swang1", "outcome": "dth30", "treated_level": "RHC", "id": "ptid"}
    assert said(summary(frame, **roles), *leaks)
    found = summary(frame, **roles, exclude=[*leaks, "sadmdte", "dschdte"])
    assert found["ci_low"] < 0.03 < found["ci_high"] and not said(found, "computed from")


@pytest.mark.parametrize("name", ["patient_id", "numéro"])
@pytest.mark.parametrize("as_text", [False, True])
def test_repeated_rows_of_a_person_are_noticed(name, as_text):
    frame = read("stacked_visits.csv")
    frame = frame.assign(patient_id=frame["patient_id"].map("P{}".format if as_text else int))
    frame = frame.rename(columns={"patient_id": name})[[name, "t", "age", "bmi", "y"]]
    assert said(summary(frame, exclude=[name] * as_text), f"'{name}'", "cluster")
    one_each = summary(frame.drop_duplicates(name), id=name)
    assert not said(one_each, "cluster")


def test_balance_is_of_the_observed_values():
    frame = read("mostly_missing.csv")
    frame["ward"] = pd.Series(np.where(frame["age"] > 60, "old", "young")).mask(frame["lab"].isna())
    m = match(frame)
    table, seen = m.balance(), frame.assign(w=m.weights).dropna()
    assert table.loc["lab", ["mean_treated_before", "smd_before"]].tolist() == pytest.approx(
        [0.402, 0.331], abs=5e-4
    )
    controls = seen.query("t == 0")
    for name, values in (("lab", controls["lab"]), ("ward=young", controls["ward"] == "young")):
        assert table.loc[name, "mean_control_after"] == pytest.approx(
            np.average(values, weights=controls["w"])
        )


def test_numbers_that_are_codes():
    assert said(summary("industry_codes.csv"), "'industry'", "distributions", "categorical")
    found = summary("industry_codes.csv", categorical="industry")
    assert found["estimate"] == pytest.approx(2.02, abs=5e-3) and not found["warnings"]
    with pytest.raises(nsm.NsmError, match="categorical, but it is no covariate"):
        match("industry_codes.csv", categorical="y")


@pytest.mark.parametrize("missing", [[999.9], {"bmi": [999.9]}, {"bmi": 999.9}, ["bmi=999.9"]])
def test_a_missing_code_in_single_precision(missing):
    assert read("missing_999.dta", missing=missing).isna().sum().to_dict() == {
        "t": 0,
        "age": 0,
        "bmi": 34,
        "y": 0,
    }


def test_missing_codes_by_column_leave_the_others_alone():
    assert read("clean.csv", missing={"age": [0, 61]}).isna().any().tolist() == [
        False,
        True,
        False,
        False,
    ]
    with pytest.raises(nsm.NsmError, match=r"no column 'bmj'.*'bmi'"):
        read("clean.csv", missing={"bmj": [1]})


@pytest.mark.parametrize("codes", [[-9], [-1], [999], [0], [-9, -8], [98, 99]])
def test_a_repeated_far_off_outcome_is_named(codes):
    frame = read("outcome_minus_9.csv")
    absent = frame["y"] == -9
    frame.loc[absent, "y"] = np.resize(codes, absent.sum())
    assert said(summary(frame), "'y' has", str(codes[0]), "missing")
    assert summary(frame[~absent])["estimate"] == pytest.approx(1.83, abs=5e-3)


def test_a_far_off_code_in_a_covariate_is_named():
    assert said(summary("missing_999.dta"), "'bmi' has 999.9")


def test_labelled_numbers_serve_as_numbers(tmp_path):
    m = match("labelled_numbers.sav", caliper={"educ": 1})
    codes = pyreadstat.read_sav(CASES / "labelled_numbers.sav")[0]
    assert (
        codes["educ"][m.pairs["unit"]].to_numpy() - codes["educ"][m.pairs["match"]]
    ).abs().max() == 1
    assert m.effect(adjust="none").estimate == m.effect(codes["y"], adjust="none").estimate
    assert any("1=Poor" in note for note in m.notes)
    with pytest.raises(nsm.NsmError, match="Refused"):
        match(labelled(tmp_path, codes, {"y": {1: "a", 2: "b", 3: "c", 4: "d", 5: "Refused"}}))


@pytest.mark.parametrize("name", ["caliper_edge.csv", "caliper_edge.dta"])
def test_a_distance_equal_to_the_caliper_is_allowed_despite_rounding(name):
    assert len(match(name, caliper={"h": 0.1}).pairs) == 50
    with pytest.raises(nsm.NsmError, match="No unit has an admissible match"):
        match(name, caliper={"h": 0.099})


def test_the_command_reads_a_windows_file_and_any_letter_case(tmp_path):
    options = ["--treatment", "T", "--outcome", "Y", "--score", "logistic", "--adjust", "linear"]
    assert (
        main(
            [
                "match",
                str(CASES / "towns_windows.csv"),
                *options,
                "--subgroups",
                "TOWN",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    found = json.loads((tmp_path / "summary.json").read_text(encoding="utf-8"))
    assert found["estimate"] == summary("towns_utf8.csv")["estimate"]
    assert "cp1252" in found["notes"][0]


def test_spellings_of_one_category_are_merged():
    frame = read("towns_utf8.csv")
    mixed = frame.assign(town=frame["town"].mask(frame.index % 5 == 0, frame["town"].str.upper()))
    found = summary(mixed, exact="town")
    assert found["estimate"] == summary(frame, exact="town")["estimate"]
    assert any("BESANÇON" in note for note in found["notes"])
    genes = match(frame.assign(town=np.resize(["AA", "Aa", "aa"], 800))).balance()
    assert {"town=AA", "town=Aa", "town=aa"} < set(genes.index)


def test_arrow_and_polars_give_what_pandas_gives(tmp_path):
    expected = summary("towns_utf8.csv")["estimate"]
    arrow = pd.read_csv(CASES / "towns_utf8.csv", dtype_backend="pyarrow")
    polar = pl.read_csv(CASES / "towns_utf8.csv")
    coded = polar.with_columns(pl.col("town").cast(pl.Categorical)).to_pandas(
        use_pyarrow_extension_array=True
    )
    matches = [match(data) for data in (arrow, coded, polar, polar.lazy())]
    matches += [
        match(polar.drop("t", "y"), polar["t"], polar["y"]),
        match(polar, polar["t"], polar["y"]),
    ]
    for number, m in enumerate(matches):
        assert nsm.load(m.save(tmp_path / str(number))).effect(adjust="linear").estimate == expected


@pytest.mark.parametrize("adjust", ["none", "linear", "auto"])
def test_outcomes_are_needed_only_for_the_matched_rows(adjust, tmp_path):
    frame = read("clean.csv")
    m = match(frame.drop(columns="y"), outcome=None, replace=False)
    gathered = frame["y"].where(m.weights > 0)
    effect = m.effect(gathered, adjust)
    assert effect.unadjusted == pytest.approx(gathered.groupby(frame["t"]).mean().diff()[1])
    assert effect.estimate == pytest.approx(effect.unadjusted, abs=0.5)
    assert m.effect(gathered.dropna(), adjust) == effect
    again = match(frame.assign(y=gathered), replace=False)
    assert (
        again.pairs.equals(m.pairs) and again.summary(adjust=adjust)["estimate"] == effect.estimate
    )
    assert again.unit_effects(adjust=adjust).mean() == pytest.approx(effect.estimate)
    assert again.report(tmp_path / "r.html", adjust=adjust).exists()
    with pytest.raises(nsm.NsmError, match="needs at least 1 of them"):
        m.effect(gathered.mask(gathered.index == gathered.first_valid_index()))


def test_text_in_a_frame_is_read_as_in_a_file():
    frame = read("clean.csv").assign(
        seen=pd.Timestamp("2020-01-13") + pd.to_timedelta(np.arange(800) % 300, "D")
    )
    written = frame.assign(seen=frame["seen"].dt.strftime("%d/%m/%Y"))
    for name in ("bmi", "y"):
        written[name] = frame[name].astype(str).str.replace(".", ",")
    assert summary(written)["estimate"] == summary(frame)["estimate"]
    with pytest.raises(nsm.NsmError, match=r"'seen'.*could be"):
        match(frame.assign(seen=np.resize(["01/02/2020", "03/04/2020"], 800)))


@pytest.mark.parametrize("form", ["({:.2f})", "{:.2f}-", "(${:.2f})"])
def test_an_accountants_negative_outcome_gets_the_right_advice(form):
    frame = read("change_score.csv").drop(columns="after")
    with pytest.raises(nsm.NsmError, match=r"negative numbers.*minus sign"):
        match(frame.assign(y=[form.format(-y) if y < 0 else str(y) for y in frame["y"]]))


def test_progress_false_silences_the_results_methods(monkeypatch, capfd, tmp_path):
    monkeypatch.setattr("nsm.progress._SECONDS_BETWEEN_LOG_LINES", -1)
    match("clean.csv", progress=False).report(tmp_path / "r.html")
    assert capfd.readouterr() == ("", "")
    match("clean.csv").effect()
    assert "Fitting" in capfd.readouterr().err


def new_warnings(x, treated, y):
    m = nsm.match(x, treated, y, score="logistic")
    y = m._estimation.outcomes.values(None)
    return design_warnings(m._design) + outcome_warnings(m._design.cohort, y, "y")


def test_the_checks_are_quiet_on_sound_studies(data_dir):
    sets = [ACIC2016DataModule(setting=setting, data_dir=data_dir) for setting in (4, 20, 40, 60)]
    sets += [IHDPDataModule(draw=draw, data_dir=data_dir) for draw in range(1, 11)]
    for cohort in (data.raw() for data in sets):
        assert not new_warnings(cohort.covariates, cohort.treatment, cohort.outcome)
    assert not new_warnings(nsm.read_table(data_dir / "studies/lalonde_psid.csv"), "treat", "re78")


@pytest.mark.parametrize("seed", range(5))
def test_an_honest_baseline_is_no_leak(seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"baseline": rng.normal(size=1500), "visits": rng.poisson(1, 1500)})
    treated = rng.random(1500) < expit(x["baseline"] / 2)
    number = x["baseline"] + 0.15 * rng.normal(size=1500)  # a correlation of 0.99
    event = rng.random(1500) < expit(4 * x["baseline"] - 2)  # an AUC of 0.96
    earnings = np.exp(x["baseline"] + rng.normal(size=1500)) * (rng.random(1500) < 0.7)
    for y in (number, event, earnings, rng.poisson(0.5, 1500)):
        assert not new_warnings(x, treated, y)
