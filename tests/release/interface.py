"""The public interface of the installed release, as plain values."""

import importlib
import inspect
import pkgutil

import nsm


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def described(parameter):
        default = parameter.default
        if default is parameter.empty:
            return parameter.kind.name
        is_plain = isinstance(default, str | int | float | tuple | None)
        return f"{parameter.kind.name} = {repr(default) if is_plain else '...'}"

    return {parameter.name: described(parameter) for parameter in parameters}


def _members(kind):
    """The public methods, properties and fields that nsm's own classes define."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("nsm")]
    return {
        name
        for base in ours
        for name in (*vars(base), *vars(base).get("__annotations__", ()))
        if not name.startswith("_")
    }


def public_names():
    """Every name in an ``__all__``, and each member of such a class, with its parameters."""
    packages = [f"nsm.{found.name}" for found in pkgutil.iter_modules(nsm.__path__) if found.ispkg]
    names = {}
    for package in {"nsm", "nsm.configs", "nsm.datamodules", "nsm.diagnostics.metrics", *packages}:
        module = importlib.import_module(package)
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            names[f"{package}.{name}"] = _parameters(value) if callable(value) else None
            for member in _members(value) if inspect.isclass(value) else ():
                found = getattr(value, member, None)
                is_method = inspect.isroutine(found)
                names[f"{package}.{name}.{member}"] = _parameters(found) if is_method else None
    return dict(sorted(names.items()))


def class_paths():
    """Where the classes that a config can name are defined."""
    from pytorch_lightning import Callback, LightningDataModule

    from nsm.nets import ScoreNet

    for module in ("nsm.bench.grid", "nsm.cli.lightning"):
        importlib.import_module(module)
    found, waiting = set(), [Callback, LightningDataModule, ScoreNet]
    while waiting:
        kind = waiting.pop()
        waiting += kind.__subclasses__()
        if kind.__module__.startswith("nsm."):
            found.add(f"{kind.__module__}.{kind.__name__}")
    return sorted(found)


def flags():
    """Each command's options. Those of ``fit`` are the config's keys too."""
    from nsm.cli import bench, match, sweep
    from nsm.cli.run_config import parse

    parsers = {"match": match.build_parser(), "bench": bench._parser(), "sweep": sweep._parser()}
    parsers["fit"] = parse("fit", ["--config", "demo"])[0].parser
    return {
        command: sorted(flag for action in parser._actions for flag in action.option_strings)
        for command, parser in parsers.items()
    }
