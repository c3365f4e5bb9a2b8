import json

import numpy as np
import pandas as pd
import pytest
from block_helpers import confounded
from fit_helpers import run, scores

import nsm
from nsm import NsmError
from nsm.cli.main import main

OPTIONS = {"id": "patient", "code": "icd", "date": "day", "before": "start", "days": 30}


def histories(n=300, seed=0):
    rng = np.random.default_rng(seed)
    table = confounded(rng.normal(size=n), rng).assign(patient=np.arange(n) + 7)
    table["start"] = pd.Timestamp("2020-06-01 14:00") + pd.to_timedelta(rng.integers(0, 90, n), "D")
    who = rng.integers(5, n, 12 * n)
    hours = pd.to_timedelta(rng.integers(-24 * 40, 24 * 10, len(who)), "h")
    codes = rng.choice(["250.1", "250.10", "401", "V58", "E11"], len(who))
    day = table["start"].to_numpy()[who] + hours
    return table, pd.DataFrame({"patient": who + 7, "icd": codes, "day": day})


TABLE, EVENTS = histories()


def match(table=TABLE, events=EVENTS, **changes):
    return nsm.match(
        table, "t", "y", codes=nsm.Codes(events, **OPTIONS | changes), score="logistic"
    )


def test_only_events_inside_the_window_and_before_the_index_day_count():
    m, start = match(), TABLE.set_index("patient")["start"]
    has = set()
    for patient, code, day in EVENTS.itertuples(index=False):
        if 1 <= (start[patient].date() - day.date()).days <= 30:
            has.add((patient, code))
    treated = TABLE.loc[TABLE["t"], "patient"]
    for code in EVENTS["icd"].unique():
        share = np.mean([(patient, code) in has for patient in treated])
        assert m.balance().loc[f"icd={code}", "mean_treated_before"] == pytest.approx(share)
    assert (m.settings["covariates"], m.settings["id"]) == (["age"], "patient")
    without = 300 - len({patient for patient, _ in has})
    assert f"{without} of 300 units have no 'icd' codes in the window (rows 1, 2, 3" in " ".join(
        m.notes
    )


def test_what_follows_treatment_changes_nothing():
    later = TABLE[TABLE["t"]].assign(icd="DRUG", day=TABLE["start"] - pd.Timedelta(hours=2))
    events = pd.concat([later[list(EVENTS)], EVENTS])
    assert match(events=events).pairs.equals(match().pairs)


def test_other_spellings_give_the_same_match():
    expected = match().weights
    as_days = [
        frame.assign(**{name: (frame[name] - pd.Timestamp("2020-01-01")).dt.days})
        for frame, name in ((TABLE, "start"), (EVENTS, "day"))
    ]
    for table, events in [
        as_days,
        (TABLE, EVENTS.assign(patient=EVENTS["patient"].map("{:05d}".format))[::-1]),
        (TABLE, EVENTS.astype({"day": str, "icd": "category", "patient": float})),
        (TABLE.drop(columns="start"), EVENTS.merge(TABLE[["patient", "start"]])),
    ]:
        assert match(table, events).weights.equals(expected)


def test_a_rare_code_is_adjusted_for_but_never_named(tmp_path):
    rare = TABLE[:10].assign(icd="B20-RARE", day=TABLE["start"] - pd.Timedelta(days=3))
    m = match(events=pd.concat([EVENTS, rare[list(EVENTS)]]))
    assert not m.pairs.equals(match().pairs)
    page = m.report(tmp_path / "report.html", adjust="none").read_text()
    assert "icd=401" in page
    assert "B20" not in page + m.balance().to_csv() + json.dumps(m.summary(adjust="none"))
    assert nsm.load(m.save(tmp_path / "m.nsm")).summary(adjust="linear") == m.summary(
        adjust="linear"
    )


def test_both_commands_take_codes(tmp_path):
    TABLE.to_csv(tmp_path / "a.csv", index=False)
    EVENTS.to_csv(tmp_path / "events.csv", index=False)
    command = ["match", str(tmp_path / "a.csv"), "--treatment", "t", "--outcome", "y", "--save"]
    command += ["--codes", str(tmp_path / "events.csv"), "--adjust", "none"]
    command += [f"--codes-{key}={value}" for key, value in OPTIONS.items()]
    assert main([*command, "--score", "logistic", "--out", str(tmp_path / "plain")]) == 0
    assert nsm.load(tmp_path / "plain" / "match.nsm").pairs.equals(match().pairs)

    options = ["--config", "table", "--data.path", tmp_path / "a.csv", "--data.treatment", "t"]
    options += ["--data.codes", json.dumps(OPTIONS | {"path": str(tmp_path / "events.csv")})]
    options += ["--data.outcome", "y", "--trainer.max_epochs", 1, "--study.enabled", "true"]
    folder = run(tmp_path / "runs", "fit", *options, "--study.effect", "{adjust: none}")
    assert main([*command, "--checkpoint", str(folder), "--out", str(tmp_path / "out")]) == 0
    assert (tmp_path / "out" / "pairs.csv").read_text() == (folder / "study/pairs.csv").read_text()
    propensity = nsm.load(tmp_path / "out" / "match.nsm").propensity
    np.testing.assert_allclose(propensity, scores(folder)["propensity"], atol=1e-6)
    with pytest.raises(NsmError, match="was trained with the codes"):
        nsm.match(TABLE, "t", "y", checkpoint=folder)


def test_the_claims_file(data_dir):
    events = nsm.read_table(
        data_dir / "studies" / "claims_events.csv.gz", text_columns="event_code"
    )
    people = events.groupby("person_id", as_index=False)[["treatment", "index_date"]].first()
    names = {"id": "person_id", "code": "event_code", "date": "event_date", "before": "index_date"}
    m = nsm.match(people, "treatment", codes=nsm.Codes(events, **names, days=180), score="pca")
    days = (events["index_date"] - events["event_date"]).dt.days
    assert f"{days.between(1, 180).sum():,} count" in " ".join(m.notes)


@pytest.mark.parametrize(
    ("table", "events", "changes", "message"),
    [
        (TABLE, EVENTS, {"before": None}, "both 'date' and 'before'"),
        (TABLE, EVENTS, {"days": -3}, "a number above 0"),
        (TABLE, EVENTS, {"code": "icd9"}, "Did you mean 'icd'"),
        (TABLE, EVENTS, {"before": "strat"}, "Did you mean 'start'"),
        (TABLE, EVENTS.assign(patient=-1), {}, "No event's 'patient' is among"),
        (TABLE.drop(columns="patient"), EVENTS, {}, "no column 'patient' to link"),
        (TABLE.assign(start=5), EVENTS, {}, "holds dates and the other numbers"),
        (TABLE.assign(start=20200601), EVENTS, {}, "too large to be days"),
        (TABLE, EVENTS.assign(day="last spring"), {}, "must hold dates"),
        (TABLE, EVENTS.assign(day=EVENTS["day"].shift(2)), {}, "missing for 2 events"),
        (TABLE, EVENTS.assign(day=pd.Timestamp("2030-01-01")), {}, "0 count"),
        (TABLE, "events.csv", {}, "takes a DataFrame"),
    ],
)
def test_bad_codes_are_refused(table, events, changes, message):
    with pytest.raises(NsmError, match=message):
        match(table, events, **changes)
