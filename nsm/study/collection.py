"""Several matches that make one result, and the file that holds them."""

import io
import json
import tempfile
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, ClassVar

import pandas as pd

from nsm import report
from nsm.errors import NsmError
from nsm.progress import is_silenced
from nsm.report.content import ReportContent
from nsm.storage import StrPath, atomic_path, check_format_version, plain, write_text
from nsm.study import store
from nsm.study.calls import with_own_progress
from nsm.study.effect import Request
from nsm.study.outcome_models import OutcomeModels
from nsm.study.presentation import SUMMARY_FORMAT
from nsm.study.result import Match
from nsm.types import Json

COLLECTION_FORMAT = 1
_HEADER = "matches.json"


@contextmanager
def errors_in(part: str) -> Iterator[None]:
    try:
        yield
    except NsmError as error:
        raise NsmError(f"{part}: {error}") from error


class Collection(ABC):
    """``options`` are the keywords of ``Match.summary``, such as ``adjust`` and ``horizon``.

    Attributes:
        matches: Each ``Match``, by its label.
        warnings: Reasons to doubt the matches.
    """

    #: Its name in a saved file.
    kind: ClassVar[str]

    def __init__(self, matches: Mapping[str, Match], state: Json) -> None:
        self.matches, self._state, self._shows_progress = dict(matches), state, not is_silenced()
        self._first = next(iter(self.matches.values()))
        self.warnings = tuple(self._warnings())

    @abstractmethod
    def _warnings(self) -> list[str]: ...

    @abstractmethod
    def _content(self, request: Request | None, options: Json) -> ReportContent:
        """With no request, it shows no effect."""

    @abstractmethod
    def _figures(self, request: Request, options: Json) -> Json:
        """For the summary."""

    @abstractmethod
    def _frames(self, request: Request, **options: Any) -> dict[str, pd.DataFrame]:
        """What the command writes as CSV, by name."""

    @with_own_progress
    def summary(self, outcome: Any = None, **options: Any) -> dict[str, Any]:
        """Every headline figure in JSON's types."""
        request = Request.of(outcome, options)
        content = self._content(request, options)
        said = {"warnings": content.warnings, "notes": content.notes, "versions": content.versions}
        figures = self._figures(request, options) | said | {"settings": self._first.settings}
        return dict(plain({"format_version": SUMMARY_FORMAT, **figures}))

    @with_own_progress
    def report(
        self, path: StrPath, outcome: Any = None, *, overwrite: bool = False, **options: Any
    ) -> Path:
        """Write a self-contained HTML page."""
        content = self._content(Request.of(outcome, options), options)
        write_text(path, report.render_report(content), overwrite=overwrite)
        return Path(path)

    @with_own_progress
    def describe(self, outcome: Any = None, **options: Any) -> str:
        """The short form of the report, as plain text."""
        return report.render_text(self._content(Request.of(outcome, options), options))

    def save(self, path: StrPath, *, overwrite: bool = False) -> Path:
        """Write all the matches, with their rows, to one file that ``nsm.load`` reads."""
        header = {
            "format_version": COLLECTION_FORMAT,
            "kind": self.kind,
            "labels": list(self.matches),
        }
        with (
            atomic_path(path, overwrite=overwrite) as scratch,
            zipfile.ZipFile(scratch, "w") as archive,
            tempfile.TemporaryDirectory(dir=scratch.parent) as folder,
        ):
            archive.writestr(
                _HEADER,
                json.dumps(plain(header | {"state": self._state, "warnings": self.warnings})),
            )
            for number, match in enumerate(self.matches.values()):
                archive.write(match.save(Path(folder, "part"), overwrite=True), f"{number}.nsm")
        return Path(path)

    def __repr__(self) -> str:
        return report.render_text(self._content(None, {}))

    def _repr_html_(self) -> str:
        return report.render_fragment(self._content(None, {}))


def load_any(path: StrPath, kinds: Mapping[str, type[Collection]]) -> Match | Collection:
    def one(file: StrPath | IO[bytes]) -> Match:
        design, record = store.load(path, file)
        return Match(design, record, OutcomeModels(design.cohort, design.settings))

    with store.reading(path), zipfile.ZipFile(path) as archive:
        if _HEADER not in archive.namelist():
            return one(path)
        header = json.loads(archive.read(_HEADER))
        check_format_version(header.get("format_version"), COLLECTION_FORMAT, path)
        parts = {
            label: one(io.BytesIO(archive.read(f"{n}.nsm")))
            for n, label in enumerate(header["labels"])
        }
        loaded = kinds[header["kind"]](parts, header["state"])
        loaded.warnings = tuple(header["warnings"])
        return loaded
