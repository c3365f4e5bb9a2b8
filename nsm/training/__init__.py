"""Training a score network with Lightning, and matching on what it learns."""

from nsm.training.embedding import Embedding, embed
from nsm.training.module import PropensityModule

__all__ = ["Embedding", "PropensityModule", "embed"]
