"""A column of text as token ids, for a network that fine-tunes an encoder."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsm.data.blocks.base import VectorBlock
from nsm.data.blocks.pretrained import loading
from nsm.data.blocks.text import empty_text_remarks, texts_of
from nsm.data.roles import Roles
from nsm.data.row_numbers import rows_named
from nsm.data.table import Table
from nsm.errors import NsmError, NsmWarning, counted
from nsm.types import Json, Matrix

PADDING = -1
_WINDOW = 256  # attention's cost grows with the square of this
_MAX_WINDOWS = 8


@dataclass(frozen=True, kw_only=True)
class Tokens(VectorBlock):
    """The shape is (windows, tokens). Each window has the model's special tokens."""

    kind = "tokens"
    model_name: str

    @classmethod
    def fit_all(cls, table: Table, roles: Roles, rows: np.ndarray) -> Iterator[tuple[Self, Matrix]]:
        if roles.tokenize and not (roles.text and roles.text_model):
            raise NsmError("Token ids need --data.text '[COL]' and --data.text_model NAME.")
        for name in roles.text if roles.tokenize else []:
            texts, model = texts_of(table, name, rows), str(roles.text_model)
            windows = _windows(texts.tolist(), model, _WINDOW)
            longest = max(len(window) for text in windows for window in text)
            shape = [min(max(map(len, windows)), _MAX_WINDOWS), longest]
            remarks = empty_text_remarks(texts, name)
            block = cls(column=name, shape=shape, model_name=model, remarks=remarks)
            yield block, block._padded(windows)

    @property
    def model(self) -> str:
        return self.model_name

    @property
    def is_unscaled(self) -> bool:
        return True

    def values(self, table: Table, rows: np.ndarray) -> Matrix:
        texts = texts_of(table, self.column, rows).tolist()
        return self._padded(_windows(texts, self.model, self.shape[1]))

    def _padded(self, windows: list[list[list[int]]]) -> np.ndarray:
        ids = np.full((len(windows), *self.shape), float(PADDING))
        for row, text in enumerate(windows):
            for place, window in enumerate(text[: self.shape[0]]):
                ids[row, place, : len(window)] = window
        if (is_cut := np.array([len(text) > self.shape[0] for text in windows])).any():
            warnings.warn(
                f"Column '{self.column}' has {counted(is_cut.sum(), 'text')} "
                f"({rows_named(is_cut)}) of which the network reads only the first "
                f"{math.prod(self.shape):,} tokens. Shorten them, or use frozen embeddings.",
                NsmWarning,
                stacklevel=2,
            )
        return ids.reshape(len(ids), -1)

    def add_to(self, roles: Json) -> None:
        roles["text"] += self.columns
        roles["text_model"] = self.model


def _windows(texts: list[str], model: str, length: int) -> list[list[list[int]]]:
    """Each text's ids, in windows of at most ``length``."""
    with loading("transformers", model, "text_model") as library:
        tokenizer = library.AutoTokenizer.from_pretrained(model)
    length = min(length, tokenizer.model_max_length)
    found = tokenizer(texts, max_length=length, truncation=True, return_overflowing_tokens=True)
    windows: list[list[list[int]]] = [[] for _ in texts]
    for row, ids in zip(found["overflow_to_sample_mapping"], found["input_ids"], strict=True):
        windows[row].append(ids)
    return windows
