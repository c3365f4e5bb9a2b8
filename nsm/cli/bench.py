"""``nsm bench``."""

import argparse

from nsm.errors import NsmError
from nsm.progress import notice


def main(argv: list[str]) -> None:
    options = _parser().parse_args(argv)
    narrowing = (options.draws, options.seeds, options.methods, options.shard)
    if options.merge and any(option is not None for option in narrowing):
        raise NsmError("--merge joins whole folders. Leave out the options that choose runs.")

    notice("Loading PyTorch Lightning")
    from nsm import bench

    if options.merge:
        results = bench.merge(options.merge, options.out, data_dir=options.data_dir)
    else:
        plan = bench.load_plan(
            options.config,
            draws=options.draws,
            seeds=options.seeds,
            methods=options.methods,
            shard=options.shard,
            data_dir=options.data_dir,
        )
        results = bench.run(plan, options.out, jobs=options.jobs)
    for table in results.tables():
        print(table, end="\n\n")
    bench.write_outputs(results, options.out, wandb=not options.no_wandb)
    print(f"Results are in {options.out}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nsm bench",
        description="Compare methods over draws and seeds. Repeat a command to resume it.",
        allow_abbrev=False,
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "config", nargs="?", metavar="NAME_OR_PATH", help="acic2016, ihdp, news... or a YAML file"
    )
    source.add_argument("--merge", nargs="+", metavar="DIR", help="join finished shards")
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add("--draws", metavar="N", help="the first N draws, or a selection such as 3-5,9")
    add("--seeds", metavar="N", help="the first N seeds, from 0, or a selection such as 3-5,9")
    add("--methods", nargs="+", metavar="NAME", help="only these of the config's methods")
    add("--shard", type=_shard, metavar="I/N", help="only share I of N of the draws, from 1")
    add("--jobs", type=int, default=1, metavar="N", help="processes, each using one core")
    add("--data-dir", "--data.data_dir", dest="data_dir", metavar="DIR", help="where data sets lie")
    add("--no-wandb", action="store_true", help="log nothing to W&B")
    return parser


def _shard(text: str) -> tuple[int, int]:
    number, _, shards = text.partition("/")
    if not (number.isdigit() and shards.isdigit()):
        raise argparse.ArgumentTypeError(f"'{text}' is not a share such as 2/4")
    return int(number), int(shards)
