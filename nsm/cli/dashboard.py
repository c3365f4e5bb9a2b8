"""``nsm dashboard``: save a ready-made view in a W&B project."""

import argparse
import os

from nsm.progress import notice


def main(argv: list[str]) -> None:
    options = _parser().parse_args(argv)

    notice("Building the view")
    from nsm.dashboard import save_view, view_json
    from nsm.tracking import DEFAULT_PROJECT

    if options.print:
        print(view_json(options.name))
    else:
        project = options.project or os.environ.get("WANDB_PROJECT") or DEFAULT_PROJECT
        print(save_view(options.name, project, options.entity))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nsm dashboard",
        description="Save a W&B view of training, balance and the effect, and print its URL.",
        epilog="Each call adds a new view. Existing views are never changed.",
        allow_abbrev=False,
    )
    parser.add_argument("--project", help="default: WANDB_PROJECT, else neural-score-matching")
    parser.add_argument("--entity", help="user or team; default: WANDB_ENTITY, else your default")
    parser.add_argument(
        "--name", default="Neural score matching", help="the view's name; default: %(default)s"
    )
    parser.add_argument("--print", action="store_true", help="print the view as JSON; save nothing")
    return parser
