"""``nsm compare``: several designs on a file, before any outcome is seen."""

import argparse
from pathlib import Path

from nsm.cli.study_options import (
    add_output_arguments,
    add_study_arguments,
    mapping,
    parse,
    read_study,
)
from nsm.errors import recorded_warnings
from nsm.progress import notice


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nsm compare",
        usage="nsm compare FILE --treatment COL [--outcome COL] --out DIR [options]",
        description="Compare designs by balance and effective sample size. No outcome is read.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--designs",
        type=mapping,
        metavar="MAP",
        help="your own, such as '{pairs: {replace: false}, ten: {k: 10}}'",
    )
    add_study_arguments(parser)
    add_output_arguments(parser)
    return parser


def main(argv: list[str]) -> None:
    args = parse(build_parser(), argv)

    notice(f"Reading {args.file}")
    from nsm.storage import write_json
    from nsm.study import api, export
    from nsm.tables import write_csv

    export.check_destination(args.out, overwrite=args.overwrite, source=args.file)
    table, options = read_study(args, [])
    with recorded_warnings():  # they are in the summary and the report
        designs = api.compare_designs(table, designs=args.designs, **options)
    with export.replacing_results(args.out) as scratch:
        write_csv(designs.table.reset_index(), scratch / "designs.csv")
        designs.report(scratch / "report.html")
        write_json(scratch / "summary.json", designs.summary())
    print(f"{designs!r}\n\nResults are in {args.out}. Open {Path(args.out, 'report.html')}.")
