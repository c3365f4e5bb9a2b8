"""Texts as dense vectors with no download: TF-IDF of character n-grams, reduced by an SVD."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nsm.errors import NsmError

# On Banking77, 1-NN matching leaves a bias of 0.20, 0.16 and 0.14 at 64, 128 and 256 columns.
WIDTH = 256
_NGRAM_LENGTHS = (3, 4, 5)
_MIN_TEXTS = 3  # an n-gram in fewer texts links almost none, and could identify a person
_MAX_NGRAMS = 30_000
_MAX_ENTRIES_TO_FIT = 10_000_000
_TEXTS_PER_CHUNK = 5000


@dataclass(frozen=True)
class TextFeatures:
    """Latent semantic analysis (Deerwester et al., 1990) of the n-grams within words.

    N-grams survive misspellings and inflections, and need no spaces between words.

    Attributes:
        ngrams: (v,) the vocabulary, as strings.
        idf: (v,) inverse document frequencies.
        axes: (v, width) the leading right singular vectors of the TF-IDF matrix.
    """

    ngrams: np.ndarray
    idf: np.ndarray
    axes: np.ndarray

    @classmethod
    def fit(cls, texts: Sequence[str], *, width: int = WIDTH, seed: int = 0) -> "TextFeatures":
        """Learn from the distinct texts, or a sample of them. Their order does not matter."""
        from sklearn.feature_extraction.text import CountVectorizer
        from sklearn.utils.extmath import randomized_svd

        distinct = sorted(set(texts))
        distinct = [distinct[i] for i in np.random.default_rng(seed).permutation(len(distinct))]
        entries = np.cumsum([len(text) for text in distinct]) * len(_NGRAM_LENGTHS)
        distinct = distinct[: max(1000, int(np.searchsorted(entries, _MAX_ENTRIES_TO_FIT)))]
        if not any(text.split() for text in distinct):
            raise NsmError("Every text is empty. Leave the column out.")
        counter = CountVectorizer(analyzer=_ngrams_of, dtype=np.float32)
        counts = sparse.csr_array(counter.fit_transform(distinct))
        in_texts = np.bincount(counts.indices, minlength=counts.shape[1])
        kept = np.argsort(-in_texts, kind="stable")[:_MAX_NGRAMS]
        kept = np.sort(kept[in_texts[kept] >= min(_MIN_TEXTS, 1 + len(distinct) // 100)])
        if not len(kept):
            raise NsmError("The texts have nothing in common. Leave the column out.")
        idf = (1 + np.log((1 + len(distinct)) / (1 + in_texts[kept]))).astype(np.float32)
        weighted = _tf_idf(counts[:, kept], idf)
        axes = randomized_svd(weighted, min(width, *weighted.shape), n_iter=2, random_state=seed)[2]
        ngrams = counter.get_feature_names_out()[kept].astype(str)
        # Rounded as they will be stored, so that a checkpoint gives the same vectors.
        return cls(ngrams, idf, np.ascontiguousarray(axes.T, np.float16).astype(np.float32))

    def transform(self, texts: Sequence[str]) -> np.ndarray:
        """(n, width) float32 rows of length 1, or of zeros for a text with no known n-gram."""
        from sklearn.feature_extraction.text import CountVectorizer

        by_ngram = CountVectorizer(
            analyzer=_ngrams_of, vocabulary=self.ngrams.tolist(), dtype=np.float32
        )
        texts = list(texts)
        vectors = np.zeros((len(texts), self.axes.shape[1]), np.float32)
        for start in range(0, len(texts), _TEXTS_PER_CHUNK):
            chunk = texts[start : start + _TEXTS_PER_CHUNK]
            if not any(text.split() for text in chunk):
                continue
            # Each distinct word is cut into n-grams once.
            by_word = CountVectorizer(analyzer=_words_of, dtype=np.float32)
            counts = by_word.fit_transform(chunk)
            counts = sparse.csr_array(counts @ by_ngram.transform(by_word.get_feature_names_out()))
            counts.sort_indices()  # so that rounding does not depend on the other texts
            vectors[start : start + len(chunk)] = _tf_idf(counts, self.idf) @ self.axes
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)

    def pack(self) -> str:
        """As text, which a checkpoint and JSON can both hold without pickle."""
        buffer = io.BytesIO()
        np.savez(buffer, ngrams=self.ngrams, idf=self.idf, axes=self.axes.astype(np.float16))
        return base64.b64encode(buffer.getbuffer()).decode()

    @classmethod
    def unpack(cls, packed: str) -> "TextFeatures":
        arrays = np.load(io.BytesIO(base64.b64decode(packed)), allow_pickle=False)
        return cls(arrays["ngrams"], arrays["idf"], arrays["axes"].astype(np.float32))


def _words_of(text: str) -> list[str]:
    return text.casefold().replace("\0", " ").split()


def _ngrams_of(text: str) -> list[str]:
    return [
        word[start : start + length]
        for word in (f" {word} " for word in _words_of(text))
        for length in _NGRAM_LENGTHS
        for start in range(len(word) - length + 1)
    ]


def _tf_idf(counts: sparse.csr_array, idf: np.ndarray) -> sparse.csr_array:
    """``(1 + log count) * idf``, with rows of length 1."""
    from sklearn.preprocessing import normalize

    values = (1 + np.log(counts.data)) * idf[counts.indices]
    return normalize(sparse.csr_array((values, counts.indices, counts.indptr), counts.shape))
