"""Architectures: plain torch modules that give a propensity logit and a balancing score."""

from nsm.nets.adapter import EncoderNet
from nsm.nets.adaptive import AdaptiveNet
from nsm.nets.base import ScoreNet
from nsm.nets.dragonnet import DragonNet
from nsm.nets.mlp import MLP
from nsm.nets.transformer import TransformerNet

__all__ = ["MLP", "AdaptiveNet", "DragonNet", "EncoderNet", "ScoreNet", "TransformerNet"]
