"""What a benchmark runs: a data set, its draws, seeds and methods, read from YAML."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nsm.bench.methods import Method, read_method
from nsm.config_files import check_keys, read_yaml
from nsm.configs import find_config
from nsm.data import CohortDataModule
from nsm.datamodules import ACIC2016DataModule
from nsm.errors import NsmError, check_choice, listing
from nsm.registry import allow_imports_from, import_class
from nsm.storage import StrPath

SPLITS = ("in_sample", "hold_out", "all")
_KEYS = ("extends", "dataset", "title", "data", "vary", "draws", "seeds", "splits", "methods")
_COMPARISONS = ("published", "competition")


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A benchmark. ``load_plan`` makes one; docs/bench.md describes the fields."""

    dataset: str
    title: str
    data: dict[str, Any]
    vary: str | None
    draws: list[int]
    seeds: list[int]
    splits: list[str]
    methods: dict[str, Method]
    published: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    competition: bool = False
    #: These two describe the machine and not the experiment, so they are never stored.
    data_dir: str | None = None
    import_folders: list[str] = field(default_factory=list)

    @property
    def unit(self) -> str:
        """What a draw is called."""
        return self.vary or "draw"

    def datamodule(self, draw: int) -> CohortDataModule:
        """One draw's data."""
        allow_imports_from(self.import_folders)
        kind = import_class(self.data["class_path"])
        if not issubclass(kind, CohortDataModule):
            raise NsmError(f"{kind.__name__} must be a subclass of nsm.data.CohortDataModule.")
        options = self.data["init_args"] | ({self.vary: draw} if self.vary else {})
        signature = inspect.signature(kind)
        if self.data_dir and "data_dir" in signature.parameters:
            options["data_dir"] = self.data_dir
        try:
            signature.bind(**options)
        except TypeError as error:
            raise NsmError(
                f"{kind.__name__} cannot be made: {error}. Check 'init_args' and 'vary'."
            ) from error
        return kind(**options)


def load_plan(
    config: StrPath | Mapping[str, Any],
    *,
    draws: int | str | Sequence[int] | None = None,
    seeds: int | str | Sequence[int] | None = None,
    methods: Sequence[str] | None = None,
    shard: tuple[int, int] | None = None,
    data_dir: StrPath | None = None,
) -> Plan:
    """Read a benchmark, and narrow it if asked.

    Args:
        config: A shipped name, a YAML file, or such a file's content.
        draws: How many, counted from 1; or which, as a list or as text like ``"3-5,9"``.
        seeds: Likewise, counted from 0.
        methods: Which of the config's methods to run.
        shard: ``(2, 4)`` keeps the second of four equal shares of the draws.
        data_dir: Where data sets lie. Defaults to NSM_DATA_DIR, then to the cache folder.
    """
    content, folders = _read(config, Path.cwd(), seen=[])
    for key in ("dataset", "data", "draws", "methods"):
        if not content.get(key):
            raise NsmError(f"The benchmark has no '{key}'. Add it, or extend one that has.")
    data = content["data"]
    check_keys(data, ("class_path", "init_args"), "'data'")
    options = dict(data.get("init_args") or {})
    configured_dir = options.pop("data_dir", None)
    splits = content.get("splits", list(SPLITS[:2]))
    splits = splits if isinstance(splits, list) else [splits]
    for split in splits:
        check_choice("split", split, SPLITS)
    if not splits or ("all" in splits and len(splits) > 1):
        raise NsmError("'splits' takes in_sample, hold_out or both, or else all on its own.")
    for name in methods or ():
        check_choice("method", name, list(content["methods"]))
    import_folders = [str(folder) for folder in dict.fromkeys([Path.cwd(), *folders])]
    allow_imports_from(import_folders)
    plan = Plan(
        dataset=str(content["dataset"]),
        title=str(content.get("title", content["dataset"])),
        data={"class_path": data.get("class_path"), "init_args": options},
        vary=content.get("vary", "draw"),
        draws=_numbers("draws", content["draws"] if draws is None else draws, first=1),
        seeds=_numbers("seeds", content.get("seeds", 1) if seeds is None else seeds, first=0),
        splits=list(dict.fromkeys(splits)),
        methods={
            name: read_method(name, description, folder)
            for name, (description, folder) in content["methods"].items()
            if not methods or name in methods
        },
        published=content.get("published") or {},
        competition=bool(content.get("competition")),
        data_dir=str(data_dir) if data_dir else configured_dir,
        import_folders=import_folders,
    )
    _check(plan)
    return replace(plan, draws=_share(plan.draws, *shard)) if shard else plan


