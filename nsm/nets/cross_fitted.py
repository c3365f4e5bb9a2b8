"""Cross-fitting for a network that learns from the outcome."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from nsm.errors import NsmError
from nsm.nets.base import ScoreNet


class CrossFitted(ScoreNet):
    """A copy of the network for each fold, which scores that fold and trains on the others.

    A row's fold is a hash of its inputs. So it is the same in any order and in any table, and a
    checkpoint never scores a training row with a copy that saw its outcome. The copies' scores
    need not be comparable, so units are matched within their fold.
    """

    needs_outcome = takes_flat_rows = True
    multipliers: Tensor

    def __init__(self, net: ScoreNet, in_features: int) -> None:
        super().__init__()
        if net.outcome_folds < 2:
            raise NsmError(f"Cross-fitting needs 2 folds or more, not {net.outcome_folds}.")
        self.copies = [copy.deepcopy(net) for _ in range(net.outcome_folds)]
        self.members = nn.ModuleList(self.copies)
        self.score_name = net.score_name
        self.register_buffer("multipliers", torch.randint(2**31, (in_features,)))

    def fold(self, x: Tensor) -> Tensor:
        """(n,). Hashing bfloat16's bits gives the same folds under every precision."""
        bits = (x + 0.0).to(torch.bfloat16).view(torch.int16).long()  # -0.0 becomes 0.0
        return ((bits * self.multipliers).sum(1) % 2147483647 >> 8) % len(self.copies)

    def _training_rows(self, x: Tensor) -> Iterator[tuple[ScoreNet, Tensor]]:
        fold = self.fold(x)
        return ((member, fold != number) for number, member in enumerate(self.copies))

    def score_and_logit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        fold = self.fold(x)
        present = fold.unique().tolist() or [0]
        parts = [
            member.score_and_logit(member.shaped(x[fold == number]))
            for number in present
            for member in [self.copies[number]]
        ]
        place = fold.argsort(stable=True).argsort()
        score, logit = (torch.cat(outputs)[place] for outputs in zip(*parts, strict=True))
        return score, logit

    def forward(self, x: Tensor) -> Tensor:
        return self.score_and_logit(x)[1]

    def score(self, x: Tensor) -> Tensor:
        return self.score_and_logit(x)[0]

    def loss(self, x: Tensor, treatment: Tensor, rows: Tensor, **targets: Tensor) -> Tensor:
        losses = []
        for member, own in self._training_rows(x):
            if own.any():
                own_targets = {name: values[own] for name, values in targets.items()}
                losses.append(
                    member.loss(member.shaped(x[own]), treatment[own], rows[own], **own_targets)
                )
            else:  # DDP needs a gradient for every weight
                losses += [0 * torch.stack([w.sum() for w in member.parameters()]).sum()]
        return torch.stack(losses).mean()

    def adapt(self, x: Tensor, treatment: Tensor, **targets: Tensor) -> None:
        for member, own in self._training_rows(x):
            member.n_training_rows = round(self.n_training_rows * float(own.float().mean()))
            member.row_keys = self.row_keys
            if own.any() and type(member).adapt is not ScoreNet.adapt:
                member.adapt(
                    member.shaped(x[own]), treatment[own], **{k: v[own] for k, v in targets.items()}
                )

    def after_step(self, learning_rate: float) -> None:
        for member in self.copies:
            member.after_step(learning_rate)

    def after_epoch(self) -> None:
        for member in self.copies:
            member.after_epoch()

    def finish(self) -> None:
        for member in self.copies:
            member.finish()
