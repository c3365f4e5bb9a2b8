"""Words in a column: those that mean missing, and those that stray among numbers."""

import unicodedata
from collections.abc import Collection
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsm.errors import NsmError, counted

Name = TypeVar("Name")
PADDING = " \t\r\n\x00\xa0\u2007\u200b\u202f\u3000\ufeff"
MISSING = ("", ".", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#na", "#null!")
# Among labels these can be real categories: no insurance, a negative test, sodium.
MISSING_AMONG_NUMBERS = (*MISSING, "na", "none", "missing", "?", "-", "--", "\u2013", "\u2014")
_NAMES = ("Nan", "Nat")
_NUMBER = (
    r"(?i)^[+\-\x{2212}]?[$€£¥]? ?-?"
    r"((\d[\d.,'\x{2019} \x{a0}\x{202f}]*|[.,]\d+)(e[+-]?\d+)?|inf|infinity)[ \x{a0}]?[%$€£¥]?$"
)
_AMOUNT = r"[$€£¥]? ?[\d.,' ]*\d[\d.,' ]*[%$€£¥]?"
_ACCOUNTING = rf"^([$€£¥]? ?\({_AMOUNT}\) ?[%$€£¥]?|{_AMOUNT} ?([\-\x{{2212}}]|CR))$"


def clean_name(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip(PADDING))


def label_key(label: str) -> str:
    """Equal for labels that differ only in letter case, width, spacing or a final full stop."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).removesuffix(".")


def closest_name(name: Name, names: Collection[Name]) -> Name:
    """``name`` if it is among the ``names``, or else the only one that it fits in another case."""
    if not isinstance(name, str) or name in names:
        return name
    fitting = [
        each for each in names if isinstance(each, str) and label_key(each) == label_key(name)
    ]
    return fitting[0] if len(fitting) == 1 else name


def matches(values: pa.Array, pattern: str) -> np.ndarray:
    return _mask(pc.match_substring_regex(values, pattern))


def among(values: pa.Array, words: tuple[str, ...]) -> np.ndarray:
    """Which values are one of the words, in any letter case."""
    folded = pc.utf8_lower(pa.array(words, values.type))
    return _mask(pc.is_in(pc.utf8_lower(values), folded))


def _mask(flags: pa.Array) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def looks_numeric(values: pa.Array) -> np.ndarray:
    """Which values are numbers under some convention."""
    return matches(values, _NUMBER)


def missing_among_labels(values: pa.Array) -> np.ndarray:
    names = _mask(pc.is_in(values, pa.array(_NAMES, values.type)))
    return (among(values, MISSING) & ~names) | _mask(pc.equal(values, "NA"))


def _distinct(series: pd.Series) -> tuple[np.ndarray, pa.Array]:
    """Each row's position among the distinct values, trimmed. A null is the last, ""."""
    try:
        codes, values = pd.factorize(series)
    except TypeError:  # lists and other values that cannot be hashed
        codes, values = pd.factorize(series.map(str, na_action="ignore"))
    text = pa.array([*map(str, values.tolist()), ""], pa.large_string())
    return np.where(codes < 0, len(values), codes), pc.utf8_trim(text, PADDING)


def is_missing_text(series: pd.Series) -> pd.Series:
    """Mark nulls and the usual spellings of missing, such as "", "NA", "n/a" and ".".

    "None", "missing", "-" and "?" count only in a column that otherwise holds numbers.
    """
    codes, values = _distinct(series)
    missing = among(values, MISSING_AMONG_NUMBERS)
    if missing.all() or not (missing | looks_numeric(values)).all():
        missing = missing_among_labels(values)
    return pd.Series(missing[codes], index=series.index, name=series.name)


def check_stray_words(series: pd.Series, name: object) -> None:
    """Refuse a text column that is really numbers with some words among them.

    It is so when at most a tenth of its rows are words, or when it has ten or more distinct
    numbers and fewer distinct words. Levels such as 0, 1, 2, "3+" are left alone.
    """
    codes, values = _distinct(series)
    is_number = looks_numeric(values)
    is_word = ~is_number & ~among(values, MISSING_AMONG_NUMBERS)
    accounting = matches(values, _ACCOUNTING)[is_word].all()
    if not is_word.any() or not (is_number.any() or (accounting and is_word.sum() >= 10)):
        return
    rows = np.flatnonzero(is_word[codes])
    n_numbers = int(is_number[codes].sum())
    few_rows = 9 * len(rows) <= n_numbers or (len(rows) == 1 and n_numbers > 2)
    many_numbers = is_number.sum() >= max(10, is_word.sum() + 1)
    if not (few_rows or many_numbers or accounting):
        return
    words = [values[int(codes[row])].as_py()[:40] for row in rows[:5]]
    shown = ", ".join(f"'{w}' (row {row + 1:,})" for w, row in zip(words, rows, strict=False))
    more = f" and {len(rows) - len(words):,} more" if len(rows) > len(words) else ""
    advice = (
        "If these are negative numbers, write them with a leading minus sign."
        if accounting
        else "Correct them or, if they mean missing, blank them or read the file with "
        f"--missing '{words[0]}'. If the column holds categories, give every level a word."
    )
    raise NsmError(
        f"Column '{name}' holds {counted(n_numbers, 'number')}, but also text: {shown}{more}, "
        f"counting data rows from 1. {advice}"
    )
