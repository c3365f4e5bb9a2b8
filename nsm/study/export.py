"""A study's results as a folder of files."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from nsm.errors import NsmError, listing, recorded_warnings
from nsm.report.publication import one_label, write_table
from nsm.storage import StrPath, write_json
from nsm.study.collection import Collection
from nsm.study.effect import Request
from nsm.study.imputation import ImputedMatch
from nsm.study.result import Match
from nsm.tables import write_csv
from nsm.types import Column, Json

RESULT_FILES = (
    "pairs.csv",
    "matched.csv",
    "balance.csv",
    "subgroups.csv",
    "effects.csv",
    "negative_controls.csv",
    "curves.csv",
    "designs.csv",
    "table_one.xlsx",
    "table_one.tex",
    "report.html",
    "match.nsm",
    "summary.json",
)


def check_destination(out: StrPath, *, overwrite: bool, source: StrPath | None = None) -> None:
    """Refuse, before any work, a folder where writing would fail or would lose something."""
    folder = Path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NsmError(f"'{nearest}' is a file. Give --out a folder.")
    if not os.access(nearest, os.W_OK):
        raise NsmError(f"Cannot write in '{nearest}'. Give --out another folder.")
    if (folder / "metrics.json").exists():
        raise NsmError(
            f"'{folder}' is a training run, whose files would be lost. Choose another --out."
        )
    present = [name for name in RESULT_FILES if (folder / name).exists()]
    if (
        source
        and Path(source).exists()
        and any((folder / name).samefile(source) for name in present)
    ):
        raise NsmError(f"The results would replace the input '{source}'. Choose another --out.")
    if present and not overwrite:
        raise NsmError(
            f"'{folder}' already holds results ({listing(present, 3)}). Choose another --out, or "
            "add --overwrite."
        )


def write_tables(match: Match, folder: Path) -> None:
    write_csv(match.pairs, folder / "pairs.csv")
    write_csv(match.balance().reset_index(), folder / "balance.csv")


def write_results(
    result: Match | Collection,
    out: StrPath,
    effect_options: Json,
    *,
    subgroups: list[Column],
    save: bool = False,
    extra: Json | None = None,
) -> Json:
    """Write a study's files, and return the summary."""
    with recorded_warnings() as doubts:
        frames = result._frames(Request.of(None, effect_options), **effect_options)
        if subgroups and isinstance(result, Match):
            options = {name: value for name, value in effect_options.items() if name != "horizon"}
            parts = {by: result.subgroup_effects(by=by, **options) for by in subgroups}
            frames["subgroups"] = pd.concat(parts, names=["column", "value"]).reset_index()
    result.warnings += tuple(doubts)
    summary = {**result.summary(**effect_options), **(extra or {})}
    with replacing_results(out) as scratch:
        for name, frame in frames.items():
            write_csv(frame, scratch / f"{name}.csv")
        if isinstance(result, Match | ImputedMatch):
            table = one_label(result.table_one())
            for ending in ("xlsx", "tex"):
                write_table(table, scratch / f"table_one.{ending}")
        by: Json = {"subgroups": subgroups} if subgroups else {}
        result.report(scratch / "report.html", **by, **effect_options)
        if save:
            result.save(scratch / "match.nsm")
        write_json(scratch / "summary.json", summary)
    return summary


@contextmanager
def replacing_results(out: StrPath) -> Iterator[Path]:
    """Yield a scratch folder. Its files all replace an earlier run's, or else none does."""
    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
    try:
        yield scratch
        # The summary goes first and comes back last, so a folder that has one is consistent.
        (folder / "summary.json").unlink(missing_ok=True)
        for name in RESULT_FILES:
            if (scratch / name).exists():
                os.replace(scratch / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
