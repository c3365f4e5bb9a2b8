"""Fine-tuning a pretrained text encoder to predict treatment."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from nsm.data.blocks.pretrained import loading
from nsm.errors import NsmError
from nsm.nets.base import ScoreNet
from nsm.nets.mlp import perceptron
from nsm.types import Part


class TransformerNet(ScoreNet):
    """The data's ``text_model`` on its token ids, then a linear score layer and a head.

    A text's tokens are averaged over all its windows. Other covariates join that mean.

    Args:
        in_features: Number of input columns.
        score_width: Width of the balancing score.
        hidden: Width of each hidden layer of the head.
        train_embeddings: Whether the table of token embeddings is trained too.
    """

    takes_flat_rows = True
    takes_half_precision = False  # token ids do not fit in 16 bits

    def __init__(
        self,
        in_features: int,
        *,
        score_width: int = 32,
        hidden: Sequence[int] = (32,),
        train_embeddings: bool = False,
    ) -> None:
        super().__init__()
        self.in_features, self.score_width = in_features, score_width
        self.train_embeddings = train_embeddings
        self.head = perceptron([score_width, *hidden, 1])

    def set_layout(self, layout: Mapping[str, Part]) -> None:
        super().set_layout(layout)
        self.texts = {name: p for name, p in layout.items() if p.model and len(p.shape) == 2}
        if not self.texts:
            raise NsmError(
                "TransformerNet needs token ids. Train it with 'nsm fit --config finetune' and "
                "--data.text '[COL]', and match with that run's checkpoint."
            )
        model = str(next(iter(self.texts.values())).model)
        with loading("transformers", model, "text_model") as library:
            self.encoder = library.AutoModel.from_pretrained(model).float().train()
        self.encoder.get_input_embeddings().requires_grad_(self.train_embeddings)
        if getattr(self.encoder, "pooler", None) is not None:
            self.encoder.pooler = None  # unused, which DDP does not allow
        tokens = sum(part.stop - part.start for part in self.texts.values())
        width = len(self.texts) * self.encoder.config.hidden_size + self.in_features - tokens
        self.score_layer = nn.Linear(width, self.score_width)

    def score(self, x: Tensor) -> Tensor:
        parts = [
            self._pooled(part.long()) if name in self.texts else part.flatten(1)
            for name, part in self.split(x).items()
        ]
        return self.score_layer(torch.cat(parts, dim=1))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.score(x)).squeeze(-1)

    def score_and_logit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        score = self.score(x)
        return score, self.head(score).squeeze(-1)

    def _pooled(self, ids: Tensor) -> Tensor:
        """(n, windows, tokens), with padding below 0 -> (n, hidden size)."""
        present = ids >= 0
        unit, window = present.any(2).nonzero(as_tuple=True)
        totals = self.score_layer.weight.new_zeros(len(ids), self.encoder.config.hidden_size)
        for part in torch.arange(len(unit), device=ids.device).split(64) if len(unit) else ():
            mask = present[unit[part], window[part]]
            mask = mask[:, : int(mask.sum(1).max())]
            tokens = ids[unit[part], window[part], : mask.shape[1]].clamp(min=0)
            hidden = self.encoder(input_ids=tokens, attention_mask=mask.long()).last_hidden_state
            totals = totals.index_add(0, unit[part], (hidden * mask[..., None]).sum(1).to(totals))
        return totals / present.sum((1, 2)).clamp(min=1)[:, None]
