"""A column of free text: n-gram features, or a pretrained encoder's embeddings."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from nsm.data.blocks.base import MIN_UNITS_TO_NAME, Terms, VectorBlock
from nsm.data.blocks.pretrained import check_unchanged
from nsm.data.blocks.sentence_encoder import SentenceEncoder
from nsm.data.blocks.text_features import TextFeatures
from nsm.data.roles import Roles
from nsm.data.row_numbers import rows_named
from nsm.data.table import Table
from nsm.data.values import is_text
from nsm.errors import NsmError, counted
from nsm.types import Column, Json, Matrix

_MAX_WORDS = 2000


def texts_of(table: Table, column: Column, rows: np.ndarray) -> pd.Series:
    """Trimmed, and empty where missing."""
    values = table.column(column, "text").iloc[rows]
    if not is_text(values) and values.notna().any():
        raise NsmError(
            f"Column '{column}' (text) holds {values.dtype} values. Make it a covariate."
        )
    texts = values.astype(object).where(values.notna(), "")
    return pd.Series([str(text).strip() for text in texts], dtype=object)


def empty_text_remarks(texts: pd.Series, column: Column) -> list[str]:
    empty = (texts == "").to_numpy()
    if empty.all():
        raise NsmError(f"Every text in column '{column}' is empty. Leave it out.")
    remark = (
        f"Column '{column}' has {counted(empty.sum(), 'empty text')} ({rows_named(empty)}). They "
        f"are treated as alike, and '{column} (empty)' shows their balance."
    )
    return [remark] if empty.any() else []


@dataclass(frozen=True, kw_only=True)
class Text(VectorBlock):
    """``fitted`` is the packed ``TextFeatures`` or the fingerprint of the model's weights."""

    kind = "text"
    noun = "word"
    model_name: str | None
    fitted: str

    @classmethod
    def fit_all(cls, table: Table, roles: Roles, rows: np.ndarray) -> Iterator[tuple[Self, Matrix]]:
        for name in [] if roles.tokenize else roles.text:
            texts = texts_of(table, name, rows)
            remarks = empty_text_remarks(texts, name)
            if roles.text_model is None:
                try:
                    features = TextFeatures.fit(texts.tolist())
                except NsmError as error:
                    raise NsmError(f"Column '{name}' cannot be used as text. {error}") from error
                fitted, values = features.pack(), features.transform(texts.tolist())
            else:
                encoder = SentenceEncoder(roles.text_model)
                fitted, (values, is_long) = encoder.fingerprint, encoder.embed(texts)
                if is_long.any():
                    remarks.append(
                        f"Column '{name}' has {counted(is_long.sum(), 'text')} longer than the "
                        f"encoder's window of {encoder.window} tokens ({rows_named(is_long)}). "
                        "Each was embedded in pieces, which were averaged."
                    )
            fields: Json = {"model_name": roles.text_model, "fitted": fitted, "remarks": remarks}
            yield cls(column=name, shape=[values.shape[1]], **fields), values.astype(np.float64)

    @property
    def model(self) -> str | None:
        return self.model_name

    @property
    def description(self) -> str:
        means = f"by the pretrained encoder {self.model}"
        if self.model is None:
            means = "by latent semantic analysis of its character n-grams"
        return f"The text '{self.label}' was represented in {self.shape[0]} dimensions {means}."

    def values(self, table: Table, rows: np.ndarray) -> Matrix:
        texts = texts_of(table, self.column, rows)
        if self.model is None:
            return TextFeatures.unpack(self.fitted).transform(texts.tolist()).astype(np.float64)
        encoder = SentenceEncoder(self.model)
        check_unchanged(encoder.fingerprint, self.fitted, self.model)
        return encoder.embed(texts)[0].astype(np.float64)

    def terms(self, table: Table, rows: np.ndarray, values: Matrix) -> Terms:
        """Whether a text has each of the commonest words, its length, and whether it is empty."""
        from sklearn.feature_extraction.text import CountVectorizer

        texts = texts_of(table, self.column, rows)
        names = [f"{self.label} (characters)", f"{self.label} (empty)"][: 1 + (texts == "").any()]
        lengths = texts.str.len().to_numpy(float)
        parts = [sparse.csr_array(np.column_stack([lengths, lengths == 0])[:, : len(names)])]
        counter = CountVectorizer(binary=True, min_df=MIN_UNITS_TO_NAME, max_features=_MAX_WORDS)
        with suppress(ValueError):  # no word is that common
            parts.append(counter.fit_transform(texts))
            names += [f"{self.label}: {word}" for word in counter.get_feature_names_out()]
        return Terms(names, sparse.csr_array(sparse.hstack(parts), dtype=np.float64))

    def add_to(self, roles: Json) -> None:
        roles["text"] += self.columns
        roles["text_model"] = self.model
