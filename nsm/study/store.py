"""A saved match: a zip file of JSON, Parquet and NumPy arrays, with no pickle."""

import io
import json
import zipfile
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nsm.data.column_codes import ColumnCode
from nsm.data.encoding import Expansion
from nsm.errors import NsmError
from nsm.matching import Matches
from nsm.storage import StrPath, atomic_path, check_format_version, plain
from nsm.study import stored_frame
from nsm.study.design import Design
from nsm.study.inputs import Table
from nsm.study.ordering import reorder
from nsm.study.sample import Sample, covariate_matrix
from nsm.study.scoring import Scores
from nsm.study.settings import Settings

MATCH_FORMAT = 1
_MATCH_ARRAYS = ("unit", "match", "distance", "weight", "weights", "subclass")


@dataclass(frozen=True)
class Record:
    """What was said about a match when it was made. Later releases show it unchanged."""

    warnings: list[str]
    notes: list[str]
    versions: dict[str, str]
    bounds: tuple[pd.DataFrame, list[str]] | None = None


def settings_as_dict(settings: Settings) -> dict[str, Any]:
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    if callable(settings.network):
        maker = getattr(settings.network, "func", settings.network)
        values["network"] = getattr(maker, "__name__", type(maker).__name__)
    return {**values, "bins": plain(settings.bins)}


def save(path: StrPath, design: Design, record: Record, *, overwrite: bool) -> None:
    sample, table, scores = design.sample, design.sample.table, design.scores
    frame, layout = stored_frame.pack(table.frame)
    # A column is stored as its position, since its name may be of any type.
    position = {name: number for number, name in enumerate(table.columns)}
    settings = _with_columns(design.settings, position.__getitem__)
    codes = sample.expansion and [
        asdict(replace(code, column=position[code.column])) for code in sample.expansion.codes
    ]
    header = {
        "format_version": MATCH_FORMAT,
        "settings": settings_as_dict(settings),
        "frame": layout,
        "matrix_columns": list(table.matrix_columns),
        "by_position": table.by_position,
        "covariates": [position[name] for name in sample.covariates],
        "codes": codes,
        "has_own_logit": scores.has_own_logit,
        "caliper_width": design.caliper_width,
        "recall": design.matches.recall,
        "warnings": record.warnings,
        "notes": record.notes,
        "versions": record.versions,
        "bounds": record.bounds and [record.bounds[0].to_dict("tight"), record.bounds[1]],
    }
    arrays = {name: getattr(design.matches, name) for name in _MATCH_ARRAYS}
    arrays.update(rows=sample.rows, treated=sample.treated, eligible=design.eligible)
    arrays.update(score=scores.score, logit=scores.logit, matrix=table.matrix)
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


def load(path: StrPath) -> tuple[Design, Record]:
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("match.json"))
            check_format_version(header.get("format_version"), MATCH_FORMAT, path)
            return _restore(archive, header)
    except NsmError:
        raise
    except OSError as error:
        raise NsmError(f"Cannot read '{path}': {error.strerror or error}.") from error
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
        raise NsmError(
            f"'{path}' is damaged, or is not a saved match. Give a file that Match.save wrote."
        ) from error


def _restore(archive: zipfile.ZipFile, header: dict[str, Any]) -> tuple[Design, Record]:
    def array(name: str) -> Any:
        if f"{name}.npz" in archive.namelist():
            return sparse.csr_array(sparse.load_npz(io.BytesIO(archive.read(f"{name}.npz"))))
        return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

    table = Table(
        stored_frame.unpack(archive.read("table.parquet"), header["frame"]),
        array("matrix") if header["matrix_columns"] else None,
        header["matrix_columns"],
        header["by_position"],
    )
    names, rows, expansion = table.columns, array("rows"), None
    covariates = [names[position] for position in header["covariates"]]
    if header["codes"]:
        codes = [ColumnCode(**code) for code in header["codes"]]
        expansion = Expansion([replace(code, column=names[code.column]) for code in codes])
    kept = np.sort(rows)
    x = reorder(covariate_matrix(table, covariates, expansion, kept), np.searchsorted(kept, rows))
    design = Design(
        Sample(table, rows, array("treated"), covariates, expansion, x),
        _with_columns(Settings(**header["settings"]), names.__getitem__),
        Scores(array("score"), array("logit"), header["has_own_logit"]),
        Matches(**{name: array(name) for name in _MATCH_ARRAYS}, recall=header["recall"]),
        array("eligible"),
        header["caliper_width"],
    )
    bounds = header["bounds"]
    if bounds:
        bounds = pd.DataFrame.from_dict(bounds[0], "tight").astype(float), bounds[1]
    return design, Record(header["warnings"], header["notes"], header["versions"], bounds)


def _with_columns(s: Settings, convert: Any) -> Settings:
    """The settings with every reference to a column converted."""
    return replace(
        s,
        treatment=convert(s.treatment),
        outcome=None if s.outcome is None else convert(s.outcome),
        id=None if s.id is None else convert(s.id),
        score_columns=list(map(convert, s.score_columns)),
        exact=list(map(convert, s.exact)),
        column_calipers=[(convert(name), width) for name, width in s.column_calipers],
    )
