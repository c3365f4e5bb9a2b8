import hashlib
import io
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from nsm import NsmError
from nsm.data.download import fetch
from nsm.datamodules import ACIC2016DataModule, IHDPDataModule, NewsDataModule

NEWS = "csv/topic_doc_mean_n5000_k3477_seed_1.csv"
COUNTS = "3,4,0\n1,1,2\n2,4,1\n3,2,5\n"
OUTCOMES = "1,2.5,0,1,2\n0,0.5,0,1,3\n0,1.5,0,2,4\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A folder, and the loopback address that serves it."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    folder = tmp_path / "served"
    folder.mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield folder, f"http://127.0.0.1:{http.server_port}"
        http.shutdown()


@pytest.mark.parametrize(
    ("name", "kind", "draw"),
    [("acic2016", ACIC2016DataModule, 2), *(("ihdp", IHDPDataModule, draw) for draw in (1, 9))],
)
def test_preparation_gives_the_authors_euclidean_result(data_dir, name, kind, draw):
    data = kind(draw=draw, data_dir=data_dir)
    cohort, split = data.prepared(), data.split()
    published = pd.read_csv(data_dir / "published" / "paper_baselines.csv").set_index(
        ["dataset", "draw", "method", "split", "metric"]
    )["value"]
    x, y = cohort.covariates, cohort.outcome
    for part, rows in (("in_sample", split.in_sample), ("hold_out", split.test)):
        treated, controls = rows[cohort.treatment[rows]], rows[~cohort.treatment[rows]]
        match = controls[cdist(x[treated], x[controls]).argmin(axis=1)]
        error = abs(y[treated].mean() - y[match].mean() - cohort.true_att(rows))
        assert error == pytest.approx(
            published[name, draw, "euclidean", part, "att_error"], abs=1e-6
        )


def test_changing_one_draws_arrays_leaves_the_next_alone(data_dir):
    first, second = (ACIC2016DataModule(draw=draw, data_dir=data_dir) for draw in (1, 2))
    first.prepared().covariates[:] = 0
    raw = first.raw().covariates
    raw.iloc[:, 0] = 0
    assert second.prepared().covariates.shape == (4802, 82)
    assert second.prepared().covariates.any() and second.raw().covariates["x_1"].all()
    assert second.raw().covariates.shape == (4802, 58)


@pytest.mark.parametrize("kind", [ACIC2016DataModule, IHDPDataModule])
def test_missing_files_are_downloaded_and_pass_their_checksums(data_dir, server, tmp_path, kind):
    folder, url = server
    (folder / "data").symlink_to(data_dir)
    downloaded = kind(draw=50, data_dir=tmp_path / "cache", url=f"{url}/data").raw()
    local = kind(draw=50, data_dir=data_dir, url=url).raw()
    np.testing.assert_array_equal(downloaded.outcome, local.outcome)


def test_a_download_is_kept_only_if_its_checksum_is_right(server, tmp_path):
    folder, url = server
    (folder / "a.csv").write_bytes(b"1,2\n")
    path = tmp_path / "cache" / "a.csv"
    with pytest.raises(NsmError, match="does not have the expected SHA-256"):
        fetch(f"{url}/a.csv", path, sha256="0" * 64)
    assert not list(path.parent.iterdir())
    fetch(f"{url}/a.csv", path, sha256=hashlib.sha256(b"1,2\n").hexdigest())
    assert path.read_bytes() == b"1,2\n"


def test_a_failed_download_says_which_file_to_put_where(server, tmp_path):
    _, url = server
    with pytest.raises(NsmError, match="is missing, and downloading it failed") as error:
        IHDPDataModule(draw=3, data_dir=tmp_path, url=url).raw()
    assert f"{url}/IHDP/csv/ihdp_npci_3.csv" in str(error.value)
    assert str(tmp_path / "IHDP" / "csv" / "ihdp_npci_3.csv") in str(error.value)


def news(server, tmp_path, counts=COUNTS, outcomes=OUTCOMES, keep=None):
    folder, url = server
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(f"{NEWS}.x", counts)
        archive.writestr(f"{NEWS}.y", outcomes)
    (folder / "news.zip").write_bytes(content.getvalue()[:keep])
    return NewsDataModule(data_dir=tmp_path / "cache", url=f"{url}/news.zip").prepared()


def test_news_is_read_from_its_archive_and_stays_sparse(server, tmp_path):
    cohort = news(server, tmp_path)
    assert sparse.issparse(cohort.covariates)
    assert cohort.covariates.toarray().tolist() == [[2, 0, 0, 0], [0, 0, 0, 1], [0, 5, 0, 0]]
    assert cohort.outcome.tolist() == [2.5, 0.5, 1.5]
    assert cohort.true_att() == 1


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"keep": 100}, "cannot be unpacked"),
        ({"counts": COUNTS[:-6]}, "ends at article 2 of 3"),
        ({"counts": COUNTS[:-1]}, "last line is not complete"),
        ({"counts": COUNTS + "3,5,1\n"}, "do not fit the size"),
        ({"outcomes": OUTCOMES[:24]}, "2 rows in place of 3"),
        ({"outcomes": OUTCOMES.replace("0.5", "inf")}, "line 2 has a missing or infinite value"),
        ({"outcomes": OUTCOMES.replace("0.5", "half")}, "text in place of a number"),
    ],
)
def test_damaged_files_are_refused(server, tmp_path, damage, message):
    with pytest.raises(NsmError, match=f"cut short or damaged: .*{message}"):
        news(server, tmp_path, **damage)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (ACIC2016DataModule, {"draw": 101}, "no draw 101. Choose from 1 to 100"),
        (ACIC2016DataModule, {"setting": 78}, "no setting 78"),
        (ACIC2016DataModule, {"setting": 5}, "only setting 4 can be downloaded"),
        (IHDPDataModule, {"draw": 0}, "no draw 0. Choose from 1 to 50"),
        (NewsDataModule, {"draw": 11, "stand_in": True}, "News-AP has no draw 11"),
    ],
)
def test_a_draw_out_of_range(server, tmp_path, kind, options, message):
    with pytest.raises(NsmError, match=message):
        kind(data_dir=tmp_path, url=server[1], **options).raw()
