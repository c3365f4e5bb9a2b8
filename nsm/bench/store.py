"""A benchmark's folder: its settings, and a file for each finished piece of work."""

import json
import uuid
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from nsm.bench.measure import Record
from nsm.bench.methods import Method
from nsm.bench.plan import Plan
from nsm.errors import NsmError, listing
from nsm.storage import check_format_version, plain, write_json
from nsm.version import __version__

FORMAT_VERSION = 1
SETTINGS = "bench.json"
RUN_KEY = ["draw", "seed", "method"]
_PARTS = "parts/[!.]*.json"
_PRESENTATION = ("title", "published", "competition")


def settings_of(plan: Plan) -> dict[str, Any]:
    settings = plain(asdict(plan))
    del settings["data_dir"], settings["import_folders"]
    return {"format_version": FORMAT_VERSION, "nsm_version": __version__, **settings}


def plan_of(settings: dict[str, Any], data_dir: str | None = None) -> Plan:
    fields = {key: value for key, value in settings.items() if not key.endswith("_version")}
    fields["methods"] = {name: Method(**method) for name, method in fields["methods"].items()}
    return Plan(**fields, data_dir=data_dir)


def read_settings(folder: Path, name: str = SETTINGS) -> dict[str, Any]:
    if not (folder / name).is_file():
        raise NsmError(f"'{folder}' has no {name}. Name a folder that 'nsm bench' wrote.")
    settings = read_json(folder / name)
    check_format_version(settings.get("format_version"), FORMAT_VERSION, folder / name)
    return settings


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """The settings that bear on results and are not the same, by dotted name."""
    return [key for key in _changed(stored, wanted) if key.split(".")[0] not in _PRESENTATION]


def _changed(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    changed = []
    for key in old | new:
        if isinstance(old.get(key), dict) and isinstance(new.get(key), dict):
            changed += [f"{key}.{inner}" for inner in _changed(old[key], new[key])]
        elif old.get(key, ...) != new.get(key, ...):
            changed.append(key)
    return changed


def open_folder(
    folder: Path, settings: dict[str, Any], name: str = SETTINGS, *, results: str = _PARTS
) -> None:
    """Start work in a folder, or check that the work there is the same.

    Settings bind a folder only once a file matches ``results``, so a mistyped option can be mended.
    """
    if (folder / name).exists():
        changed = differences(read_settings(folder, name), plain(settings))
        if changed and any(folder.glob(results)):
            raise NsmError(
                f"'{folder}' holds results with different settings: {listing(changed)}. "
                f"Resume with the settings in its {name}, or choose another --out."
            )
    elif folder.exists() and (folder.is_file() or any(folder.glob("[!.]*"))):
        raise NsmError(f"'{folder}' already holds something else. Choose another --out.")
    write_json(folder / name, settings, overwrite=True)


def save_records(folder: Path, plan: Plan, records: Sequence[Record]) -> None:
    """A run's records are saved together, so a kill leaves it either whole or absent."""
    # Another command may have taken the folder while it was still empty.
    if differences(read_settings(folder), settings_of(plan)):
        raise NsmError(f"Another benchmark has started in '{folder}'. Give each its own --out.")
    rows = [[*record[:-1], float(record.value)] for record in records]
    write_json(folder / "parts" / f"{uuid.uuid4().hex}.json", {"records": rows})


def load_records(folder: Path) -> pd.DataFrame:
    parts = sorted(folder.glob(_PARTS))
    rows = [row for part in parts for row in read_json(part)["records"]]
    records = pd.DataFrame(rows, columns=Record._fields).astype({"value": float})
    # Two processes that were given one folder may both have done a run.
    return records.drop_duplicates(list(Record._fields[:-1]))


def finished_runs(records: pd.DataFrame) -> set[tuple[int, int, str]]:
    return set(records[RUN_KEY].drop_duplicates().itertuples(index=False, name=None))


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise NsmError(
            f"'{path}' is damaged. Restore it, or delete it to redo its work."
        ) from error
