"""The files and the table with which ``fit``, ``validate``, ``test`` and ``predict`` end."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pytorch_lightning import Callback, LightningModule, Trainer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from nsm.data.cohort import Cohort, Split
from nsm.storage import atomic_path, write_json, write_text
from nsm.tables import write_csv
from nsm.training import Embedding, Evaluation, ScoreMatching
from nsm.training.evaluation import propensity_of
from nsm.training.module import datamodule_of

RESULTS_FORMAT = 1
_ROWS_PER_GROUP = 2**18
_PARTS = ("train", "validation", "test")


class ResultWriter(Callback):
    """Write and print the results. A callback, because some strategies train in a child process."""

    def __init__(self, matching: ScoreMatching) -> None:
        self.folder = Path()
        self.matching = matching

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer, {"epochs": trainer.current_epoch})

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer, {key: float(value) for key, value in trainer.callback_metrics.items()})

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate":
            self.on_test_end(trainer, pl_module)

    def _write(self, trainer: Trainer, metrics: dict[str, float]) -> None:
        if not trainer.is_global_zero:
            return
        data, result = datamodule_of(trainer), self.matching.result
        if result is not None:
            metrics = {**result.metrics, **metrics}
            write_scores(self.folder, result.embedding, data.prepared(), data.split())
            _write_pairs(self.folder / "pairs.csv", result, data.prepared())
            write_csv(result.balance, self.folder / "balance.csv")
            if result.bounds is not None:
                parts = [result.bounds.table().to_string(na_rep=""), *result.bounds.notes]
                write_text(self.folder / "bounds.txt", "\n\n".join(parts) + "\n")
        write_json(self.folder / "metrics.json", {**metrics, "format_version": RESULTS_FORMAT})
        _show(metrics, data.name)


def write_scores(folder: Path, embedding: Embedding, cohort: Cohort, split: Split | None) -> None:
    """One row a unit, in the data's order. With no split, the treatment is left out too."""
    part = np.full(len(cohort), -1, np.int8)
    for code, name in enumerate(_PARTS if split else ()):
        part[getattr(split, name)] = code

    def table(start: int) -> pa.Table:
        rows = np.arange(start, min(start + _ROWS_PER_GROUP, len(cohort)))
        columns = {"unit": _labels(rows, cohort)}
        if split:
            columns["split"] = pd.Categorical.from_codes(part[rows], _PARTS)
            columns["treatment"] = cohort.treatment[rows].astype(np.int8)
        columns["propensity"] = propensity_of(embedding.logit[rows])
        columns["logit"] = embedding.logit[rows]
        columns |= {f"score_{i}": values for i, values in enumerate(embedding.score[rows].T, 1)}
        return pa.table(columns, metadata={"nsm_format_version": str(RESULTS_FORMAT)})

    with (
        atomic_path(folder / "scores.parquet") as scratch,
        pq.ParquetWriter(scratch, table(0).schema, use_dictionary=["split"]) as writer,
    ):
        for start in range(0, len(cohort), _ROWS_PER_GROUP):
            writer.write_table(table(start))


def _labels(rows: np.ndarray, cohort: Cohort) -> np.ndarray | pd.Series:
    return rows if cohort.ids is None else cohort.ids.iloc[rows].reset_index(drop=True)


def _write_pairs(path: Path, result: Evaluation, cohort: Cohort) -> None:
    """A piece at a time, since millions of pairs as text would take more memory than the run."""
    with atomic_path(path) as scratch, scratch.open("wb") as file, TemporaryDirectory() as folder:
        piece = Path(folder, "piece.csv")
        for (split, method), pairs in result.pairs.items():
            for start in range(0, len(pairs.unit), _ROWS_PER_GROUP):
                unit, match, distance = (part[start : start + _ROWS_PER_GROUP] for part in pairs)
                columns = {"unit": _labels(unit, cohort), "match": _labels(match, cohort)}
                frame = pd.DataFrame({"split": split, "method": method, **columns})
                write_csv(frame.assign(distance=distance), piece, overwrite=True)
                header, rows = piece.read_bytes().split(b"\n", 1)
                file.write(rows if file.tell() else header + b"\n" + rows)


def _show(metrics: Mapping[str, float], title: str) -> None:
    rows: dict[tuple[str, str], dict[str, float]] = {}
    others = []
    for key, value in metrics.items():
        match key.split("/"):
            case [split, method, name]:
                rows.setdefault((split, method), {})[name] = value
            case [first, *_] if first != "bounds":
                others.append(f"{key} {value:.4g}")
    console = Console(markup=False, highlight=False, emoji=False)
    if rows:
        names = list(dict.fromkeys(name for row in rows.values() for name in row))
        table = Table("split", "method", title=Text(title))
        for name in names:
            table.add_column(Text(name), justify="right")
        for case, row in rows.items():
            table.add_row(*case, *(f"{row[name]:.4f}" if name in row else "" for name in names))
        console.print(table)
    console.print(", ".join(others))