def _check(plan: Plan) -> None:
    if plan.vary is None and len(plan.draws) > 1:
        raise NsmError("With 'vary: null' every draw is the same data. Set 'draws' to 1.")
    if plan.competition and not (
        plan.splits == ["all"] and isinstance(plan.datamodule(plan.draws[0]), ACIC2016DataModule)
    ):
        raise NsmError("'competition' needs the ACIC2016DataModule and 'splits: [all]'.")
    try:
        figures = [row for method in plan.published.values() for row in method.values()]
        is_valid = all(len([value + 0.0 for value in row]) == len(plan.splits) for row in figures)
    except (AttributeError, TypeError):
        is_valid = False
    if not is_valid:
        raise NsmError("'published' needs a figure for each split, as in pca: {att_error: [1, 2]}.")


def _read(config: Any, folder: Path, seen: list[Path]) -> tuple[dict[str, Any], list[Path]]:
    """The config on top of the one it extends. Each method is paired with its file's folder."""
    folders = []
    if not isinstance(config, Mapping):
        beside = folder / config
        path = (beside if beside.is_file() else find_config(str(config), group="bench")).resolve()
        if path in seen:
            raise NsmError(f"'{path}' extends itself. Remove or change 'extends'.")
        config, folder, seen = read_yaml(path), path.parent, [*seen, path]
        folders.append(folder)
    check_keys(config, _KEYS + _COMPARISONS, "the benchmark")
    base: dict[str, Any] = {}
    if config.get("extends"):
        base, inherited = _read(str(config["extends"]), folder, seen)
        folders += inherited
    own = config.get("methods") or {}
    if not isinstance(own, Mapping):
        raise NsmError(
            "'methods' must map each name to its description, as in pca: {baseline: pca}."
        )
    # Published figures hold only for the data and the methods that they were measured with.
    if config.keys() & {"data", "vary", "splits"}:
        base = {key: value for key, value in base.items() if key not in (*_COMPARISONS, "title")}
    base["published"] = {
        name: figures for name, figures in (base.get("published") or {}).items() if name not in own
    }
    methods = base.get("methods", {}) | {str(name): (own[name], folder) for name in own}
    methods = {name: method for name, method in methods.items() if method[0] is not None}
    return {**base, **config, "methods": methods}, folders


def _numbers(option: str, given: Any, *, first: int) -> list[int]:
    numbers: Iterable[int] = []
    try:
        if isinstance(given, int) or str(given).isdigit():
            numbers = range(first, first + int(given))
        else:
            parts = given.split(",") if isinstance(given, str) else map(str, given)
            ends = [part.partition("-") for part in parts if part]
            spans = [range(int(low), int(high if dash else low) + 1) for low, dash, high in ends]
            numbers = [number for span in spans for number in span] if all(spans) else []
    except (TypeError, ValueError):
        pass
    if not numbers:
        raise NsmError(
            f"'{option}' is {given!r}. Give a count of 1 or more, or a selection such as 3-5,9."
        )
    return sorted(set(numbers))


def _share(draws: list[int], number: int, shards: int) -> list[int]:
    if not 1 <= number <= shards <= len(draws):
        raise NsmError(
            f"There is no shard {number}/{shards} of the draws {listing(draws)}. Count shards "
            "from 1, and make no more of them than there are draws."
        )
    return draws[number - 1 :: shards]
