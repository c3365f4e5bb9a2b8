"""Fixed features, built from a sample of rows, on which the adaptive network's first layer acts."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nsm import defaults

_MAX_RAMPS = 1000
_CLIP_SDS = 5.0
_MIN_SD = 0.15  # a floor, so that a rare category or a thin tail is not scaled to unit variance
_COMPONENTS = 16
_MAX_PRODUCTS = 32
_ROWS_IN_CACHE = 2048


def _is_wide(x: Tensor) -> bool:
    low, high = x.amin(0), x.amax(0)
    continuous = ((x > low) & (x < high)).any(0)
    shape = defaults.Shape(len(x), int((high > low).sum()), int(continuous.sum()))
    return defaults.has_linear_basis(shape)


class Resizable(nn.Module):
    """A module whose tensors take their shapes from the data, and so from a checkpoint."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, tensor in [*self._parameters.items(), *self._buffers.items()]:
            stored = state.get(prefix + name)
            if tensor is not None and stored is not None and stored.shape != tensor.shape:
                tensor.data = tensor.new_empty(stored.shape)
        super()._load_from_state_dict(state, prefix, *rest)


class Basis(Resizable):
    """Piecewise-linear features of each covariate, and the leading principal components.

    A narrow table gives each covariate a linear term and ramps between its quantiles, and adds
    the products of pairs of covariates that treatment plainly depends on. A wide or
    sparse one stays linear, and its components join the features, because a signal that is spread
    over thousands of columns is too faint in each.
    """

    pairs: Tensor  # (2, products) covariates whose products follow the covariates as inputs
    centre: Tensor  # (covariates,)
    column: Tensor  # (features,) the input behind each feature
    low: Tensor  # (features,) where each ramp starts; empty if the basis is linear
    high: Tensor
    scale: Tensor
    offset: Tensor
    components: Tensor  # (covariates, components), each with unit variance
    component_offset: Tensor
    component_sd: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("column", torch.zeros(0, dtype=torch.long))
        self.register_buffer("pairs", torch.zeros(2, 0, dtype=torch.long))
        for name in (
            "centre",
            "low",
            "high",
            "scale",
            "offset",
            "component_offset",
            "component_sd",
        ):
            self.register_buffer(name, torch.zeros(0))
        self.register_buffer("components", torch.zeros(0, 0))

    @property
    def is_linear(self) -> bool:
        return not len(self.low)

    @property
    def width(self) -> int:
        return len(self.column) + self.is_linear * len(self.component_sd)

    def fit(self, x: Tensor, treatment: Tensor, intervals: int, kind: str) -> None:
        """``x`` is (n, covariates), dense or sparse; ``intervals`` is the ramps per covariate."""
        if kind == "linear" or (kind == "auto" and (x.layout != torch.strided or _is_wide(x))):
            self._fit_linear(x)
            return
        x = x.to_dense()
        self.centre, self.pairs, sd = x.mean(0), self.pairs[:, :0], x.std(0)
        continuous = self._fit_ramps(x, intervals)
        self._fit_components(x, self.centre, torch.where(continuous, 1 / sd, (sd > 0).float()))
        if intervals:
            self._add_products(x, treatment)

    def _fit_ramps(self, x: Tensor, intervals: int) -> Tensor:
        """Returns which covariates have more than two values."""
        sd, ordered = x.std(0), torch.from_numpy(np.sort(x.T.contiguous().numpy()))
        continuous = (ordered.diff() > 0).sum(1) > 1
        intervals = min(intervals, _MAX_RAMPS // max(1, int(continuous.sum())) - 2)
        levels = torch.tensor([0, 0.02, *(i / intervals for i in range(1, intervals)), 0.98, 1])
        quantiles = ordered[:, (levels * (len(x) - 1)).long()]
        pieces: list[tuple[int, float, float]] = []
        for j, knots in enumerate(row.unique().tolist() for row in quantiles):
            if not continuous[j]:
                pieces.append((j, knots[0], knots[-1]))
                continue
            centre, reach = float(self.centre[j]), _CLIP_SDS * float(sd[j])
            pieces.append((j, centre - reach, centre + reach))
            if intervals > 1:
                pieces += [(j, low, high) for low, high in itertools.pairwise(knots)]
        self.column, self.low, self.high = map(torch.tensor, zip(*pieces, strict=True))
        span = self.high - self.low
        span = torch.where(continuous[self.column], span.minimum(3 * sd[self.column]), span)
        self._standardise(x, floor=_MIN_SD * span)
        return continuous

    def _standardise(self, x: Tensor, floor: Tensor) -> None:
        ramps = self._ramps(x)
        mean = ramps.mean(0)
        spread = torch.maximum(ramps.sub_(mean).norm(dim=0) / math.sqrt(len(x) - 1), floor)
        self.scale = torch.where(spread > 0, 1 / spread, 0)
        self.offset = -mean * self.scale

    def _add_products(self, x: Tensor, treatment: Tensor) -> None:
        """Gradient descent is slow to find a pure interaction, so pairs are screened directly."""
        features, target = self.features(x), treatment - treatment.mean()
        values = features.numpy()  # NumPy computes only one triangle of a symmetric product
        gram = torch.from_numpy(values.T @ values)
        gram.diagonal().add_(0.05 * len(x) + self.width)
        residual = target - features @ torch.linalg.solve(gram, features.T @ target)
        sd = x.std(0)
        z = ((x - self.centre) / sd.clamp(min=1e-30)).clamp(-_CLIP_SDS, _CLIP_SDS)
        weighted = z * residual[:, None]
        evidence = (weighted.T @ z).abs() / (weighted.square().T @ z.square() + 1e-9).sqrt()
        strength, best = evidence.triu(1).flatten().topk(min(_MAX_PRODUCTS, evidence.numel()))
        best = best[strength > math.sqrt(2 * math.log(max(evidence.numel() / 2, 50)))]
        # An interaction may be spread over many pairs, so where pairs are few all are kept.
        pairs = torch.ones_like(evidence).triu(1).flatten().nonzero()[:, 0]
        if (count := defaults.unscreened_products(len(pairs), len(x))) >= len(best):
            best = pairs[evidence.flatten()[pairs].topk(count).indices].sort().values
        self.pairs = torch.stack([best // len(sd), best % len(sd)])
        typical = sd[self.pairs].prod(0)
        floor = torch.cat([torch.where(self.scale > 0, 1 / self.scale, 0), 0.5 * typical])
        self.column = torch.cat([self.column, len(sd) + torch.arange(len(best))])
        self.low = torch.cat([self.low, -2 * _CLIP_SDS * typical])
        self.high = torch.cat([self.high, 2 * _CLIP_SDS * typical])
        self._standardise(x, floor)

    def _fit_linear(self, x: Tensor) -> None:
        rows, columns = x.shape
        entries = x.to_sparse_coo().coalesce() if x.layout != torch.strided else None

        def total(power: int) -> Tensor:
            if entries is None:
                return (x != 0).sum(0) if power == 0 else x.double().pow(power).sum(0)
            values = entries.values().double().pow(power)
            return values.new_zeros(columns).index_add_(0, entries.indices()[1], values)

        mean, square = total(1) / rows, total(2)
        sd = (square / rows - mean**2).clamp(min=0).sqrt().float()
        typical = (square / total(0).clamp(min=1)).sqrt().float()
        self.column = torch.arange(columns)
        self.scale = torch.where(sd > 0, 1 / torch.maximum(sd, _MIN_SD * typical), 0)
        self.offset = -mean.float() * self.scale
        # 1 / sqrt(var + median var): raw scale favours common columns, and unit scale rare ones.
        usual = sd[sd > 0].median().nan_to_num(1.0)
        self._fit_components(x, mean.float(), (sd > 0) / sd.hypot(usual))

    def _fit_components(self, x: Tensor, mean: Tensor, weight: Tensor) -> None:
        """Subspace iteration on ``(x - mean) * weight``, which is never formed."""
        count = min(_COMPONENTS, *x.shape)
        transposed = x.T if x.layout == torch.strided else x.t().to_sparse_csr()
        axes = torch.randn(x.shape[1], min(count + 8, *x.shape))
        for _ in range(6):
            scaled = axes * weight[:, None]
            axes = torch.linalg.qr(transposed @ (x @ scaled - mean @ scaled) * weight[:, None]).Q
        scaled = axes * weight[:, None]
        _, singular, rotation = torch.linalg.svd(x @ scaled - mean @ scaled, full_matrices=False)
        self.component_sd = singular[:count] / math.sqrt(len(x))
        real = self.component_sd > 1e-4 * self.component_sd[0]
        self.components = scaled @ rotation[:count].T * torch.where(real, 1 / self.component_sd, 0)
        self.component_offset = -mean @ self.components

    def principal(self, x: Tensor, count: int) -> Tensor:
        """The leading components, with variances that sum to 1: (n, count)."""
        share = self.component_sd[:count] / self.component_sd[:count].norm().clamp(min=1e-12)
        return (x @ self.components[:, :count] + self.component_offset[:count]) * share

    def project(self, x: Tensor, weights: Tensor) -> Tensor:
        """``(features(x) @ weights).T``: (n, covariates), (width, m) -> (m, n)."""
        if self.is_linear:
            bias = torch.cat([self.offset, self.component_offset]) @ weights
            return (x @ self.on_inputs(weights) + bias).T
        # On a CPU this layout multiplies twice as fast, and the ramps should fit its cache.
        bias, on_ramps = (self.offset @ weights)[:, None], weights.T.contiguous() * self.scale
        parts = x.to_dense().split(_ROWS_IN_CACHE) if x.is_cpu else [x]
        return torch.cat(
            [torch.addmm(bias, on_ramps, self._ramps(part).T) for part in parts], dim=1
        )

    def on_inputs(self, weights: Tensor) -> Tensor:
        """Weights on a linear basis as weights on the covariates: (width, m) -> (covariates, m)."""
        own, shared = weights.split([len(self.column), len(self.component_sd)])
        return torch.addmm(own * self.scale[:, None], self.components, shared)

    def features(self, x: Tensor) -> Tensor:
        """The standardised features of a basis with ramps: (n, width)."""
        return self._ramps(x).mul_(self.scale).add_(self.offset)

    def _ramps(self, x: Tensor) -> Tensor:
        # Gathering rows of the transpose is several times faster than gathering columns.
        inputs = x.to_dense().T.contiguous()
        products = (inputs[self.pairs] - self.centre[self.pairs][..., None]).prod(0)
        rows = torch.cat([inputs, products]).index_select(0, self.column)
        return rows.clamp_min_(self.low[:, None]).clamp_max_(self.high[:, None]).T
