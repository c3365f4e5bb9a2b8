"""The default network for users' data: it picks its own amount of regularisation."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Concatenate, Literal, ParamSpec

import torch
from torch import Tensor, nn
from torch.nn import functional

from nsm import defaults
from nsm.errors import NsmError, check_choice
from nsm.nets.base import ScoreNet
from nsm.nets.basis import Basis, Resizable

_PRINCIPAL = 5
_WARM_UP_STEPS = 120
_STEPS_BETWEEN_CHOICES = 25
_EMA_DECAY = 0.97  # of the running averages, for each step
_LOG_PENALTY_SCALE = 0.2  # c in c log(1 + |w| / c), which hardly shrinks weights above c
_GROUP_SHARE = 0.2
_HEAD_DECAY = 0.1
_COMPONENT_PENALTY_SCALE = 0.4

Arguments = ParamSpec("Arguments")


def _without_autocast(
    method: Callable[Concatenate["AdaptiveNet", Tensor, Arguments], Tensor],
) -> Callable[Concatenate["AdaptiveNet", Tensor, Arguments], Tensor]:
    """The network is too small to gain from 16 bits, and its running averages need more."""

    @wraps(method)
    def call(
        self: "AdaptiveNet", x: Tensor, /, *rest: Arguments.args, **options: Arguments.kwargs
    ) -> Tensor:
        if not torch.is_autocast_enabled(x.device.type):
            return method(self, x, *rest, **options)
        with torch.autocast(x.device.type, enabled=False):
            return method(self, x.to(self.first.dtype), *rest, **options)

    return call


class AdaptiveNet(Resizable, ScoreNet):
    """Small networks, one for each penalty and fold, that train side by side.

    Each member has a linear first layer on a piecewise-linear basis, with no activation after it,
    and a small head. A member never trains on its own fold, which therefore judges its penalty.
    The chosen penalty's members are averaged.

    The score's first column is their logit. The others summarise their first layers together with
    the covariates' leading principal components, and are linear in the basis.

    Args:
        in_features: The number of columns.
        score_width: The columns of the score, the logit included.
        side_weight: The total SD of the columns after the first, in logits.
        penalties: The candidates, in units of the noise level of a useless feature.
        folds: The members for each penalty.
        layer_width: The width of each member's first layer.
        head_width: The hidden units of each member's head.
        intervals: The ramps for each covariate; 0 keeps the first layer linear in the covariates.
        balance_weight: The strength of the balance-aware term, or 0 for none. The term fits a
            ridge correction to the logit, whose gradient is the features' imbalance under overlap
            weights. That removes imbalance which the sparse penalty leaves.
        basis: ``ramps`` and products, or ``linear`` with principal components. By default linear
            for wide or sparse data.
    """

    accepts_sparse = takes_flat_rows = True
    takes_half_precision = False

    fold_losses: Tensor  # (3, members) running held-out count, loss and squared loss
    moments: Tensor  # running second moments of (first layers, components, 1)
    penalties: Tensor  # (members,)
    steps: Tensor
    rows: Tensor
    noise_level: Tensor
    chosen: Tensor
    mixing: Tensor  # from (the chosen first layers, components, 1) to the score's other columns

    def __init__(
        self,
        in_features: int,
        *,
        score_width: int = 5,
        side_weight: float = 0.4,
        penalties: tuple[float, ...] = (0.45, 0.72, 1.2),
        folds: int = 4,
        layer_width: int = 5,
        head_width: int = 16,
        intervals: int = 8,
        balance_weight: float = 0.4,
        basis: Literal["auto", "ramps", "linear"] = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(penalties, tuple | list):
            raise NsmError(f"penalties must be a list of candidates, such as [{penalties}].")
        for option, value, least in (
            ("score_width", score_width, 1),
            ("folds", folds, 2),
            ("layer_width", layer_width, 1),
            ("head_width", head_width, 1),
            ("intervals", intervals, 0),
            ("side_weight", side_weight, 0),
            ("balance_weight", balance_weight, 0),
            ("penalties", min(penalties, default=-1), 0),
        ):
            if value < least:
                raise NsmError(f"{option} must be at least {least}.")
        self.folds, self.layer_width = folds, layer_width
        self.side_weight, self.intervals = side_weight, intervals
        check_choice("basis", basis, ("auto", "ramps", "linear"))
        self.balance_weight, self.basis_kind = balance_weight, basis
        members = len(penalties) * folds
        self._period = -1
        self.basis = Basis()
        self.first = nn.Parameter(torch.zeros(0, members, layer_width))
        self.hidden = nn.Parameter(torch.randn(members, head_width, layer_width) / 4)
        self.hidden_bias = nn.Parameter(torch.randn(members, head_width, 1) / 4)
        self.output = nn.Parameter(torch.randn(members, 1, head_width) / 20)
        self.intercept = nn.Parameter(torch.zeros(members, 1))
        self.correction = nn.Parameter(torch.zeros(0, len(penalties)))
        self.register_buffer("penalties", torch.tensor(sorted(penalties)).repeat_interleave(folds))
        self.register_buffer("fold_losses", torch.zeros(3, members))
        self.register_buffer("moments", torch.zeros(0, 0))
        self.register_buffer("mixing", torch.zeros(0, score_width - 1))
        for name in ("steps", "rows", "noise_level", "chosen"):
            self.register_buffer(name, torch.zeros(()))

    def adapt(self, x: Tensor, treatment: Tensor) -> None:
        rows = max(self.n_training_rows, len(treatment))
        self.basis.fit(x, treatment, defaults.ramp_intervals(rows, self.intervals), self.basis_kind)
        width, share = self.basis.width, float(treatment.mean().clamp(1e-4, 1 - 1e-4))
        first = torch.randn(width, *self.first.shape[1:]) * 0.3 / math.sqrt(width)
        first[:, :, 0] = 0
        self.first.data = first
        self.correction.data = torch.zeros(width, self.correction.shape[1])
        self.intercept.data.fill_(math.log(share / (1 - share)) / 2)
        self.rows.fill_(rows)
        self.noise_level.fill_(math.sqrt(2 * math.log(max(width, 20)) * share * (1 - share) / rows))
        components = min(_PRINCIPAL, len(self.basis.component_sd))
        self.moments = torch.zeros(2 * (first[0].numel() + components + 1,))
        self.mixing = torch.zeros(
            self.folds * self.layer_width + components + 1, self.mixing.shape[1]
        )

    def _weights(self, members: slice) -> Tensor:
        """(basis width, members, layer width)."""
        weights = self.first[:, members]
        if not self.basis.is_linear:
            return weights
        # Adam's step is the same for every weight, so the layer's step would grow as sqrt(columns).
        columns = len(self.basis.column)
        step_scale = min(1.0, math.sqrt(300 / columns))
        return torch.cat([weights[:columns] * step_scale, weights[columns:]])

    def _correction(self) -> Tensor:
        """(basis width, penalties). The weights are small, so their steps are scaled down."""
        step_scale = min(0.3, 10 / math.sqrt(len(self.correction)))
        return self.correction * (step_scale if self.balance_weight else 0)

    def _first_layer(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """(members, layer width, n), and each penalty's correction to the logit, (penalties, n)."""
        correction = self._correction()
        both = self.basis.project(x, torch.cat([weights.flatten(1), correction], dim=1))
        layer, shifts = both.split([weights[0].numel(), correction.shape[1]])
        return layer.reshape(*weights.shape[1:], -1), shifts

    def _logits(self, layer: Tensor, members: slice) -> Tensor:
        """(members, n). The first unit also skips the head, so a member starts out additive."""
        # The factors of 2 let the head learn faster than the first layer under one learning rate.
        hidden = torch.baddbmm(2 * self.hidden_bias[members], 2 * self.hidden[members], layer)
        nonlinear = torch.bmm(2 * self.output[members], functional.silu(hidden))
        return layer[:, 0] + nonlinear[:, 0] + 2 * self.intercept[members]

    @property
    def _chosen_members(self) -> slice:
        start = int(self.chosen) * self.folds
        return slice(start, start + self.folds)

    def _chosen_layer_and_logit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        members = self._chosen_members
        layer, shifts = self._first_layer(x, self._weights(members))
        return layer, self._logits(layer, members).mean(0) + shifts[int(self.chosen)]

    @_without_autocast
    def forward(self, x: Tensor) -> Tensor:
        return self._chosen_layer_and_logit(x)[1]

    @_without_autocast
    def score(self, x: Tensor) -> Tensor:
        layer, logit = self._chosen_layer_and_logit(x)
        return torch.cat([logit[:, None], self._linear_part(x, layer).T @ self.mixing], dim=1)

    def score_and_logit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        score = self.score(x)
        return score, score[:, 0]

    def held_out_logit(self, x: Tensor, keys: Tensor) -> Tensor:
        """Each training row's logit from the member that never saw it. ``keys`` are row keys."""
        members = self._chosen_members
        logits = self._logits(self._first_layer(x, self._weights(members))[0], members)
        return logits.gather(0, self._fold_of(keys)[None])[0]

    def _fold_of(self, keys: Tensor) -> Tensor:
        # Knuth's multiplicative hash, so that a periodic file does not line up with the folds.
        return (keys * 2654435761 >> 16) % self.folds

    @torch.no_grad()
    def first_layer_axes(self) -> Tensor:
        """The main directions of the chosen first layers, as orthogonal rows: (d, basis width).

        If the basis is linear they are given on the covariates themselves.
        """
        weights = self._weights(self._chosen_members).flatten(1)
        if self.basis.is_linear:
            weights = self.basis.on_inputs(weights)
        axes, sizes, _ = torch.linalg.svd(weights, full_matrices=False)
        return (axes * sizes).T[: self.layer_width][sizes[: self.layer_width] >= 0.1 * sizes[0]]

    def _linear_part(self, x: Tensor, layer: Tensor) -> Tensor:
        """(first-layer units + components + 1, n)."""
        principal = self.basis.principal(x, _PRINCIPAL).T
        return torch.cat([layer.flatten(0, 1), principal, torch.ones_like(principal[:1])])

    @_without_autocast
    def loss(self, x: Tensor, treatment: Tensor, rows: Tensor) -> Tensor:
        everyone = slice(None)
        weights = self._weights(everyone)
        layer, shifts = self._first_layer(x, weights)
        logits = self._logits(layer, everyone)
        losses = functional.binary_cross_entropy_with_logits(
            logits, treatment.expand_as(logits), reduction="none"
        )
        if self.row_keys is not None:
            self.row_keys = self.row_keys.to(rows.device)
            rows = self.row_keys[rows]
        member_folds = torch.arange(len(logits), device=rows.device)[:, None] % self.folds
        held_out = (self._fold_of(rows) == member_folds).to(losses.dtype)
        self._record(losses.detach(), held_out, self._linear_part(x, layer.detach()))
        fit = (losses * (1 - held_out)).sum(1) / (len(rows) * (1 - 1 / self.folds))
        # An interaction has no gradient at zero, so the penalty starts at zero and warms up.
        strength = self.noise_level * (self.steps / _WARM_UP_STEPS).clamp(max=1)
        loss = (fit + strength * self.penalties * self._penalty(weights)).mean()
        return loss + self._balance_term(logits.detach(), shifts, treatment)

    def _balance_term(self, logits: Tensor, shifts: Tensor, treatment: Tensor) -> Tensor:
        """The change in the averaged members' loss that the corrections make, plus their ridge."""
        averaged = logits.view(len(shifts), self.folds, -1).mean(1)
        before, after = (
            functional.binary_cross_entropy_with_logits(logit, treatment.expand_as(logit))
            for logit in (averaged, averaged + shifts)
        )
        features = len(self.correction)
        ridge = features * (8 * features / self.rows).clamp(min=1) / (self.balance_weight or 1)
        size = self._correction().square().sum(0).mean()
        return after - before + ridge * size / (2 * self.rows)

    def _penalty(self, weights: Tensor) -> Tensor:
        """(members,): sparsity in the features and in whole covariates, and a small head."""

        def size(squares: Tensor) -> Tensor:
            return _LOG_PENALTY_SCALE * torch.log1p((squares + 1e-8).sqrt() / _LOG_PENALTY_SCALE)

        squares = (weights * weights) @ weights.new_ones(self.layer_width)
        column = self.basis.column
        if self.basis.is_linear:
            sizes = size(squares)
            # A rare column can fit single rows, so its candidate penalties span a wider range.
            penalty_scale = 2 * (self.penalties / self.penalties[0].clamp(min=1e-6)) ** 2
            sparsity = penalty_scale * sizes[: len(column)].sum(0)
            sparsity = sparsity + _COMPONENT_PENALTY_SCALE * sizes[len(column) :].sum(0)
        else:
            features = torch.bincount(column).to(squares.dtype).sqrt()
            by_covariate = squares.new_zeros(len(features), squares.shape[1])
            by_covariate = size(by_covariate.index_add(0, column, squares))
            sparsity = torch.lerp(size(squares).sum(0), features @ by_covariate, _GROUP_SHARE)
        head = self.hidden.square().sum((1, 2)) + self.output.square().sum((1, 2))
        return sparsity + 4 * _HEAD_DECAY * head

    @torch.no_grad()
    def _record(self, losses: Tensor, held_out: Tensor, linear_part: Tensor) -> None:
        held = losses * held_out
        totals = torch.stack([held_out.sum(1), held.sum(1), (held * losses).sum(1)])
        moments = linear_part @ linear_part.T
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.all_reduce(totals)  # every process must make the same choice
            torch.distributed.all_reduce(moments)
        self.fold_losses.lerp_(totals, 1 - _EMA_DECAY)
        self.moments.lerp_(moments, 0.2)
        self.steps += 1

    def after_step(self, learning_rate: float) -> None:
        # With accumulated gradients, several batches pass between two calls.
        period = (int(self.steps) - 1) // _STEPS_BETWEEN_CHOICES
        if period != self._period:
            self._period = period
            self.finish()

    @torch.no_grad()
    def finish(self) -> None:
        self._choose_penalty()
        self._fit_mixing()

    def _choose_penalty(self) -> None:
        """The weakest penalty within half a standard error of the best, as bias costs most."""
        count, total, squares = self.fold_losses.view(3, -1, self.folds).sum(2)
        mean = total / count
        best = mean.argmin()
        error = ((squares / count - mean**2)[best].clamp(min=0) / self.rows).sqrt()
        self.chosen.fill_((mean <= mean[best] + error / 2).float().argmax())

    def _fit_mixing(self) -> None:
        """Principal axes of the chosen first layers, with units scaled by the head's weights."""
        members, units = self._chosen_members, self.first[0].numel()
        index = torch.arange(len(self.moments), device=self.moments.device)
        index = torch.cat(
            [index[:units].view(-1, self.layer_width)[members].flatten(), index[units:]]
        )
        moments = self.moments[index][:, index].cpu().double()  # Apple's GPUs have no float64
        moments /= float(self.moments[-1, -1])
        if not moments.isfinite().all():
            return  # diverged, which the LightningModule reports
        mean = moments[-1, :-1]
        covariance = moments[:-1, :-1] - mean[:, None] * mean
        sensitivity = (
            (self.hidden[members].mT * self.output[members]).norm(dim=2).flatten().cpu().double()
        )
        variance = (sensitivity**2 * covariance.diagonal()[: len(sensitivity)]).sum()
        weight = torch.ones_like(mean)
        weight[: len(sensitivity)] = sensitivity / (variance + 1e-3 * self.folds).sqrt()
        values, axes = torch.linalg.eigh(covariance * weight[:, None] * weight)
        width = min(self.mixing.shape[1], len(values))
        values, axes = values.flip(0)[:width], axes.flip(1)[:, :width]
        axes = axes * weight[:, None] * self.side_weight / values.sum().clamp(min=1e-12).sqrt()
        self.mixing[:, :width] = torch.cat([axes, -(mean @ axes)[None]]).to(self.mixing.dtype)
