"""News articles as word counts, with simulated readers (Johansson et al., 2016)."""

import zipfile
import zlib
from pathlib import Path

import numpy as np
from scipy import sparse

from nsm.data.cohort import Cohort
from nsm.data.datamodule import CohortDataModule
from nsm.data.download import damaged, data_folder, fetch, numbers, parse_csv
from nsm.errors import NsmError


class NewsDataModule(CohortDataModule):
    """Counts of 3,477 words, kept sparse and unscaled.

    Args:
        draw: The replicate: 1 to 50, or 1 to 10 for the stand-in.
        stand_in: Read News-AP, 2,245 Associated Press articles in the same format, from the
            folder NewsAP. Its results cannot be compared with those on News.
        data_dir: Where data sets lie. Defaults to NSM_DATA_DIR, then to the cache folder.
        url: Where the archive comes from if it is missing.
        batch_size: Rows in a training batch, in each process.
    """

    def __init__(
        self,
        *,
        draw: int = 1,
        stand_in: bool = False,
        data_dir: str | Path | None = None,
        url: str = "http://www.fredjo.com/files/NEWS_csv.zip",
        batch_size: int = 100,
    ) -> None:
        super().__init__(batch_size=batch_size)
        self.draw, self.stand_in, self.url = draw, stand_in, url
        self.folder = data_folder(data_dir) / ("NewsAP" if stand_in else "News")
        self.name = f"{'news-ap' if stand_in else 'news'}-draw{draw}"

    def read(self) -> Cohort:
        counts = _word_counts(*self._file("x"))
        content, path = self._file("y")
        table = parse_csv(content, path, header=False, columns=5, rows=counts.shape[0])
        treatment, outcome, _, mu0, mu1 = numbers(table, path).T
        return Cohort(counts, treatment, outcome, mu0, mu1)

    def _file(self, suffix: str) -> tuple[bytes, Path]:
        """The content of an unpacked file, or else of that member of the archive."""
        title, articles, draws = ("News-AP", 2245, 10) if self.stand_in else ("News", 5000, 50)
        name = f"csv/topic_doc_mean_n{articles}_k3477_seed_{self.draw}.csv.{suffix}"
        path = self.folder / name
        if path.exists():
            return path.read_bytes(), path
        if not 1 <= self.draw <= draws:
            raise NsmError(f"{title} has no draw {self.draw}. Choose from 1 to {draws}.")
        if self.stand_in:
            raise NsmError(f"'{path}' is missing, and News-AP has no download. Put it there.")
        path = self.folder / "NEWS_csv.zip"
        try:
            # No checksum is published, so the archive's own CRCs and the files' shapes decide.
            fetch(self.url, path, sha256=None)
        except NsmError as error:
            if self.folder.with_name("NewsAP").is_dir():
                raise NsmError(f"{error} To use News-AP, add --data.stand_in true.") from error
            raise
        try:
            with zipfile.ZipFile(path) as archive:
                return archive.read(name), path
        except (zipfile.BadZipFile, zlib.error, KeyError) as error:
            raise damaged(path, f"'{name}' cannot be unpacked from it") from error


def _word_counts(content: bytes, path: Path) -> sparse.csr_array:
    """Parse ``rows,columns,0`` and then ``row,column,count`` lines, counted from 1."""
    lines = numbers(parse_csv(content, path, header=False, columns=3), path)
    shape = lines[0, :2].astype(np.int64)
    places = lines[1:, :2].astype(np.int64) - 1
    if lines[0, 2] != 0 or (places < 0).any() or (places >= shape).any():
        raise damaged(path, "its entries do not fit the size given on its first line")
    if (last := places[:, 0].max(initial=-1) + 1) < shape[0]:
        raise damaged(path, f"it ends at article {last:,} of {shape[0]:,}")
    return sparse.csr_array((lines[1:, 2].astype(np.float32), tuple(places.T)), tuple(shape))
