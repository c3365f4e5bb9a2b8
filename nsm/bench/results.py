"""A benchmark's results: reading them, merging shards, and averaging."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from nsm.bench import store
from nsm.bench.measure import Record
from nsm.bench.plan import Plan
from nsm.bench.tables import Table, make_tables, summarise
from nsm.errors import NsmError, counted, listing
from nsm.storage import StrPath


@dataclass(frozen=True, eq=False)
class Results:
    """``runs`` has the columns dataset, draw, seed, method, split, metric and value."""

    plan: Plan
    runs: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """By method, split and metric: ``mean``, ``se`` over draws, ``se_seeds`` and ``draws``."""
        return summarise(self.runs)

    def tables(self) -> list[Table]:
        """The paper's tables, with published figures beside ours where there are any."""
        return make_tables(self.plan, self.runs)


def load_results(folder: StrPath, *, data_dir: StrPath | None = None) -> Results:
    """Read a finished benchmark. ``data_dir`` is where the competition's results are sought."""
    settings = store.read_settings(Path(folder))
    plan = store.plan_of(settings, None if data_dir is None else str(data_dir))
    records = store.load_records(Path(folder))
    _check_complete(settings, records, f"'{folder}'", "Run its command again to finish it.")
    order = {name: place for place, name in enumerate(plan.methods)}
    runs = records.assign(place=records["method"].map(order))
    runs = runs.sort_values(["draw", "seed", "place"], kind="stable", ignore_index=True)
    return Results(plan, runs.assign(dataset=plan.dataset)[["dataset", *Record._fields]])


def merge(folders: Sequence[StrPath], out: StrPath, *, data_dir: StrPath | None = None) -> Results:
    """Join benchmarks that differ only in their draws, seeds or choice of methods."""
    if not folders:
        raise NsmError("Name the folders to merge.")
    settings = store.read_settings(Path(folders[0]))
    for folder in folders[1:]:
        other = store.read_settings(Path(folder))
        both = {key: sorted({*settings[key], *other[key]}) for key in ("draws", "seeds")}
        other = other | both | {"methods": settings["methods"] | other["methods"]}
        settings = settings | both | {"methods": other["methods"] | settings["methods"]}
        if changed := store.differences(settings, other):
            raise NsmError(
                f"'{folder}' was run with different settings from '{folders[0]}': "
                f"{listing(changed)}. Merge only shards of one benchmark."
            )
    records = pd.concat([store.load_records(Path(folder)) for folder in folders])
    _check_complete(settings, records, "The merged benchmark", "Finish or add the missing shard.")
    store.open_folder(Path(out), settings)
    rows = [Record(*row) for row in records.itertuples(index=False)]
    store.save_records(Path(out), store.plan_of(settings), rows)
    return load_results(out, data_dir=data_dir)


def _check_complete(settings: dict[str, Any], records: pd.DataFrame, what: str, fix: str) -> None:
    """Means over different draws cannot be compared, so every method must have them all."""
    wanted = pd.MultiIndex.from_product([list(settings[f"{key}s"]) for key in store.RUN_KEY])
    if missing := sorted(set(wanted) - store.finished_runs(records)):
        draw, seed, method = missing[0]
        raise NsmError(
            f"{what} lacks {counted(len(missing), 'run')}, the first being '{method}' on draw "
            f"{draw} with seed {seed}. {fix}"
        )
