"""The default score, on data whose truth is known."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import nsm
from nsm.cli.main import main
from nsm.data import Cohort
from nsm.data.simulate import interaction_cohort, sparse_cohort
from nsm.defaults import Defaults, Shape
from nsm.nets import MLP, AdaptiveNet
from nsm.scores import ScoreContext
from nsm.scores.network import train_network


@pytest.fixture
def brief_training(monkeypatch):
    choose = Defaults.choose
    monkeypatch.setattr(
        Defaults, "choose", lambda *a: replace(choose(*a), batch_size=128, steps=40)
    )


def test_it_removes_a_confounding_interaction_that_logistic_regression_misses():
    cohort = interaction_cohort(12_000, columns=12, seed=7)
    study = cohort.covariates, cohort.treatment, cohort.outcome
    m = nsm.match(*study)
    assert np.abs(m.propensity - cohort.propensity).mean() < 0.03
    assert m.effect().unadjusted == pytest.approx(2, abs=0.12)
    assert m.effect().estimate == pytest.approx(2, abs=0.07)
    assert nsm.match(*study, score="logistic").effect(adjust="none").estimate > 2.25


def test_it_fits_less_noise_than_logistic_regression():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(200, 30)), rng.random(200) < 0.4
    assert nsm.match(*noise).propensity.std() < nsm.match(*noise, score="logistic").propensity.std()


def test_wide_sparse_data_is_never_made_dense(monkeypatch, tmp_path):
    cohort = sparse_cohort(1500, columns=1500, per_row=20, seed=0)
    to_array = sparse.csr_array.toarray

    def guarded(matrix, *args, **kwargs):
        assert matrix.shape[1] < 1500 or matrix.shape[0] < 100
        return to_array(matrix, *args, **kwargs)

    monkeypatch.setattr(sparse.csr_array, "toarray", guarded)
    m = nsm.match(cohort.covariates, cohort.treatment, cohort.outcome)
    effect = m.effect()
    assert effect.estimate == pytest.approx(cohort.true_att(), abs=3 * effect.se)
    assert m.summary()["imbalance_after"] < m.summary()["imbalance_before"]
    assert m.report(tmp_path / "report.html").stat().st_size > 0


def test_only_the_seed_and_the_covariates_decide_the_match(brief_training, run, cohort):
    state = torch.get_rng_state()
    m = run(score="neural")
    assert torch.equal(state, torch.get_rng_state())
    shuffled = cohort.sample(frac=1, random_state=0).assign(y=np.arange(400.0))
    assert run(shuffled, score="neural").weights.sort_index().equals(m.weights)
    assert run(score="neural", outcome=None).pairs.equals(m.pairs)
    assert not run(score="neural", seed=1).pairs.equals(m.pairs)


def test_double_adds_a_prognostic_score(brief_training, run, cohort):
    single, double = run(score="neural").scores, run(score="double").scores
    pd.testing.assert_frame_equal(double.iloc[:, :-1], single)
    assert double.iloc[:, -1].corr(cohort["y"]) > 0.4
    assert run(score="neural_ps").scores.shape[1] == 1


def test_equal_rows_tie_exactly(brief_training):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, (1001, 3))
    m = nsm.match(x, rng.random(1001) < 0.2 + 0.3 * x[:, 0])
    assert len(m.scores.drop_duplicates()) == 8


@pytest.mark.parametrize("shape", [(30, 1), (20, 40), (12, 300)])
def test_two_treated_units_and_odd_columns(shape, brief_training, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape)
    x = np.column_stack([x, x[:, 0], np.ones(len(x))])
    m = nsm.match(x, np.arange(len(x)) < 2, rng.normal(size=len(x)))
    assert np.isfinite(m.effect().se)
    assert "effective sample is small" in m.report(tmp_path / "report.html").read_text()


def test_another_architecture_can_stand_in(brief_training, run):
    m = run(score="neural", network=MLP)
    assert m.settings["network"] == "MLP"
    assert "Upper bound" in m.bounds()
    with pytest.raises(nsm.NsmError, match="Did you mean 'folds'"):
        run(score="neural", network={"fold": 3})


@pytest.mark.parametrize("columns", [6, 300])
def test_a_fresh_network_takes_its_shapes_from_a_state_dict(columns, brief_training):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, columns)).astype(np.float32)
    context = ScoreContext(seed=0, defaults=Defaults.choose(Shape(300, columns, columns), 150, 150))
    net, fresh = train_network(Cohort(x, x[:, 0] * x[:, 1] > 0), context), AdaptiveNet(columns)
    fresh.load_state_dict(net.state_dict())
    assert torch.equal(fresh.score(torch.from_numpy(x)), net.score(torch.from_numpy(x)))


def test_an_interrupt_stays_an_interrupt(run):
    class Interrupted(MLP):
        def loss(self, *batch):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(score="neural", network=Interrupted)


def test_the_default_network_trains_and_reloads_from_the_command_line(tmp_path):
    options = ["--trainer.default_root_dir", str(tmp_path), "--trainer.logger", "false"]
    assert main(["fit", "--config", "adaptive", "--trainer.max_steps", "150", *options]) == 0
    (fitted,) = tmp_path.iterdir()
    metrics = json.loads((fitted / "metrics.json").read_text())
    assert metrics["in_sample/nn_layer1/imbalance"] < metrics["in_sample/no_matching/imbalance"] / 5
    assert main(["predict", "--ckpt_path", str(fitted / "last.ckpt"), *options]) == 0
    first, second = (pd.read_parquet(path) for path in tmp_path.glob("*/scores.parquet"))
    np.testing.assert_array_equal(first["logit"], second["logit"])


def test_lalonde_interval_contains_the_experiments_answer():
    causaldata = pytest.importorskip("causaldata")
    trial, survey = (
        part.load_pandas().data for part in (causaldata.nsw_mixtape, causaldata.cps_mixtape)
    )
    table = pd.concat([trial[trial["treat"] == 1], survey], ignore_index=True)
    assert table.groupby("treat")["re78"].mean().diff()[1] == pytest.approx(-8498, abs=1)
    effect = nsm.match(table, "treat", "re78", exclude="data_id").effect()
    assert -1000 < effect.ci_low < 1794 < effect.ci_high < 4500
