"""Networks that learn from the outcome."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import toys
from fit_helpers import fit, metrics, run, scores
from pytorch_lightning import Callback

import nsm
from nsm.data import ArrayDataModule
from nsm.data.simulate import interaction_cohort
from nsm.datamodules import SimulatedDataModule
from nsm.nets import DragonNet
from nsm.training import PropensityModule
from nsm.training.embedding import folds_of
from nsm.training.fitted import FittedNetwork

pytestmark = pytest.mark.filterwarnings("ignore::nsm.NsmWarning")
COHORT = interaction_cohort(600, columns=6)
X, TREATED, Y = COHORT.covariates, COHORT.treatment, COHORT.outcome


@pytest.mark.parametrize("network", [DragonNet, toys.Prognostic])
def test_a_units_own_outcome_never_chooses_its_match(network):
    def study(y):
        return nsm.match(X, TREATED, y, network=network, defaults={"steps": 30}, k=2)

    unit, first = np.flatnonzero(TREATED)[0], study(Y)
    second = study(Y + 500 * (np.arange(600) == unit))
    assert first.scores.iloc[unit].equals(second.scores.iloc[unit])
    own_pairs = [m.pairs[m.pairs["unit"] == unit] for m in (first, second)]
    pd.testing.assert_frame_equal(*own_pairs)
    unchanged = (first.scores == second.scores).all(axis=1).mean()
    assert unchanged == pytest.approx(1 / 3, abs=0.06)  # the other folds' copies did see it


def test_the_report_says_so_and_the_outcome_is_required(tmp_path):
    m = nsm.match(X, TREATED, Y, network=DragonNet, defaults={"steps": 5})
    for each in (m, nsm.load(m.save(tmp_path / "m.nsm"))):
        page = each.report(tmp_path / "a.html", adjust="none", overwrite=True).read_text()
        assert "also learnt from the outcome" in page and "played no part" not in page
        assert each.effect(adjust="none") == m.effect(adjust="none")
    with pytest.raises(nsm.NsmError, match="learns from the outcome"):
        nsm.match(X, TREATED, network=DragonNet)


def test_dragonnet_removes_confounding_without_a_correction():
    cohort = interaction_cohort(6000, columns=8, seed=3)
    study = cohort.covariates, cohort.treatment, cohort.outcome
    m = nsm.match(*study, network="nsm.nets.DragonNet")
    assert m.effect(adjust="none").estimate == pytest.approx(2, abs=0.12)
    assert np.corrcoef(m.scores["score_1"], cohort.mu0)[0, 1] > 0.9
    assert nsm.match(*study, score="logistic").effect(adjust="none").estimate > 2.2


def test_only_a_network_that_asks_gets_the_outcome():
    class Watch(Callback):
        def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
            self.batch = batch

    for net, gets in ((toys.Linear, False), (toys.Prognostic, True)):
        watch, data = Watch(), ArrayDataModule(X, TREATED, outcome=Y)
        fit(PropensityModule(net), data, max_epochs=1, callbacks=[watch])
        assert (watch.batch.outcome is not None) == gets
    np.testing.assert_allclose(watch.batch.outcome, Y[watch.batch.rows], rtol=1e-6)


def test_early_stopping_follows_the_networks_own_loss():
    data, module = ArrayDataModule(X, TREATED, outcome=Y), PropensityModule(DragonNet, patience=2)
    fit(module, data, max_epochs=4)
    rows = np.sort(data.split().validation)
    x, treated, y = (torch.tensor(values[rows]).float() for values in (X, TREATED, Y))
    losses = [
        copy.eval().loss(x[own], treated[own], None, outcome=y[own]).item()
        for fold, copy in enumerate(module.net.members)
        for own in [module.net.fold(x) != fold]
    ]
    assert float(module.stopping.best_score) == pytest.approx(np.mean(losses), rel=1e-5)


def test_the_shipped_config_gives_a_study_that_its_checkpoint_repeats(tmp_path):
    options = ["--data.rows", 500, "--trainer.max_epochs", 3, "--study.enabled", "true"]
    folder = run(tmp_path, "fit", "--config", "dragonnet", *options)
    assert "hold_out/dragonnet/att_error" in metrics(folder)
    data = SimulatedDataModule(rows=500)
    folds = folds_of(FittedNetwork.of(folder).net, data.prepared().covariates)
    for path in (folder / "pairs.csv", folder / "study" / "pairs.csv"):
        pairs = pd.read_csv(path)
        assert (folds[pairs["unit"]] == folds[pairs["match"]]).all()
    raw = data.raw()
    m = nsm.match(raw.covariates[::-1], raw.treatment[::-1], raw.outcome[::-1], checkpoint=folder)
    np.testing.assert_allclose(m.propensity[::-1], scores(folder)["propensity"], atol=1e-6)
    assert m.effect().estimate == json.loads((folder / "summary.json").read_text())["estimate"]
