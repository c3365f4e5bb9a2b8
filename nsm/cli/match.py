"""``nsm match``: a whole study from a file."""

import argparse
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from nsm.cli.study_options import add_output_arguments, add_study_arguments, parse, read_study
from nsm.errors import NsmError, recorded_warnings
from nsm.progress import notice

if TYPE_CHECKING:
    from nsm.study.collection import Collection
    from nsm.study.result import Match
    from nsm.types import Json

_EFFECT_OPTIONS = ("adjust", "level", "population", "horizon", "multiplicity", "subgroups")
_CELLS_ON_DISK = 50_000_000


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nsm match",
        usage="nsm match FILE --treatment COL [--outcome COL] --out DIR [options]",
        description="Match treated rows with controls, check balance and estimate the effect.",
        allow_abbrev=False,
    )
    add_study_arguments(parser)
    add = parser.add_argument_group("several imputations or arms").add_argument
    add("--imputation", metavar="COL", help="numbers the imputations of a stacked file")
    add("--reference", metavar="ARM", help="compare each other arm of the treatment with this one")
    add("--focal", metavar="ARM", help="in this arm's units; default: in everyone")
    add("--multiplicity", choices=("none", "bonferroni"), help="allow for the number of contrasts")

    add = parser.add_argument_group("effect").add_argument
    add("--adjust", choices=("auto", "linear", "none"), help="the bias correction; default: auto")
    add("--level", type=float, metavar="P", help="of the interval; default: 0.95")
    add("--population", action="store_true", default=None, help="widen it to the population")
    add("--horizon", type=float, metavar="TIME", help="for the risk and the restricted mean")
    add(
        "--subgroups",
        nargs="+",
        action="extend",
        metavar="COL",
        help="also estimate the effect by these columns",
    )

    add = add_output_arguments(parser).add_argument
    add("--save", action="store_true", help="also write match.nsm, for nsm.load")
    add("--scratch-dir", metavar="DIR", help="keep large working arrays here, not in memory")
    add("--wandb", action="store_true", help="log the effect, the balance and the report to W&B")
    return parser


def main(argv: list[str]) -> None:
    args = parse(build_parser(), argv)
    effect_options = {
        name: getattr(args, name) for name in _EFFECT_OPTIONS if getattr(args, name) is not None
    }
    _check(args, effect_options)
    notice(f"Reading {args.file}")
    with _working_space(args):
        _run(args, effect_options)


def _working_space(args: argparse.Namespace) -> AbstractContextManager[None]:
    """The disk for a large Parquet file, by default that of the results; otherwise memory."""
    from nsm.scratch import scratch_space
    from nsm.tables.typed_formats import parquet_cells

    if args.scratch_dir is not None and not Path(args.scratch_dir).is_dir():
        raise NsmError(f"There is no folder '{args.scratch_dir}' (--scratch-dir). Create it first.")
    if args.scratch_dir is None and parquet_cells(Path(args.file).expanduser()) < _CELLS_ON_DISK:
        return nullcontext()
    folder = Path(args.scratch_dir or args.out).absolute()
    return scratch_space(next(path for path in (folder, *folder.parents) if path.is_dir()))


def _run(args: argparse.Namespace, effect_options: "Json") -> None:
    subgroups = effect_options.pop("subgroups", [])

    from nsm.data.roles import check_columns
    from nsm.study import api, export
    from nsm.study.effect import Request

    Request.of(None, effect_options)  # refuses a bad level before the work
    export.check_destination(args.out, overwrite=args.overwrite, source=args.file)
    with recorded_warnings() as on_reading:
        table, options = read_study(args, [*subgroups, *filter(None, [args.imputation])])
    subgroups = table.names(subgroups)
    check_columns(subgroups, table.columns, "subgroups")
    with recorded_warnings():  # they are all in the summary and the report
        result: Match | Collection
        if args.reference is not None:
            result = api.match_arms(table, reference=args.reference, focal=args.focal, **options)
        elif args.imputation is not None:
            result = api.match_imputed(table, imputation=args.imputation, **options)
        else:
            result = api.match(table, **options)
        result.warnings = (*on_reading, *result.warnings)
        summary = export.write_results(
            result, args.out, effect_options, subgroups=subgroups, save=args.save
        )
    print(result.describe(**effect_options))
    print(f"\nResults are in {args.out}. Open {Path(args.out, 'report.html')}.")
    if args.wandb:
        _log_to_wandb(result, summary, effect_options, args.out)


def _check(args: argparse.Namespace, effect_options: "Json") -> None:
    if effect_options and args.outcome is None and not args.negative_controls:
        raise NsmError(f"--{next(iter(effect_options))} applies to an effect. Add --outcome COL.")
    for option, needed in (
        ("horizon", "time"),
        ("focal", "reference"),
        ("multiplicity", "reference"),
    ):
        if getattr(args, option) is not None and getattr(args, needed) is None:
            raise NsmError(f"--{option} applies only with --{needed}. Add that, or leave it out.")
    several = [
        name for name in ("reference", "imputation", "subgroups") if getattr(args, name) is not None
    ]
    if len(several) > 1:
        raise NsmError(f"--{several[0]} cannot be combined with --{several[1]}. Leave one out.")


def _log_to_wandb(
    result: "Match | Collection", summary: "Json", effect_options: "Json", folder: str
) -> None:
    from nsm.study.result import Match
    from nsm.study.wandb_log import log_study
    from nsm.tracking import wandb_run

    with wandb_run(folder, config=summary["settings"], job_type="match") as run:
        run.summary.update({k: v for k, v in summary.items() if isinstance(v, int | float)})
        if isinstance(result, Match):
            log_study(run, result, summary, effect_options)
