import copy
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from scipy import sparse

from nsm import NsmError
from nsm.data import ArrayDataModule
from nsm.data.cohort import paper_split
from nsm.nets import MLP
from nsm.training import PropensityModule
from nsm.training.quiet import quiet_lightning
from nsm.training.stack import train_stack

SGD = partial(torch.optim.SGD, lr=0.3, weight_decay=0.01)
ADAM = partial(torch.optim.AdamW, lr=0.03)


def members(n=150):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 6)) * (rng.random((n, 6)) < 0.7)
    strengths = np.array([[0.0], [1.0], [4.0]])
    treatments = strengths * x[:, 0] + rng.logistic(size=(3, n)) > 0
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return [MLP(6, hidden=(3, 16, 16)) for _ in treatments], x, treatments


@pytest.mark.parametrize(
    ("options", "seeds", "as_matrix", "every"),
    [
        ({"optimizer": SGD}, [4, 4, 4], np.asarray, 1),
        ({"optimizer": SGD, "patience": 1, "restore_best": False}, [1, 2, 3], sparse.csr_array, 1),
        ({"optimizer": ADAM, "patience": 2}, [1, 2, 1], np.asarray, 2),
    ],
)
def test_a_member_ends_with_the_weights_it_reaches_alone(options, seeds, as_matrix, every):
    nets, x, treatments = members()
    x, starts = as_matrix(x), copy.deepcopy(nets)
    length = {"max_epochs": 10, "check_val_every_n_epoch": every}
    epochs = train_stack(
        nets,
        x,
        treatments,
        paper_split(150),
        shuffle_seeds=seeds,
        batch_size=32,
        **length,
        **options,
    )
    for net, start, treatment, seed, stopped in zip(
        nets, starts, treatments, seeds, epochs, strict=True
    ):
        alone = PropensityModule(copy.deepcopy(start), **options)
        data = ArrayDataModule(x, treatment, batch_size=32, shuffle_seed=seed)
        with quiet_lightning():
            trainer = Trainer(
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                **length,
            )
            trainer.fit(alone, datamodule=data)
        assert stopped == trainer.current_epoch
        torch.testing.assert_close(net.state_dict(), alone.net.state_dict(), rtol=0, atol=2e-5)
        assert (net.layers[0].weight - start.layers[0].weight).abs().max() > 1e-3
    assert (len(set(epochs)) > 1) == ("patience" in options)


def test_divergence_is_an_error():
    nets, x, treatments = members()
    wild = partial(torch.optim.SGD, lr=1e9)
    with pytest.raises(NsmError, match=r"diverged.*Lower the learning rate"):
        train_stack(nets, x, treatments, paper_split(150), shuffle_seeds=[0] * 3, optimizer=wild)
