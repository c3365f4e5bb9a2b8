from functools import partial

import numpy as np
import pytest
import torch
from fit_helpers import SmallCNN, fit
from pytorch_lightning import Callback
from scipy import sparse
from scipy.spatial.distance import cdist
from torch import nn
from torch.optim import lr_scheduler

from nsm import NsmError, NsmWarning
from nsm.data import ArrayDataModule
from nsm.data.simulate import interaction_cohort
from nsm.diagnostics.metrics import ATTError, Imbalance
from nsm.nets import MLP, EncoderNet, ScoreNet
from nsm.training import PropensityModule, ScoreMatching, embed, slabs

COHORT = interaction_cohort(300, columns=20)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def arrays(**options):
    return ArrayDataModule(COHORT.covariates, COHORT.treatment, shuffle_seed=0, **options)


class Recorder(ScoreNet):
    """Resizes itself from the data, takes sparse batches, and notes each call."""

    accepts_sparse = True

    def __init__(self, in_features):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(in_features, 0))
        self.calls, self.rows = [], []
        self.register_load_state_dict_pre_hook(
            lambda net, state, prefix, *_: net.resize(state[f"{prefix}weight"].shape)
        )

    def resize(self, shape):
        if self.weight.shape != shape:
            self.weight = nn.Parameter(torch.zeros(shape))

    def adapt(self, x, treatment):
        self.calls.append(("adapt", x.layout, len(treatment), self.n_training_rows))
        self.resize((x.shape[1], 3))

    def score(self, x):
        assert x.layout == torch.sparse_csr
        return x @ self.weight

    def forward(self, x):
        return self.score(x).sum(dim=1)

    def loss(self, x, treatment, rows):
        np.testing.assert_array_equal(x.to_dense(), COHORT.covariates[rows])
        np.testing.assert_array_equal(treatment, COHORT.treatment[rows])
        self.rows += rows.tolist()
        return super().loss(x, treatment, rows)

    def after_step(self, learning_rate):
        self.calls.append(learning_rate)

    def after_epoch(self):
        self.calls.append("epoch")

    def finish(self):
        self.calls.append("finish")


def test_training_equals_a_bare_loop():
    net, bare = MLP(20), MLP(20)
    bare.load_state_dict(net.state_dict())
    data = arrays(batch_size=64)
    fit(PropensityModule(net), data, max_epochs=2)
    optimizer = torch.optim.SGD(bare.parameters(), lr=0.01, weight_decay=0.01)
    x, treatment = torch.tensor(COHORT.covariates), torch.tensor(COHORT.treatment).float()
    for epoch in range(2):
        order = np.random.default_rng([0, epoch]).permutation(np.sort(data.split().train))
        for rows in torch.tensor(order).split(64):
            optimizer.zero_grad()
            nn.BCELoss()(bare(x[rows]).sigmoid(), treatment[rows]).backward()
            optimizer.step()
    torch.testing.assert_close(net.state_dict(), bare.state_dict())


def test_hooks_sparse_batches_and_a_resized_checkpoint(tmp_path):
    x = sparse.csr_array(COHORT.covariates)
    data = ArrayDataModule(x, COHORT.treatment, train_rows=np.arange(150))
    module = PropensityModule(Recorder, scheduler=partial(lr_scheduler.StepLR, step_size=1))
    matching = ScoreMatching(bounds=False)
    trainer = fit(module, data, max_epochs=2, callbacks=[matching])
    adapted = ("adapt", torch.sparse_csr, 150, 150)
    assert module.net.calls == [adapted, 0.01, 0.01, "epoch", 0.001, 0.001, "epoch", "finish"]
    assert sorted(module.net.rows) == sorted(2 * list(range(150)))
    assert list(matching.result.splits) == ["in_sample"]

    trainer.save_checkpoint(tmp_path / "a.ckpt")
    loaded = PropensityModule.load_from_checkpoint(
        tmp_path / "a.ckpt", net=Recorder, weights_only=True
    )
    assert loaded.net.calls == []
    np.testing.assert_array_equal(embed(loaded.net, x).score, matching.result.embedding.score)


def test_one_cycle_spans_the_training_step_by_step():
    data = ArrayDataModule(sparse.csr_array(COHORT.covariates), COHORT.treatment, batch_size=18)
    module = PropensityModule(Recorder, scheduler=partial(lr_scheduler.OneCycleLR, max_lr=0.5))
    fit(module, data, max_epochs=2)
    rates = [call for call in module.net.calls if isinstance(call, float)]
    assert len(rates) == 20
    assert [rates[0], max(rates), rates[-1]] == pytest.approx([0.02, 0.5, 2e-6])


class Losses(Callback):
    def __init__(self):
        self.values = []

    def on_validation_end(self, trainer, pl_module):
        self.values.append(float(trainer.callback_metrics["val/loss"]))


