"""The three kinds of method that a benchmark compares."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nsm.bench.recipes import resolve_recipe
from nsm.config_files import check_keys
from nsm.errors import NsmError, check_choice
from nsm.registry import SCORES

NO_MATCHING = "no_matching"
_KEYS = {
    "baseline": ("baseline",),
    "network": ("network", "options", "match_on"),
    "match": ("match", "effect"),
}
_SET_BY_THE_BENCHMARK = ("treatment", "outcome", "seed", "progress")


@dataclass(frozen=True)
class Method:
    """Methods of one ``kind`` with an equal ``fit`` share it, and differ in how they ``use`` it."""

    kind: str
    fit: Any
    use: Any = None


def read_method(name: str, description: Any, folder: Path) -> Method:
    """``folder`` holds the config, and so any file that the method names."""
    kinds = [kind for kind in _KEYS if isinstance(description, Mapping) and kind in description]
    if len(kinds) != 1:
        raise NsmError(f"Method '{name}' needs exactly one of 'baseline', 'network' and 'match'.")
    kind = kinds[0]
    check_keys(description, _KEYS[kind], f"method '{name}'")
    if kind == "baseline":
        if "." not in str(description[kind]):
            check_choice("baseline", description[kind], [*SCORES.names, NO_MATCHING])
        if description[kind] != NO_MATCHING and SCORES.resolve(description[kind]).needs_outcome:
            raise NsmError(f"Method '{name}' needs the outcome. Give it as match: {{score: ...}}.")
        return Method(kind, description[kind])
    if kind == "network":
        match_on = description.get("match_on", "score")
        check_choice("match_on", match_on, ("score", "propensity"))
        beside = folder / str(description[kind])
        config = str(beside if beside.is_file() else description[kind])
        return Method(
            kind, resolve_recipe(config, _options(name, description, "options")), match_on
        )
    match, effect = _options(name, description, "match"), _options(name, description, "effect")
    for option in _SET_BY_THE_BENCHMARK:
        if option in match or option in effect:
            raise NsmError(f"Method '{name}' sets '{option}', which the benchmark does. Remove it.")
    if match.get("estimand", "att") != "att":
        raise NsmError(f"Benchmarks measure the ATT. Remove 'estimand' from method '{name}'.")
    return Method(kind, match, effect)


def _options(name: str, description: Mapping[str, Any], key: str) -> dict[str, Any]:
    options = description.get(key) or {}
    if not isinstance(options, Mapping):
        raise NsmError(f"'{key}' of method '{name}' must map options to values, or be {{}}.")
    return dict(options)
