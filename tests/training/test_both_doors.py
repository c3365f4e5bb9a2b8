"""A run's network, and a user's own, through ``nsm fit`` and ``nsm.match``."""

import copy
import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import toys
from fit_helpers import SmallCNN, fit, run, scores
from scipy import sparse

import nsm
from nsm import NsmError
from nsm.cli.main import main
from nsm.data import ArrayDataModule
from nsm.data.simulate import demo_table
from nsm.datamodules import IHDPDataModule, SimulatedDataModule, TableDataModule
from nsm.nets import MLP, EncoderNet
from nsm.training import PropensityModule

pytestmark = pytest.mark.filterwarnings("ignore::nsm.NsmWarning")
TABLE = demo_table(400)[0]
ROLES = {"treatment": "treated", "outcome": "followup_sbp", "id": "patient"}
STUDY = ["--study.enabled", "true", "--study.effect", "{adjust: linear}", "--trainer.max_epochs", 2]
BRIEF = {"defaults": {"steps": 6}}


def fit_table(folder, table, *options):
    table.to_parquet(folder / "table.parquet")
    roles = [f"--data.{role}={column}" for role, column in ROLES.items()]
    data = ["--config", "table", "--data.path", folder / "table.parquet", *roles]
    return run(folder / "runs", "fit", *data, *STUDY, *options)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return fit_table(tmp_path_factory.mktemp("trained"), TABLE)


def assert_same_study(folder, m):
    written = scores(folder)
    np.testing.assert_allclose(m.propensity, written["propensity"], atol=1e-6)
    np.testing.assert_allclose(m.scores, written.filter(like="score_"), atol=1e-5)
    pd.testing.assert_frame_equal(m.pairs, pd.read_csv(folder / "study" / "pairs.csv"))
    summary, ours = json.loads((folder / "summary.json").read_text()), m.effect(adjust="linear")
    assert (summary["estimate"], summary["se"]) == (ours.estimate, ours.se)
    assert "<h2>Effect</h2>" in (folder / "report.html").read_text()


def wide_table():
    words = np.random.default_rng(0).poisson(0.2, (400, 300))
    return pd.concat([TABLE, pd.DataFrame(words).add_prefix("word")], axis=1)


@pytest.mark.parametrize("stream", ["false", "true"])
@pytest.mark.parametrize("table", [TABLE, wide_table()], ids=["dense", "wide"])
def test_a_table_gives_the_same_study(table, stream, tmp_path, capsys):
    folder = fit_table(tmp_path, table, "--data.stream", stream, "--data.scratch_dir", tmp_path)
    assert "95% confidence interval" in " ".join(capsys.readouterr().out.split())
    assert_same_study(folder, nsm.match(table, **ROLES, checkpoint=folder))


@pytest.mark.parametrize("kind", ["interaction", "sparse"])
def test_a_matrix_gives_the_same_study(kind, tmp_path):
    data = {"kind": kind, "rows": 300, "columns": 40}
    options = [f"--data.{name}={value}" for name, value in data.items()]
    folder = run(tmp_path, "fit", "--config", "demo", *options, *STUDY)
    cohort = SimulatedDataModule(**data).raw()
    study = cohort.covariates, cohort.treatment, cohort.outcome
    assert_same_study(folder, nsm.match(*study, checkpoint=folder / "last.ckpt"))
    with pytest.raises(NsmError, match="takes 40 columns, and this data has 39"):
        nsm.match(study[0][:, 1:], *study[1:], checkpoint=folder)


def test_the_papers_preparation_is_replayed(tmp_path, data_dir):
    folder = run(tmp_path, "fit", "--config", "ihdp", "--data.data_dir", data_dir, *STUDY)
    raw = IHDPDataModule(data_dir=data_dir).raw()
    m = nsm.match(raw.covariates, raw.treatment, raw.outcome, checkpoint=folder)
    assert_same_study(folder, m)


