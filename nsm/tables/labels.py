"""Value labels, as Stata, SPSS and R's haven store them beside the codes."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from nsm.tables.columns import as_text, missing_codes
from nsm.tables.options import ReaderOptions
from nsm.tables.raw import RawTable

NON_ANSWER = re.compile(
    r"(?i)\b(missing|refus\w+|unknown|do(n.?t| not) know|no (answer|response|data)|declined"
    r"|not (applicable|asked|answered|known|recorded|stated|ascertained|available|in universe)"
    r"|inapplicable|skip\w*|n/?a|dk|niu)\b"
)
_NEGATIVE = re.compile(
    r"(?i)^\W*n\W*$|\b(no|non|not|none|never|without|false|absent|negative|censored|nein|nee|nej|nei"
    r"|nie|não|нет|un(treated|exposed|vaccinated)|non(treated|exposed|participant|user)s?"
    r"|(event|disease).free)\b|n't\b"
)
_COMPARATOR = re.compile(
    r"(?i)\b(controls?|ctrl|kontroll\w*|placebo|sham|compar(ison|ator)|usual|standard care"
    r"|standard of care|wait.?list|waiting list)\b"
)
_POSITIVE = re.compile(
    r"(?i)^\W*y\W*$|\b(yes|true|present|positive|ja|oui|s[ií]m?|tak|да|treat(ed|ment)?|intervention"
    r"|exposed|active|experimental|event)\b"
)


def affirmative(labels: Collection[str]) -> str | None:
    """Of two labels, the one that means treated or yes, if their words tell."""
    if len(labels) == 2:
        for words, is_positive in ((_NEGATIVE, False), (_COMPARATOR, False), (_POSITIVE, True)):
            found = [label for label in labels if bool(words.search(label)) == is_positive]
            if len(found) == 1:
                return found[0]
    return None


def add_column(
    raw: RawTable, name: str, codes: pd.Series, labels: Mapping[Any, str], options: ReaderOptions
) -> None:
    """Categories if every code has a label, and numbers otherwise.

    0 and 1 stay numbers, unless the labels say that 0 is the treated or the yes.
    """
    if labels:
        options = options.for_column(name)
        declared = {word.casefold() for word in options.missing}
        absent = [code for code, label in labels.items() if label.strip().casefold() in declared]
        codes = codes.infer_objects().mask(codes.isin([*absent, *missing_codes(options)]))
        seen = sorted(codes.dropna().unique().tolist())
        uses = Counter(labels.get(code) for code in seen)
        levels = [
            labels.get(code, as_text(code)).strip()
            + f" ({as_text(code)})" * (code in labels and uses[labels[code]] > 1)
            for code in seen
        ]
        is_labelled = all(code in labels for code in seen)
        if set(seen) <= {0, 1}:
            is_categorical = len(seen) == 2 and affirmative(levels) == levels[0]
        elif not (is_categorical := is_labelled):
            for code in filter(lambda code: NON_ANSWER.search(labels.get(code, "")), seen):
                raw.doubts[len(raw.columns)] = (
                    f"Column '{name}' holds numbers, but {as_text(code)} is labelled "
                    f"'{labels[code]}' and the file does not declare it missing. Pass --missing "
                    f'"{labels[code]}", or remove the label if it is a real value.'
                )
        if (is_labelled or len(seen) == 2) and codes.dtype.kind in "iuf":
            raw.value_labels[name] = dict(zip(levels, map(float, seen), strict=True))
        if is_categorical:
            codes = codes.astype(pd.CategoricalDtype(seen)).cat.rename_categories(levels)
    raw.names.append(name)
    raw.columns.append(pa.chunked_array([pa.array(codes, from_pandas=True)]))
