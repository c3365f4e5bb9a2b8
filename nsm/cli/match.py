"""``nsm match``: a whole study from a file."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nsm.errors import NsmError, NsmWarning
from nsm.study.choices import ORDERS, SCORES
from nsm.tables.options import add_reader_arguments, reader_options

if TYPE_CHECKING:
    from nsm.study.result import Match

_MATCH_OPTIONS = (
    "treatment treated_level outcome id covariates exclude drop_missing score_columns estimand "
    "method k replace exact trim ties order bins backend seed"
)


def _caliper(text: str) -> float | dict[str, float]:
    column, _, width = text.rpartition("=")
    try:
        return {column: float(width)} if column else float(width)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"'{text}' is neither a number of SDs, such as 0.2, nor COLUMN=WIDTH, such as age=2"
        ) from None


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nsm match",
        usage="nsm match FILE --treatment COL [--outcome COL] --out DIR [options]",
        description="Match treated rows with controls, check balance and estimate the effect.",
        allow_abbrev=False,
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COL"}
    parser.add_argument("file", metavar="FILE", help="CSV, TSV, Parquet, Excel, Stata, SPSS or SAS")

    add = parser.add_argument_group("columns").add_argument
    add("--treatment", required=True, metavar="COL", help="who was treated")
    add("--treated-level", metavar="VALUE", help="the value that means treated, if not 1 or yes")
    add("--outcome", metavar="COL", help="without it, no effect is estimated")
    add("--id", metavar="COL", help="labels the pairs")
    add("--covariates", **several, help="default: every column with no other role")
    add("--exclude", **several, help="columns that are not covariates")
    add("--drop-missing", action="store_true", help="drop rows that lack the treatment or outcome")

    add = parser.add_argument_group("matching").add_argument
    add("--score", choices=SCORES, metavar="NAME", help=f"{', '.join(SCORES)}; default: neural")
    add("--score-columns", **several, help="match on your own columns instead")
    add("--estimand", type=str.lower, choices=("att", "atc", "ate"), default="att")
    add("--method", choices=("nearest", "optimal", "cem"), default="nearest")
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
    add("--trim", action="store_true", help="leave out units beyond common support")
    add("--ties", choices=("random", "all"), default="random")
    add("--order", choices=ORDERS, help="who chooses first, without replacement")
    add("--bins", type=int, metavar="N", help="bins for each column, with --method cem")
    add("--backend", choices=("faiss", "kdtree", "approximate"), default="faiss")
    add("--seed", type=int, default=0, metavar="N")

    add = parser.add_argument_group("effect").add_argument
    add("--adjust", choices=("auto", "linear", "none"), help="the bias correction; default: auto")
    add("--level", type=float, metavar="P", help="of the interval; default: 0.95")
    add("--population", action="store_true", default=None, help="widen it to the population")
    add("--subgroups", **several, help="also estimate the effect by these columns")

    add = parser.add_argument_group("output").add_argument
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("--save", action="store_true", help="also write match.nsm, for nsm.load")
    add("--wandb", action="store_true", help="log the summary and balance table to W&B")
    add_reader_arguments(parser)
    return parser


def main(argv: list[str]) -> None:
    args = build_parser().parse_args(argv)
    given = {name: getattr(args, name) for name in ("adjust", "level", "population", "subgroups")}
    effect_options = {name: value for name, value in given.items() if value is not None}
    if effect_options and args.outcome is None:
        raise NsmError(f"--{next(iter(effect_options))} applies to an effect. Add --outcome COL.")
    if args.score and args.score_columns:
        raise NsmError("--score and --score-columns both say what to match on. Give only one.")
    subgroups = effect_options.pop("subgroups", [])

    from nsm.data.roles import check_columns
    from nsm.study import export
    from nsm.study.api import match
    from nsm.study.effect import Request
    from nsm.tables import read_table

    Request(**effect_options)  # refuses a bad level before the work
    export.check_destination(args.out, overwrite=args.overwrite, source=args.file)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NsmWarning)
        table = read_table(
            args.file,
            text_columns=[args.id] if args.id else [],
            columns=lambda name: _is_used(name, args),
            **reader_options(args),
        )
    on_reading = [str(warning.message) for warning in caught if warning.category is NsmWarning]
    check_columns(subgroups, list(table.columns), "subgroups")
    options = {name: getattr(args, name) for name in _MATCH_OPTIONS.split()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NsmWarning)  # they are all in the summary and the report
        result = match(table, score=args.score or "neural", caliper=args.caliper, **options)
        result.warnings = (*on_reading, *result.warnings)
        summary = export.write_results(
            result, args.out, effect_options, subgroups=subgroups, save=args.save
        )
    show(result.describe(**effect_options))
    show(f"\nResults are in {args.out}. Open {Path(args.out, 'report.html')}.")
    if args.wandb:
        _log_to_wandb(result, summary, args.out)


def show(text: str) -> None:
    """Print, even where the terminal lacks a label's characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def _is_used(name: str, args: argparse.Namespace) -> bool:
    named = [args.treatment, args.outcome, args.id]
    for names in (args.covariates, args.score_columns, args.exact, args.subgroups):
        named += names or []
    named += [column for part in args.caliper or [] if isinstance(part, dict) for column in part]
    return name in named or (args.covariates is None and name not in (args.exclude or []))


def _log_to_wandb(result: "Match", summary: dict[str, Any], folder: str) -> None:
    import wandb

    from nsm.tracking import wandb_run

    with wandb_run(folder, config=summary["settings"], job_type="match") as run:
        run.summary.update({k: v for k, v in summary.items() if isinstance(v, int | float)})
        worst = result.balance().sort_values("smd_after", key=abs, ascending=False)
        run.log({"balance": wandb.Table(dataframe=worst.head(1000).reset_index())})