def test_the_commands_agree_on_lalonde(tmp_path, data_dir):
    path = str(data_dir / "studies" / "lalonde_psid.csv")
    roles = ["--data.treatment", "treat", "--data.outcome", "re78", "--study.enabled", "true"]
    folder = run(tmp_path / "runs", "fit", "--config", "table", "--data.path", path, *roles)
    out = tmp_path / "study"
    roles = ["--treatment", "treat", "--outcome", "re78", "--checkpoint", str(folder)]
    assert main(["match", path, *roles, "--out", str(out), "--save"]) == 0
    propensity = nsm.load(out / "match.nsm").propensity
    np.testing.assert_allclose(propensity, scores(folder)["propensity"], atol=1e-6)
    for name, theirs in (("summary.json", folder), ("pairs.csv", folder / "study")):
        assert (out / name).read_text() == (theirs / name).read_text()
    assert main(["match", path, *roles, "--out", str(folder), "--overwrite"]) == 1


def test_no_outcome_gives_a_report_alone_and_the_switch_gives_neither(tmp_path):
    options = ["--data.outcome", "null", "--data.exclude", "[followup_sbp]"]
    folder = fit_table(tmp_path, TABLE, *options)
    assert (folder / "report.html").exists() and not (folder / "summary.json").exists()
    assert "followup_sbp" not in nsm.match(TABLE, "treated", checkpoint=folder).balance().index
    assert not (fit_table(tmp_path, TABLE, "--study.enabled", "false") / "report.html").exists()


def test_a_study_that_cannot_be_made_leaves_the_run_whole(tmp_path):
    with pytest.warns(nsm.NsmWarning, match="no report or estimate.*equals the covariate 'copy'"):
        folder = fit_table(tmp_path, TABLE.assign(copy=TABLE["followup_sbp"]))
    assert (folder / "metrics.json").exists() and not (folder / "summary.json").exists()


def test_new_rows_are_encoded_as_in_training_under_any_option(trained):
    new = TABLE.query("age > 50 and clinic != 'west'").iloc[::-1, ::-1].assign(extra=1.5)
    options = {"k": 2, "replace": False, "caliper": [1, {"age": 9}], "exact": "sex", "trim": True}
    m = nsm.match(new, **ROLES, checkpoint=trained, **options)
    expected = scores(trained).set_index("unit").loc[new["patient"], "propensity"]
    np.testing.assert_allclose(m.propensity, expected, atol=1e-6)
    sex = new.set_index("patient")["sex"]
    assert list(sex[m.pairs["unit"]]) == list(sex[m.pairs["match"]])
    assert m.pairs["match"].is_unique
    assert any("trained without 'extra'" in note for note in m.notes)
    on_logit = nsm.match(new, **ROLES, checkpoint=trained, score="neural_ps")
    np.testing.assert_allclose(1 / (1 + np.exp(-on_logit.scores["score_0"])), expected, atol=1e-6)


def test_an_unseen_category_is_warned_of_and_shown_in_the_balance(trained):
    m = nsm.match(TABLE.replace({"clinic": {"west": "east"}}), **ROLES, checkpoint=trained)
    assert sum("'east', unseen in training" in warning for warning in m.warnings) == 1
    assert "clinic=east" in m.balance().index


def test_a_reversed_treatment_is_warned_of(trained):
    m = nsm.match(TABLE.assign(treated=1 - TABLE["treated"]), **ROLES, checkpoint=trained)
    assert any("gives the controls higher propensities" in warning for warning in m.warnings)
    assert "higher prop" not in " ".join(nsm.match(TABLE, **ROLES, checkpoint=trained).warnings)


def test_what_a_checkpoint_cannot_serve_is_refused(trained, tmp_path):
    torch.save({"weights": torch.zeros(2)}, tmp_path / "other.pt")
    for change, message in [
        ({"df": TABLE.drop(columns=["age", "bmi"])}, "lacks 2 columns .*'age', 'bmi'"),
        ({"outcome": "bmi"}, "'bmi' is the outcome, but .* trained with it"),
        ({"exclude": "bmi"}, "'bmi' is excluded"),
        ({"score": "logistic"}, "'checkpoint' applies only"),
        ({"network": toys.Linear}, "do not fit its network"),
        ({"checkpoint": trained / "pairs.csv"}, "is not a checkpoint"),
        ({"checkpoint": tmp_path / "other.pt"}, "nsm did not write it"),
        ({"checkpoint": trained.parent}, "has no last.ckpt. Give one run's folder"),
        ({"checkpoint": MLP(3)}, "must be the path"),
    ]:
        with pytest.raises(NsmError, match=message):
            nsm.match(**{"df": TABLE, **ROLES, "checkpoint": trained, **change})


