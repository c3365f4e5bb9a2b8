"""A saved match: a zip file of JSON, Parquet and NumPy arrays, with no pickle."""

import io
import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
import pandas as pd
from scipy import sparse

from nsm.data.blocks.base import restore_blocks, store_blocks
from nsm.data.encoding import side_by_side
from nsm.data.from_table import Rows, ordered_cohort
from nsm.data.table import Table
from nsm.defaults import Defaults, Shape
from nsm.errors import NsmError
from nsm.matching import Matches
from nsm.scores import Scores
from nsm.storage import StrPath, atomic_path, check_format_version, plain
from nsm.study import stored_frame
from nsm.study.design import Design, pool_size
from nsm.study.settings import Settings
from nsm.types import Column, Json, Matrix

MATCH_FORMAT = 2
_MATCH_ARRAYS = ("unit", "match", "distance", "weight", "weights", "subclass")


@dataclass(frozen=True)
class Record:
    """What was said about a match when it was made. Later releases show it unchanged."""

    warnings: list[str]
    notes: list[str]
    versions: dict[str, str]
    bounds: tuple[pd.DataFrame, list[str]] | None = None


def save(path: StrPath, design: Design, record: Record, *, overwrite: bool) -> None:
    cohort, table, scores = design.cohort, design.cohort.source, design.scores
    frame, layout = stored_frame.pack(table.frame)
    # A column is stored as its position, since its name may be of any type.
    position = {name: number for number, name in enumerate(table.columns)}.__getitem__
    header = {
        "format_version": MATCH_FORMAT,
        "settings": design.settings.renamed(position).as_dict(),
        "frame": layout,
        "matrix_columns": list(table.matrix_columns),
        "by_position": table.by_position,
        "value_labels": [dict(table.labels(name)) for name in table.frame.columns],
        "blocks": store_blocks(cohort.encoder.blocks if cohort.encoder else [], position),
        "has_own_logit": scores.logit is not None,
        "locality": scores.locality,
        "description": design.description,
        "used_outcome": design.used_outcome,
        "caliper_width": design.caliper_width,
        "recall": design.matches.recall,
        "warnings": record.warnings,
        "notes": record.notes,
        "versions": record.versions,
        "bounds": record.bounds and [record.bounds[0].to_dict("tight"), record.bounds[1]],
    }
    arrays = {name: getattr(design.matches, name) for name in _MATCH_ARRAYS}
    arrays.update(rows=cohort.positions, treated=cohort.treatment, eligible=design.eligible)
    arrays.update(score=scores.score, logit=design.logit, folds=scores.folds, matrix=table.matrix)
    for number, (block, values) in enumerate(cohort.by_block()):
        if not block.is_recomputed:  # its model, files or events may be gone by then
            arrays[f"block{number}"] = values[np.argsort(cohort.positions)]
    with (
        atomic_path(path, overwrite=overwrite) as scratch,
        zipfile.ZipFile(scratch, "w") as archive,
    ):
        archive.writestr("match.json", json.dumps(plain(header), indent=1))
        archive.writestr("table.parquet", frame)
        for name, array in arrays.items():
            buffer = io.BytesIO()
            if sparse.issparse(array):
                sparse.save_npz(buffer, array, compressed=False)
                archive.writestr(f"{name}.npz", buffer.getbuffer())
            elif array is not None:
                np.save(buffer, array, allow_pickle=False)
                archive.writestr(f"{name}.npy", buffer.getbuffer())


def load(path: StrPath, file: StrPath | IO[bytes]) -> tuple[Design, Record]:
    """``file`` is ``path``, or a part of it."""
    with reading(path), zipfile.ZipFile(file) as archive:
        header = json.loads(archive.read("match.json"))
        check_format_version(header.get("format_version"), MATCH_FORMAT, path)
        return _restore(archive, header)


@contextmanager
def reading(path: StrPath) -> Iterator[None]:
    try:
        yield
    except NsmError:
        raise
    except OSError as error:
        raise NsmError(f"Cannot read '{path}': {error.strerror or error}.") from error
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
        raise NsmError(
            f"'{path}' is damaged, or is not a saved match. Give a file that Match.save wrote."
        ) from error


def _restore(archive: zipfile.ZipFile, header: Json) -> tuple[Design, Record]:
    def array(name: str) -> Matrix:
        if f"{name}.npz" in archive.namelist():
            return sparse.csr_array(sparse.load_npz(io.BytesIO(archive.read(f"{name}.npz"))))
        return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

    table = Table(
        stored_frame.unpack(archive.read("table.parquet"), header["frame"]),
        array("matrix") if header["matrix_columns"] else None,
        header["matrix_columns"],
        header["by_position"],
    )
    table.value_labels = dict(
        zip(table.frame.columns, header.get("value_labels", ()), strict=False)
    )
    name_at = table.columns.__getitem__
    if header["format_version"] == 1:
        header = _from_format_1(header, name_at)
    settings = Settings(**header["settings"] | {"defaults": None}).renamed(name_at)

    def choose(shape: Shape, treated: np.ndarray) -> Defaults:
        """Those that the file has; a choice that is newer than the file is made afresh."""
        fresh = Defaults.choose(shape, int(treated.sum()), pool_size(treated, settings.estimand))
        stored = header["settings"]["defaults"]
        return replace(fresh, **{name: stored[name] for name in stored.keys() & vars(fresh)})

    positions, blocks = array("rows"), restore_blocks(header["blocks"], name_at)
    ascending = np.argsort(positions)
    kept, treated = positions[ascending], array("treated")[ascending]
    parts = [
        block.values(table, kept) if block.is_recomputed else array(f"block{number}")
        for number, block in enumerate(blocks)
    ]
    rows = Rows(kept, treated, blocks, side_by_side(parts))
    cohort, defaults = ordered_cohort(
        table, settings, rows, np.searchsorted(kept, positions), choose
    )
    folds, logit = array("folds") if "folds.npy" in archive.namelist() else None, array("logit")
    stored_matches: Json = {name: array(name) for name in _MATCH_ARRAYS}
    design = Design(
        cohort,
        replace(settings, defaults=defaults),
        Scores(
            array("score"),
            logit if header["has_own_logit"] else None,
            folds=folds,
            locality=header.get("locality", 0.0),
        ),
        logit,
        Matches(**stored_matches, recall=header["recall"]),
        array("eligible"),
        header["caliper_width"],
        header["description"],
        header["used_outcome"],
    )
    bounds = header["bounds"]
    if bounds:
        bounds = pd.DataFrame.from_dict(bounds[0], "tight").astype(float), bounds[1]
    return design, Record(header["warnings"], header["notes"], header["versions"], bounds)


def _from_format_1(header: Json, name_at: Callable[[int], Column]) -> Json:
    old = Settings(**header["settings"]).renamed(name_at)
    block = {"kind": "columns", "codes": header["codes"]}
    if not header["codes"]:
        block = {"kind": "matrix", "columns": header["covariates"]}
    return header | {
        "settings": header["settings"] | {"covariates": header["covariates"], "defaults": {}},
        "blocks": [block],
        "description": old.matcher().describe(old.scorer().description),
        "used_outcome": old.scorer().needs_outcome,
    }
