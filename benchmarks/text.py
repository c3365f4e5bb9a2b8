"""A study of short texts with no pretrained model, against TF-IDF and brute-force neighbours."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.neighbors import NearestNeighbors

import nsm
from benchmarks.harness import Case, Stopwatch, require
from benchmarks.pipeline import load_libraries

_WORDS, _TOPICS, _WORDS_A_TEXT = 20_000, 50, 12


def _table(rows: int) -> pd.DataFrame:
    """Half of a text's words are common, and half are its topic's, which confounds."""
    rng = np.random.default_rng(0)
    letters = np.array(list("abcdefghijklmnopqrstuvwxyz"))
    words = np.array(["".join(rng.choice(letters, rng.integers(3, 10))) for _ in range(_WORDS)])
    topic, shape = rng.integers(0, _TOPICS, rows), (rows, _WORDS_A_TEXT)
    start = (1 + topic[:, None]) * (_WORDS // (_TOPICS + 1)) * (rng.random(shape) < 0.5)
    texts = [" ".join(row) for row in words[(start + rng.zipf(1.3, shape) - 1) % _WORDS]]
    confounder = rng.normal(size=_TOPICS)[topic]
    treated = rng.random(rows) < expit(-0.8 + 0.8 * confounder)
    return pd.DataFrame(
        {"note": texts, "treated": treated, "y": confounder + treated + rng.normal(size=rows)}
    )


def tf_idf_neighbours(rows: int, stopwatch: Stopwatch) -> None:
    table = _table(rows)
    treated = table["treated"].to_numpy()
    with stopwatch:
        x = TfidfVectorizer().fit_transform(table["note"])
        NearestNeighbors(n_neighbors=1, algorithm="brute").fit(x[~treated]).kneighbors(x[treated])


def text_study(rows: int, stopwatch: Stopwatch) -> None:
    load_libraries(neural=True)
    table = _table(rows)
    with tempfile.TemporaryDirectory() as folder, stopwatch:
        m = nsm.match(table, "treated", "y", text=["note"])
        effect = m.effect()
        m.report(Path(folder, "report.html"))
    print(f"  error at {rows:,} rows: {effect.estimate - 1:.3f}", flush=True)
    require(abs(effect.estimate - 1) <= 0.1, "the estimate is within 0.1")


def cases() -> Iterator[Case]:
    yield Case("texts, effect and report", text_study, 100_000, tf_idf_neighbours, 1.5, peak_gb=3)