def test_a_checkpoint_of_the_release_serves_a_study():
    stored = Path(__file__).parents[1] / "release" / "595f813"
    m = nsm.match(pd.read_csv(stored / "cohort.csv"), **ROLES, checkpoint=stored / "mlp")
    np.testing.assert_allclose(m.propensity, scores(stored / "mlp")["propensity"], atol=1e-6)
    images, treated = np.load(stored / "images.npy"), np.load(stored / "treated.npy")
    m = nsm.match(images, treated, checkpoint=stored / "encoder")
    np.testing.assert_allclose(m.propensity, scores(stored / "encoder")["propensity"], atol=1e-6)


def test_a_checkpoint_from_the_users_own_trainer_serves_a_study(tmp_path):
    data = SimulatedDataModule(rows=200)
    module = PropensityModule(partial(toys.Linear, width=3))
    fit(module, data, max_epochs=1).save_checkpoint(tmp_path / "a.ckpt")
    m = nsm.match(data.raw().covariates, data.raw().treatment, checkpoint=tmp_path / "a.ckpt")
    expected = module.net.score(torch.tensor(data.prepared().covariates)).detach()
    np.testing.assert_allclose(m.scores, expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["table", "wide table", "pixels", "sparse"])
def test_a_network_sees_the_same_inputs_and_rows(kind, tmp_path):
    treated = TABLE["treated"].to_numpy(bool)
    if "table" in kind:
        table = (TABLE if kind == "table" else wide_table()).assign(empty=0)
        table["patient"] = table["patient"].to_numpy()[::-1]
        table.to_parquet(tmp_path / "a.parquet")
        data = TableDataModule(path=tmp_path / "a.parquet", **ROLES)
        study = partial(nsm.match, table, **ROLES)
    else:
        x = np.random.default_rng(0).poisson(0.3, (400, 3, 3)) * 80
        x = x if kind == "pixels" else sparse.csr_array(x.reshape(400, 9))
        data, study = ArrayDataModule(x, treated), partial(nsm.match, x, treated)
    toys.SEEN.clear()
    fit(PropensityModule(toys.Spy), data, max_epochs=1)
    in_fit = dict(toys.SEEN)
    toys.SEEN.clear()
    study(network=toys.Spy, **BRIEF)
    assert [toys.SEEN[row][1] for row in range(400)] == treated.tolist()
    for row, (values, _, layout) in in_fit.items():
        np.testing.assert_allclose(toys.SEEN[row][0], values, atol=1e-6)
        assert toys.SEEN[row][2] == layout


def test_the_users_objects_are_never_trained():
    images = np.random.default_rng(0).normal(size=(400, 1, 4, 4))
    net, cnn = MLP(16), SmallCNN()
    before = copy.deepcopy([net.state_dict(), cnn.state_dict()])
    wrap = partial(EncoderNet, encoder=cnn, input_shape=[1, 4, 4])
    for network in (net, wrap, lambda columns: wrap(columns)):
        nsm.match(images, TABLE["treated"].to_numpy(), network=network, **BRIEF)
    torch.testing.assert_close([net.state_dict(), cnn.state_dict()], before, rtol=0, atol=0)
    assert net.training and cnn.training
    with pytest.raises(NsmError, match="EncoderNet turns any torch module into one"):
        nsm.match(images, TABLE["treated"].to_numpy(), network=cnn)


def test_the_command_trains_a_class_given_by_its_path(tmp_path, capsys):
    TABLE.to_csv(tmp_path / "a.csv", index=False)
    command = ["match", str(tmp_path / "a.csv"), "--treatment", "treated", "--id", "patient"]
    command += ["--exclude", "followup_sbp", "--out", str(tmp_path / "out"), "--save"]
    command += ["--defaults", "{steps: 6}", "--network"]
    assert main([*command, "toys.Absent"]) == 1
    assert main([*command, "toys.Linear", "--network-options", "{widht: 3}"]) == 1
    assert capsys.readouterr().err.count("Error: ") == 2
    assert main([*command, "toys.Linear", "--network-options", "{width: 3}"]) == 0
    expected = nsm.match(TABLE, **ROLES, network=partial(toys.Linear, width=3), **BRIEF)
    pd.testing.assert_frame_equal(nsm.load(tmp_path / "out" / "match.nsm").scores, expected.scores)
