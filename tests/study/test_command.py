import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import wandb
from matplotlib.figure import Figure

import nsm
from nsm.cli.main import main
from nsm.data.simulate import demo_table
from nsm.study.effect import Request

ROLES = ["--treatment", "treated", "--outcome", "y", "--id", "id"]


@pytest.fixture
def command(oracles, tmp_path):
    def run(*options, file=oracles / "cohort.csv"):
        return main(["match", str(file), *ROLES, "--out", str(tmp_path / "out"), *options])

    return run


def test_the_files_agree_with_matchit_and_with_each_other(command, oracles, tmp_path, capsys):
    options = "--score-columns score --no-replace --k 2 --caliper 0.2 --subgroups site --save"
    assert command(*options.split()) == 0
    out = tmp_path / "out"
    summary = json.loads((out / "summary.json").read_text())
    expected = pd.read_csv(oracles / "matchit_effects.csv", index_col="case")["difference"]
    assert summary["unadjusted"] == pytest.approx(expected["score_no_replace_k2_caliper"])
    assert summary["ci_low"] < summary["estimate"] < summary["ci_high"]
    assert summary["n_matched_treated"] == pd.read_csv(out / "pairs.csv")["unit"].nunique()
    matched = pd.read_csv(out / "matched.csv")
    means = {
        t: np.average(rows["y"], weights=rows["weights"]) for t, rows in matched.groupby("treated")
    }
    assert means[1] - means[0] == pytest.approx(summary["unadjusted"])
    assert "site=north" in set(pd.read_csv(out / "balance.csv")["covariate"])
    assert pd.read_csv(out / "subgroups.csv")["n_units"].sum() == summary["n_matched_treated"]
    assert nsm.load(out / "match.nsm").effect().estimate == summary["estimate"]
    assert f"an estimated {summary['estimate']:.2f} on" in (out / "report.html").read_text()
    assert "The estimand has changed" in " ".join(capsys.readouterr().out.split())


def test_results_are_replaced_only_on_request_and_never_the_input(command, tmp_path, capsys):
    assert command("--score", "logistic", "--save") == 0
    assert command("--score", "pca") == 1
    assert "--overwrite" in capsys.readouterr().err
    assert command("--score", "pca", "--overwrite", file=tmp_path / "out" / "matched.csv") == 1
    assert "would replace the input" in capsys.readouterr().err
    assert command("--score", "pca", "--overwrite") == 0
    written = {path.name for path in (tmp_path / "out").iterdir()}
    tables = {"pairs.csv", "matched.csv", "balance.csv", "table_one.xlsx", "table_one.tex"}
    assert written == {"summary.json", "report.html", *tables}


def test_a_clash_of_column_names_is_reported(command, cohort, tmp_path, capsys):
    cohort.rename(columns={"bmi": "weights"}).to_csv(tmp_path / "in.csv", index=False)
    assert command("--score", "logistic", "--adjust", "none", file=tmp_path / "in.csv") == 0
    assert "nsm_weights" in capsys.readouterr().out
    assert "nsm_weights" in (tmp_path / "out" / "summary.json").read_text()


def test_awkward_labels_stay_text(command, cohort, tmp_path):
    names = {"age": '<script>alert(1)</script>, "age"', "bmi": "=1+1", "sbp": r"$\bad{$"}
    cohort["id"] = [f"{number:05d}" for number in range(400)]
    cohort["site"] = cohort["site"].replace({"north": "=cmd|x, 'n'"})
    cohort.rename(columns=names).to_csv(tmp_path / "odd.csv", index=False)
    options = ["--score", "logistic", "--exact", "site", "--subgroups", "site", "--caliper"]
    assert command(*options, "=1+1=4", file=tmp_path / "odd.csv") == 0
    assert "<script>alert" not in (tmp_path / "out" / "report.html").read_text()
    assert pd.read_csv(tmp_path / "out" / "pairs.csv", dtype=str)["unit"][0] == "00001"
    for name in ("matched.csv", "balance.csv", "subgroups.csv"):
        cells = pd.read_csv(tmp_path / "out" / name, dtype=str, header=None).stack().dropna()
        assert not cells.str.startswith("=").any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--exact sight", "Did you mean 'site'"),
        ("--subgroups sight", "Did you mean 'site'"),
        ("--caliper wide", "COLUMN=WIDTH"),
        ("--method optimal", "replace=False"),
        ("--level 95", "such as 0.95"),
    ],
)
def test_bad_input_gives_one_message_and_no_files(options, message, command, tmp_path, capsys):
    assert command(*options.split()) != 0
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_torch_is_imported_only_for_a_network(oracles, tmp_path):
    study = ["match", str(oracles / "cohort.csv"), *ROLES, "--score", "pca", "--out", str(tmp_path)]
    script = f"""
import sys, nsm
from nsm.cli.main import main
assert main(["--help"]) == 0 and main(["match"]) == 2
assert "pandas" not in sys.modules
assert main({study!r}) == 0
assert not {{"torch", "pytorch_lightning", "wandb"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_wandb_gets_aggregates_only(command, tmp_path):
    assert command("--score", "logistic", "--wandb") == 0
    wandb.teardown()  # waits until the run's files are written
    files = [path for path in (tmp_path / "out" / "wandb").rglob("*") if path.is_file()]
    logged = b"".join(path.read_bytes() for path in files)
    assert b"n_matched_treated" in logged
    assert b"p002" not in logged


def test_demo_recovers_the_truth(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["estimate"] == pytest.approx(summary["true_effect"], abs=3 * summary["se"])
    assert f"{summary['true_effect']:.2f}" in capsys.readouterr().out
    assert "expanded features" in (tmp_path / "report.html").read_text()


def test_a_match_shows_itself_without_showing_the_effect(run):
    m = run()
    estimate = f"estimated {m.effect().estimate:.2f}"
    assert "118 matched treated units" in repr(m)
    assert "<table" in m._repr_html_()
    assert estimate in " ".join(m.describe().split())
    assert estimate not in repr(m) + m._repr_html_()
    for kind in ("love", "overlap", "score", "loadings"):
        assert isinstance(m.plot(kind), Figure)


def test_the_demos_report_says_one_thing_about_its_score(tmp_path):
    table, _ = demo_table(1500)
    m = nsm.match(table, "treated", "followup_sbp", id="patient", score="neural_ps")
    page = m.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "first layer" not in page
    assert set(re.findall(r"(\d+) covariates", page)) == {str(len(m.balance()))}
    assert re.search(r"by an estimated -\d\.\d\d on average", page)
    assert re.search(r"<details[^>]*>\s*<summary>.{0,40}distances and bounds", page, re.DOTALL)
    assert m._presentation.full_content(Request(), []).score is None  # the overlap plot shows it