@pytest.mark.parametrize("restore_best", [True, False])
def test_early_stopping(restore_best):
    optimizer = partial(torch.optim.Adam, lr=0.01)
    plateau = partial(lr_scheduler.ReduceLROnPlateau, patience=50)
    module = PropensityModule(
        optimizer=optimizer, scheduler=plateau, patience=3, restore_best=restore_best
    )
    losses, matching = Losses(), ScoreMatching(bounds=False)
    fit(module, arrays(), max_epochs=100, callbacks=[losses, matching])
    assert np.argmin(losses.values) == len(losses.values) - 4
    expected = min(losses.values) if restore_best else losses.values[-1]
    assert matching.result.metrics["val/final_loss"] == pytest.approx(expected, rel=1e-5)


def test_early_stopping_without_validation_rows_is_refused():
    with pytest.raises(NsmError, match="needs validation rows"):
        fit(PropensityModule(patience=2), arrays(train_rows=np.arange(300)), max_epochs=1)


def test_a_loss_that_is_huge_but_finite_is_warned_of():
    data = ArrayDataModule(1e4 * COHORT.covariates, COHORT.treatment)
    module = PropensityModule(optimizer=partial(torch.optim.SGD, lr=1e-12))
    with pytest.warns(NsmWarning, match="Do not rely on its matches"):
        fit(module, data, max_epochs=1, callbacks=[ScoreMatching(bounds=False)])


@pytest.mark.parametrize("layer", [1, 2, 3])
def test_any_hidden_layer_can_be_the_score(layer):
    net, x = MLP(20, hidden=[3, 4, 6], score_layer=layer), torch.tensor(COHORT.covariates)
    linears = [module for module in net.modules() if isinstance(module, nn.Linear)]
    expected = linears[0](x)
    for linear in linears[1:layer]:
        expected = linear(nn.functional.leaky_relu(expected))
    torch.testing.assert_close(net.score(x), expected)
    assert net.score_name == f"nn_layer{layer}"
    assert (net.score_weights() is None) == (layer > 1)


def test_a_cnn_balances_a_spot_that_may_be_anywhere_in_the_image():
    rng = np.random.default_rng(0)
    n = 1500
    images = rng.normal(0, 0.2, (n, 1, 8, 8)).astype(np.float32)
    brightness = rng.uniform(0, 3, n)
    images[np.arange(n), 0, rng.integers(1, 7, n), rng.integers(1, 7, n)] += brightness
    treatment = rng.random(n) < 1 / (1 + np.exp(2.5 - 1.3 * brightness))
    net = partial(EncoderNet, encoder=SmallCNN(), input_shape=[1, 8, 8], score_width=2, hidden=[8])
    module = PropensityModule(net, optimizer=partial(torch.optim.Adam, lr=0.01))
    matching = ScoreMatching(bounds=False)
    fit(module, ArrayDataModule(images, treatment), max_epochs=8, callbacks=[matching])
    pairs = matching.result.pairs["in_sample", "nn_layer1"]
    before = brightness[treatment].mean() - brightness[~treatment].mean()
    after = (brightness[pairs.unit] - brightness[pairs.match]).mean()
    assert abs(after) < 0.2 * before
    with pytest.raises(NsmError, match="holds 64 values, but each unit has 60"):
        net(60)


def test_metrics_add_up_over_batches():
    x = torch.tensor([[1.0, 0], [3, 2], [0, 0], [4, 4]])
    treatment, weights = torch.tensor([1, 1, 0, 0]), torch.tensor([1.0, 1, 3, 1])
    effect = torch.tensor([2.0, 4, 100, 100])
    imbalance, error = Imbalance(2), ATTError()
    for rows in ([0], [1, 2], [3]):
        imbalance.update(x[rows], treatment[rows], weights[rows])
        error.update(x[rows, 0], effect[rows], treatment[rows], weights[rows])
    assert imbalance.compute() == 1  # (2, 1) against (1, 1)
    assert error.compute() == 2  # an estimate of 1 against a truth of 3


@pytest.mark.parametrize(("width", "decimals"), [(1, 6), (5, 6), (1, 0), (2, 0), (2, -2)])
def test_searching_slab_by_slab_is_exact_and_the_same_for_a_share(monkeypatch, width, decimals):
    monkeypatch.setattr(slabs, "_CONTROLS_PER_SLAB", 40)
    points = np.random.default_rng(0).normal(size=(400, width)).round(decimals).astype(np.float32)
    treated, controls = np.arange(150), np.arange(150, 400)
    search = partial(slabs.nearest_controls, points, controls=controls, backend="faiss", seed=0)
    match, distance = search(treated)
    distances = cdist(points[treated], points[controls])
    np.testing.assert_allclose(distance, distances.min(axis=1))
    np.testing.assert_allclose(distance, distances[treated, match - 150])
    np.testing.assert_array_equal(search(treated[100:])[0], match[100:])
    assert len(set(match)) > 75  # ties are spread over the controls
