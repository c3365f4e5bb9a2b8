"""The options that ``nsm match`` and ``nsm compare`` share, and the table that they name."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nsm.errors import NsmError, NsmWarning, suggestion
from nsm.registry import ESTIMANDS, METHODS, ORDERS, SCORES, Registry, allow_imports_from
from nsm.tables.options import add_reader_arguments, reader_options

if TYPE_CHECKING:
    from nsm.data.table import Table
    from nsm.training.fitted import FittedNetwork
    from nsm.types import Json

_MATCH_OPTIONS = (
    "treatment treated_level outcome id covariates exclude drop_missing score_columns estimand "
    "method k replace caliper exact trim ties order bins backend seed defaults "
    "text text_model images image_model categorical event_level time exposure negative_controls "
    "cluster sample_weight subclasses tolerance time_limit"
)


def _name_or_path(registry: Registry) -> dict[str, Any]:
    def check(text: str) -> str:
        if "." not in text and text not in registry.names:
            raise argparse.ArgumentTypeError(
                f"unknown '{text}'. {suggestion(text, registry.names)}"
            )
        return text

    names = ", ".join(registry.names)
    listed = f"{names}, or the path of a class; default: {registry.names[0]}"
    return {"type": check, "metavar": "NAME", "help": listed}


def mapping(text: str) -> dict[str, object]:
    import yaml
    from jsonargparse import get_loader

    try:
        return dict(get_loader("yaml")(text))
    except (yaml.YAMLError, TypeError, ValueError):
        raise argparse.ArgumentTypeError(f"'{text}' is not like '{{name: value}}'") from None


def _named_file(text: str) -> tuple[str, str]:
    name, has_name, file = text.partition("=")
    return (name, file) if has_name else (Path(text).stem, text)


def _caliper(text: str) -> float | dict[str, float]:
    column, _, width = text.rpartition("=")
    try:
        return {column: float(width)} if column else float(width)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"'{text}' is neither a number of SDs, such as 0.2, nor COLUMN=WIDTH, such as age=2"
        ) from None


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COL"}
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="CSV, TSV, Parquet, Excel, Stata, SPSS, SAS or R"
    )

    add = parser.add_argument_group("columns").add_argument
    add("--treatment", required=True, metavar="COL", help="who was treated")
    add("--treated-level", metavar="VALUE", help="the value that means treated, if not 1 or yes")
    add("--outcome", **several, help="one or more; without it, no effect is estimated")
    add("--event-level", metavar="VALUE", help="the outcome's value that is the event")
    add("--time", **several, help="an event's follow-up: durations, or start and end dates")
    add("--exposure", metavar="COL", help="the time over which the outcome was counted")
    add("--negative-controls", **several, help="outcomes that treatment cannot affect")
    add("--cluster", metavar="COL", help="rows that belong together")
    add("--sample-weight", metavar="COL", help="survey weights")
    add("--id", metavar="COL", help="labels the pairs")
    add("--covariates", **several, help="default: every column with no other role")
    add("--exclude", **several, help="columns that are not covariates")
    add("--categorical", **several, help="covariates whose numbers are codes")
    add("--drop-missing", action="store_true", help="drop rows that lack the treatment or outcome")

    add = parser.add_argument_group("text, images, arrays and codes as covariates").add_argument
    add("--text", **several, help="columns of free text")
    add("--text-model", metavar="NAME", help="a sentence-transformers model; default: n-grams")
    add("--images", **several, help="columns of paths to image files")
    add("--image-model", metavar="NAME", help="a transformers model; default: the pixels")
    add(
        "--arrays",
        nargs="+",
        action="extend",
        type=_named_file,
        metavar="NAME=FILE",
        help=".npy files, a row a unit",
    )
    add("--codes", metavar="FILE", help="a table with a row for each event")
    add("--codes-id", metavar="COL", help="its column that names the unit; default: as --id")
    add("--codes-code", metavar="COL", help="its column of codes")
    add("--codes-date", metavar="COL", help="its column of dates")
    add("--codes-before", metavar="COL", help="the index date; only earlier events count")
    add("--codes-days", type=float, metavar="N", help="and only those at most N days earlier")

    add = parser.add_argument_group("matching").add_argument
    add("--score", **_name_or_path(SCORES))
    add("--checkpoint", metavar="RUN", help="match on a trained run's frozen network")
    add("--network", metavar="CLASS", help="train your own ScoreNet, such as my_net.Class")
    add("--network-options", type=mapping, metavar="MAP", help="such as '{width: 4}'")
    add("--score-columns", **several, help="match on your own columns instead")
    add("--estimand", type=str.lower, choices=ESTIMANDS, help="default: att")
    add("--method", **_name_or_path(METHODS), default="nearest")
    add("--k", type=int, metavar="N", help="matches a unit; default: up to 10 if neural, else 1")
    add("--no-replace", dest="replace", action="store_false", help="use each row at most once")
    add(
        "--caliper",
        type=_caliper,
        action="append",
        metavar="SD|COL=WIDTH",
        help="SDs of the logit propensity, or a column's raw width; may be repeated",
    )
    add("--exact", **several, help="columns on which matches must agree")
    add(
        "--trim",
        nargs="?",
        const=True,
        default=False,
        metavar="P",
        help="leave out units beyond common support, or with a propensity within P of 0 or 1",
    )
    add("--ties", choices=("random", "all"), default="random")
    add("--order", choices=ORDERS, help="who chooses first, without replacement")
    add("--bins", type=int, metavar="N", help="bins for each column, with --method cem")
    add("--subclasses", type=int, metavar="N", help="with --method subclass; default: 6")
    add(
        "--tolerance",
        type=float,
        metavar="SMD",
        help="default: 0.05 for cardinality, 0 for entropy",
    )
    add("--time-limit", type=float, metavar="SECONDS", help="for its search; default: 60")
    add("--backend", choices=("faiss", "kdtree", "approximate"), default="faiss")
    add("--defaults", type=mapping, metavar="MAP", help="overrides, such as '{steps: 800}'")
    add("--seed", type=int, default=0, metavar="N")


def add_output_arguments(parser: argparse.ArgumentParser) -> "argparse._ArgumentGroup":
    group = parser.add_argument_group("output")
    group.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    group.add_argument(
        "--overwrite", action="store_true", help="replace earlier results in that folder"
    )
    add_reader_arguments(parser)
    return group


def parse(parser: argparse.ArgumentParser, argv: list[str]) -> argparse.Namespace:
    """FILE may follow ``--outcome COL`` or ``--trim``, which would take it for a value."""
    args = parser.parse_args(argv)
    if args.file is None and isinstance(args.trim, str):
        args.file, args.trim = args.trim, True
    elif args.file is None and len(args.outcome or ()) > 1:
        args.file = args.outcome.pop()
    if args.file is None:
        parser.error("the following arguments are required: FILE")
    try:
        args.trim = float(args.trim) if isinstance(args.trim, str) else args.trim
    except ValueError:
        parser.error(f"argument --trim: '{args.trim}' is not a propensity, such as 0.05")
    if args.score and args.score_columns:
        raise NsmError("--score and --score-columns both say what to match on. Give only one.")
    return args


def read_study(args: argparse.Namespace, also_used: list[str]) -> tuple["Table", "Json"]:
    """The table, and the other arguments of ``nsm.match``."""
    from nsm.data.files import table_with_files
    from nsm.tables import read_table

    allow_imports_from([Path.cwd()])
    options = {name: getattr(args, name) for name in _MATCH_OPTIONS.split()}
    options |= {"score": args.score or "neural", "network": args.network_options}
    if args.network:
        options["network"] = {"class_path": args.network, "init_args": args.network_options or {}}
    for name in ("outcome", "time"):
        options[name] = options[name] and (
            options[name][0] if len(options[name]) == 1 else tuple(options[name])
        )
    frozen = _checkpoint(args, options["network"]) if args.checkpoint else None
    trained_on = frozen.source_columns if frozen else None
    frame = read_table(
        args.file,
        text_columns=[*filter(None, [args.id]), *(args.text or ()), *(args.images or ())],
        columns=lambda name: _is_used(name, args, trained_on, also_used),
        **reader_options(args),
    )
    table = table_with_files(
        frame, args.file, dict(args.arrays or ()), _codes(args), reader_options(args)
    )
    options = {name: value for name, value in options.items() if value is not None}
    return table, options | {"checkpoint": frozen}


def _codes(args: argparse.Namespace) -> "Json":
    given = {key: getattr(args, f"codes_{key}") for key in ("id", "code", "date", "before", "days")}
    if args.codes is None and not any(given.values()):
        return {}
    return given | {"path": args.codes, "id": args.codes_id or args.id}


def _checkpoint(args: argparse.Namespace, network: "Json | None") -> "FittedNetwork":
    from nsm.training.fitted import FittedNetwork

    frozen, given = FittedNetwork.of(args.checkpoint, network), reader_options(args)
    codes = (frozen.data_options.get("reader") or {}).get("missing")
    if codes and not given.get("missing"):
        warnings.warn(
            f"The run read {codes} as missing values, and this command does not. If this file has "
            "such codes too, add --missing.",
            NsmWarning,
            stacklevel=1,
        )
    return frozen


def _is_used(name: str, args: argparse.Namespace, trained_on: list | None, also: list[str]) -> bool:
    from nsm.tables.words import closest_name

    named = [args.treatment, args.id, args.codes_id, args.codes_before, args.cluster]
    named += [args.sample_weight, args.exposure, *(args.time or ()), *(args.outcome or ())]
    for names in (
        args.covariates,
        trained_on,
        args.score_columns,
        args.exact,
        args.negative_controls,
        also,
    ):
        named += names or []
    named += [column for part in args.caliper or [] if isinstance(part, dict) for column in part]
    by_default = args.covariates is None and trained_on is None
    is_named, is_excluded = (
        any(closest_name(each, [name]) == name for each in names or ())
        for names in (named, args.exclude)
    )
    return is_named or (by_default and not is_excluded)
