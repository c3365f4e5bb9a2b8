"""Training a score network with Lightning, and matching on what it learns."""

from nsm.training.embedding import Embedding, embed
from nsm.training.evaluation import Evaluation
from nsm.training.module import PropensityModule
from nsm.training.score_matching import ScoreMatching

__all__ = ["Embedding", "Evaluation", "PropensityModule", "ScoreMatching", "embed"]
