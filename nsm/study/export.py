"""A study's results as a folder of files."""

import os
import shutil
import tempfile
from pathlib import Path

import pandas as pd

from nsm.errors import NsmError, listing, recorded_warnings
from nsm.storage import StrPath, write_json
from nsm.study.result import Match
from nsm.tables import write_csv
from nsm.types import Column, Json

RESULT_FILES = (
    "pairs.csv",
    "matched.csv",
    "balance.csv",
    "subgroups.csv",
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
    match: Match,
    out: StrPath,
    effect_options: Json,
    *,
    subgroups: list[Column],
    save: bool = False,
    extra: Json | None = None,
) -> Json:
    """Write every file or none, replacing an earlier run's, and return the summary."""
    folder = Path(out)
    with recorded_warnings() as doubts:
        parts = {by: match.subgroup_effects(by=by, **effect_options) for by in subgroups}
        matched = match.matched_data()
    match.warnings += tuple(doubts)
    summary = {**match.summary(**effect_options), **(extra or {})}
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
    try:
        if match.settings["id"] is None:  # the pairs refer to these labels
            label = "row"
            while label in matched.columns:
                label = f"nsm_{label}"
            matched = matched.reset_index(names=label)
        write_tables(match, scratch)
        write_csv(matched, scratch / "matched.csv")
        if parts:
            table = pd.concat(parts, names=["column", "value"]).reset_index()
            write_csv(table, scratch / "subgroups.csv")
        match.report(scratch / "report.html", subgroups=subgroups, **effect_options)
        if save:
            match.save(scratch / "match.nsm")
        write_json(scratch / "summary.json", summary)
        # The summary goes first and comes back last, so a folder that has one is consistent.
        (folder / "summary.json").unlink(missing_ok=True)
        for name in RESULT_FILES:
            if (scratch / name).exists():
                os.replace(scratch / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return summary
