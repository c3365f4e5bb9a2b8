"""Several arms, and comparing designs."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import nsm
from nsm.cli.main import main
from nsm.scores import network

PLAIN = {"reference": "usual", "covariates": ["x", "z"], "score": "logistic"}


@pytest.fixture(scope="module")
def arms():
    """Against usual, a adds 1 + x and b adds 2 - x."""
    rng, n = np.random.default_rng(0), 3000
    x, z = rng.normal(size=(2, n))
    chances = softmax(np.column_stack([0 * x + 0.5, 0.7 * x, -0.5 * x - 0.5]), axis=1)
    arm = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    y = x + z + np.choose(arm, [0, 1 + x, 2 - x]) + 0.5 * rng.normal(size=n)
    columns = {
        "x": x,
        "z": z,
        "arm": np.array(["usual", "a", "b"])[arm],
        "y": y,
        "high": y > 1,
        "died": 1,
    }
    return pd.DataFrame(
        columns
        | {
            "days": rng.exponential(np.exp(-0.2 * x - 0.5 * (arm == 1))),
            "site": rng.integers(80, size=n),
            "w": np.exp(0.4 * x),
        }
    )


@pytest.mark.parametrize("focal", [None, "usual", "b"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "entropy"},
        {"method": "subclass"},
        {"caliper": 0.005},
        {"sample_weight": "w", "cluster": "site"},
    ],
)
def test_every_contrast_is_about_one_population(focal, options, arms):
    m = nsm.match_arms(arms, "arm", "y", focal=focal, **PLAIN, **options)
    effects, weights = m.effects(adjust="linear"), m.weights
    assert effects.index.tolist() == ["a", "b"] and effects["population"].nunique() == 1
    means = {
        arm: np.average(part[["x", "y"]], 0, weights[part.index])
        for arm, part in arms.groupby("arm")
    }
    assert effects["unadjusted"].tolist() == pytest.approx(
        [means[arm][1] - means["usual"][1] for arm in "ab"]
    )
    x = means[focal or "usual"][0]
    if "caliper" not in options:
        target = (arms["arm"] == focal) | (focal is None)
        x = np.average(arms["x"], weights=target * (arms["w"] if "sample_weight" in options else 1))
    assert ((effects["estimate"] - [1 + x, 2 - x]).abs() < 3 * effects["se"]).all() and effects[
        "se"
    ].max() < 0.15


def test_two_arms_give_what_a_plain_match_gives(arms):
    two = arms[arms["arm"] != "b"]
    plain = nsm.match(
        two,
        "arm",
        "high",
        treated_level="a",
        estimand="atc",
        cluster="site",
        covariates=["x", "z"],
        score="logistic",
    ).effect(adjust="none")
    found = (
        nsm.match_arms(two, "arm", "high", focal="usual", cluster="site", **PLAIN)
        .effects(adjust="none")
        .loc["a"]
    )
    for name in ("estimate", "se", "ci_low", "risk_ratio", "odds_ratio_ci_high"):
        assert found[name] == pytest.approx(getattr(plain, name)), name


def test_the_command_reports_arms_and_saves_them(arms, tmp_path, capsys):
    arms[["x", "z", "arm", "y"]].to_csv(tmp_path / "in.csv", index=False)
    command = [
        "match",
        "--treatment",
        "arm",
        "--score",
        "logistic",
        "--adjust",
        "linear",
        "--out",
        str(tmp_path / "out"),
        "--outcome",
        "y",
        str(tmp_path / "in.csv"),
    ]
    assert main(command) == 1 and "--reference 'usual'" in capsys.readouterr().err
    assert main([*command, "--reference", "usual", "--multiplicity", "bonferroni", "--save"]) == 0
    summary, loaded = (
        json.loads((tmp_path / "out/summary.json").read_text()),
        nsm.load(tmp_path / "out/match.nsm"),
    )
    wide = loaded.effects(adjust="linear", level=0.975)
    assert [row["ci_low"] for row in summary["effects"]] == pytest.approx(wide["ci_low"].tolist())
    assert summary["population"] == "3,000 units of all arms" and loaded.plot("forest").axes
    assert len(pd.read_csv(tmp_path / "out/matched.csv")) == (loaded.weights > 0).sum()


def test_arms_with_a_time_to_an_event(arms, tmp_path):
    m = nsm.match_arms(arms, "arm", "died", time="days", **PLAIN)
    for arm, truth in (("a", 0.49), ("b", 0)):
        found = m.survival(1)[arm]
        assert abs(np.log(found.hazard_ratio) - truth) < 3 * found.log_hazard_ratio_se
    assert "Hazard ratio" in m.report(tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "none"}, "no arm of 'arm'.*'usual'"),
        ({"method": "overlap"}, "several arms"),
        ({"replace": False}, "focal="),
        ({"estimand": "att"}, "focal="),
        ({"method": "ipw", "trim": 0.2}, "different populations"),
        ({"rows": 35}, "Arm 'b' has only . rows.*Merge"),
    ],
)
def test_arms_refuse_by_name(options, message, arms):
    options = PLAIN | options
    with pytest.raises(nsm.NsmError, match=message):
        nsm.match_arms(arms[: options.pop("rows", None)], "arm", "y", **options)


def test_designs_share_one_training_and_never_read_the_outcome(cohort, monkeypatch):
    trained, train = [], network.train_network
    monkeypatch.setattr(network, "train_network", lambda *given: trained.append(1) or train(*given))
    options = {"covariates": ["age", "bmi", "sbp"], "id": "id", "defaults": {"steps": 60}}
    designs = nsm.compare_designs(cohort.assign(y="unreadable"), "treated", "y", **options)
    table = designs.table
    assert len(trained) == 1 and len(table) == 12
    usable = table.query("is_balanced and keeps_estimand")
    assert designs.best == usable["ess"].idxmax() and designs.best in designs.reason
    assert not table.loc["overlap", "keeps_estimand"] and designs.plot().axes
    for name in ("1:1, caliper", "entropy"):
        summary = nsm.match(cohort, "treated", **options, **designs.options[name]).summary()
        assert table.loc[name, "max_abs_smd"] == pytest.approx(summary["max_abs_smd_after"])
        assert table.loc[name, "ess"] == pytest.approx(
            4 / (1 / summary["ess_treated"] + 1 / summary["ess_control"])
        )


def test_the_compare_command_lists_a_design_that_fails(cohort, tmp_path, capsys):
    cohort.to_csv(tmp_path / "in.csv", index=False)
    designs = (
        "{pairs: {replace: false}, hopeless: {method: subclass, subclasses: 100}, even: {method: "
        "entropy}}"
    )
    options = [
        "--treatment",
        "treated",
        "--covariates",
        "age",
        "bmi",
        "--score",
        "logistic",
        "--designs",
        designs,
    ]
    assert (
        main(["compare", str(tmp_path / "in.csv"), *options, "--out", str(tmp_path / "out")]) == 0
    )
    assert "The pick is 'even'" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out/designs.csv")["problem"].notna().tolist() == [
        False,
        True,
        False,
    ]
    found = nsm.compare_designs(
        cohort, "treated", "y", covariates=["age"], score="logistic", designs={"a": {"k": 2}}
    )
    assert found.match().settings["k"] == 2 and found.match().effect(adjust="none").n_units == 118
