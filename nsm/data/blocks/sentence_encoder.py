"""Embedding texts of any length with a sentence-transformers model."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd

from nsm.data.blocks.pretrained import cached, fingerprint, loading

_SPARE_TOKENS = 8  # for special tokens, and for a word that a cut splits


class SentenceEncoder:
    def __init__(self, name: str) -> None:
        with loading("sentence_transformers", name, "text_model") as library:
            self._model = library.SentenceTransformer(name)
            self._width = len(self._model.encode(["a"], show_progress_bar=False)[0])
        limit = self._model.max_seq_length
        #: The most tokens that the model reads; None if it has no limit.
        self.window = int(limit) if limit and limit < 10**6 else None
        self.fingerprint = fingerprint(self._model, (self.window, self._width))

    def embed(self, texts: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """(n, width), with zeros for an empty text; and a mask of the texts that were in pieces."""
        # By length, so that a batch needs little padding, and the file's order plays no part.
        distinct = sorted(set(texts) - {""}, key=lambda text: (len(text), text))
        pieces = [self._pieces(text) for text in distinct]

        def embed(positions: list[int]) -> np.ndarray:
            flat = [piece for position in positions for piece in pieces[position]]
            vectors = self._model.encode(flat, show_progress_bar=False)
            ends = np.cumsum([len(pieces[position]) for position in positions])
            return np.array([_average(part) for part in np.split(vectors, ends[:-1])])

        vectors = np.zeros((len(distinct) + 1, self._width), np.float32)
        if distinct:
            contents = [text.encode("utf-8", "replace") for text in distinct]
            vectors[:-1] = cached(self.fingerprint, contents, embed, "Embedding texts")
        place = pd.Index(distinct, dtype=object).get_indexer(texts)
        return vectors[place], np.array([*(len(each) > 1 for each in pieces), False])[place]

    def _pieces(self, text: str) -> list[str]:
        """The text, or equal parts of it that each fit the window."""
        text = text.encode("utf-8", "replace").decode()
        if self.window is None or len(text.encode()) + _SPARE_TOKENS <= self.window:
            return [text]  # a token is at least a byte
        tokenizer = self._model.tokenizer
        tokens = tokenizer(
            text, add_special_tokens=False, return_offsets_mapping=True, verbose=False
        )
        starts = [start for start, _ in tokens["offset_mapping"]]
        if len(starts) + tokenizer.num_special_tokens_to_add() <= self.window:
            return [text]
        count = math.ceil(len(starts) / max(1, self.window - _SPARE_TOKENS))
        cuts = [starts[len(starts) * number // count] for number in range(1, count)]
        return [text[start:end] for start, end in pairwise([0, *cuts, len(text)])]


def _average(vectors: np.ndarray) -> np.ndarray:
    """The mean direction at the mean length, so that long texts do not get shorter vectors."""
    if len(vectors) == 1:
        return vectors[0]
    mean = vectors.mean(axis=0)
    return mean * np.linalg.norm(vectors, axis=1).mean() / max(float(np.linalg.norm(mean)), 1e-12)
