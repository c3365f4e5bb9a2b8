"""The ways to name an architecture, and building one without changing the user's objects."""

import argparse
import copy
import json
from collections.abc import Callable, Mapping
from functools import partial
from inspect import signature
from typing import Any, TypeAlias

from torch import nn

from nsm.errors import NsmError, check_choice
from nsm.nets import AdaptiveNet, ScoreNet
from nsm.registry import class_path, import_class
from nsm.types import Json

Factory: TypeAlias = Callable[[int], ScoreNet]
#: Options of the default network; a class path, alone or with ``init_args``; a class, or any
#: function of the number of columns; or a network that is already built.
Network: TypeAlias = Mapping[str, Any] | str | Factory | ScoreNet | None


def is_default_network(network: Network) -> bool:
    return network is None or (isinstance(network, Mapping) and "class_path" not in network)


def network_factory(network: Network) -> Factory:
    if isinstance(network, ScoreNet):
        return lambda columns: copy.deepcopy(network)
    if isinstance(network, nn.Module) or not (
        callable(network) or isinstance(network, str | Mapping)
    ):
        raise NsmError(
            f"The network must be a subclass of nsm.nets.ScoreNet, not a {type(network).__name__}. "
            "nsm.nets.EncoderNet turns any torch module into one."
        )
    if callable(network):
        return partial(_unshared, network)
    if isinstance(network, str) or "class_path" in network:
        return _from_description({"class_path": network} if isinstance(network, str) else network)
    for option in network:
        check_choice("network option", option, list(signature(AdaptiveNet).parameters)[1:])
    return partial(AdaptiveNet, **network)


def _unshared(make: Factory, columns: int) -> ScoreNet:
    """A copy, if the network holds weights that existed before, such as the user's encoder."""
    created: set[int] = set()
    hook = nn.modules.module.register_module_parameter_registration_hook
    with hook(lambda module, name, weights: created.add(id(weights))):
        net = make(columns)
    is_new = not isinstance(net, nn.Module) or created.issuperset(map(id, net.parameters()))
    return net if is_new else copy.deepcopy(net)


def _from_description(description: Mapping[str, Any]) -> Factory:
    """As the Lightning CLI reads ``model.net``, so that nested classes and types are built."""
    from jsonargparse import ArgumentParser

    kind = import_class(description["class_path"], home="nsm.nets")
    if not issubclass(kind, ScoreNet):
        raise NsmError(f"{kind.__name__} must be a subclass of nsm.nets.ScoreNet.")
    if not (description.get("init_args") or description.get("dict_kwargs")):
        return partial(_unshared, kind)
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--net", type=Callable[[int], ScoreNet])
    try:
        parsed = parser.parse_object({"net": {**description, "class_path": class_path(kind)}})
        return partial(_unshared, parser.instantiate_classes(parsed).net)
    except (argparse.ArgumentError, TypeError, ValueError) as error:
        raise NsmError(f"The options of {kind.__name__} cannot be used: {error}") from error


def describe_network(make: object) -> Json | None:
    """What rebuilds a class, or a partial of one with plain options. None for anything else."""
    kind, options = getattr(make, "func", make), getattr(make, "keywords", {})
    has_positional = isinstance(make, partial) and make.args
    if has_positional or not isinstance(kind, type) or "<locals>" in class_path(kind):
        return None
    try:
        return {"class_path": class_path(kind), "init_args": json.loads(json.dumps(options))}
    except TypeError:
        return None
