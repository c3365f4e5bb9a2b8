"""Guessing a file's Windows code page, and telling when a wrong guess could change a number."""

import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa
from charset_normalizer import from_bytes

from nsm.tables.words import MISSING_AMONG_NUMBERS, PADDING, among, label_key, looks_numeric

_LATIN = ("cp1252", "cp1250", "cp1254", "cp1257")
_OTHER_ALPHABETS = ("cp1251", "cp1253", "cp1255", "cp1256")
#: The two-byte codes of each East Asian page's punctuation and everyday characters.
_COMMON_PAIRS = {
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "gbk": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6].",
}
_FIELD = re.compile(rb'[^,;\t\r\n"]*+')
_FIELDS_TO_JUDGE = 2000
_PLAUSIBLE_MARGIN = 0.1  # oddities for each byte that is not ASCII


class Guess(NamedTuple):
    """``is_safe`` says that every plausible code page gives the same numbers and categories."""

    encoding: str
    is_safe: bool


def guess_code_page(data: bytes) -> Guess:
    lines = (line for line in data.splitlines() if not line.isascii())
    fields = sorted({f for line in lines for f in _FIELD.findall(line) if not f.isascii()})
    readings: dict[str, list[str]] = {}
    for encoding in (*_LATIN, *_OTHER_ALPHABETS, *_COMMON_PAIRS):
        with suppress(UnicodeDecodeError):
            readings[encoding] = b"\n".join(fields).decode(encoding).split("\n")
    # A file that is partly UTF-8 spells one label in two ways.
    in_utf8 = {field.decode() for field in fields if _is_utf8(field)}
    is_mixed = any(in_utf8.intersection(texts) for texts in readings.values())
    if not readings or is_mixed or len(in_utf8) > 0.3 * len(fields) + 1:
        return Guess("cp1252", is_safe=False)
    step = 1 + len(fields) // _FIELDS_TO_JUDGE
    sample = b" ".join(fields[::step])
    size = sum(byte > 127 for byte in sample)
    oddity = {e: _oddities(" ".join(texts[::step]), e) / size for e, texts in readings.items()}
    tied = [encoding for encoding in readings if oddity[encoding] == min(oddity.values())]
    best = _best_of(tied, sample)
    plausible = [e for e in readings if oddity[e] <= oddity[best] + _PLAUSIBLE_MARGIN]
    values = {e: _numbers_and_gaps(texts) for e, texts in readings.items()}
    is_safe = all(found.items() <= values[best].items() for found in values.values()) and all(
        values[e] == values[best] and _structure(readings[e]) == _structure(readings[best])
        for e in plausible
    )
    return Guess(best, is_safe)


def _is_utf8(field: bytes) -> bool:
    return field.decode(errors="ignore").encode() == field


def _best_of(tied: list[str], sample: bytes) -> str:
    """Short labels do not tell the Latin pages apart, so the commonest of them is taken."""
    if tied[0] in _LATIN or len(tied) == 1:
        return tied[0]
    # Korean uses half of the codes that Chinese does, so many that fit both are Korean.
    if {"gbk", "cp949"} <= set(tied) and len(set(sample.decode("gbk"))) > 5:
        return "cp949"
    found = from_bytes(sample, cp_isolation=[e for e in tied if e in _OTHER_ALPHABETS] or tied[:1])
    fitting = [match.encoding for match in found if match.encoding in tied]
    return fitting[0] if fitting else tied[0]


def _oddities(text: str, encoding: str) -> int:
    """How many of the characters would be out of place in real writing."""
    count = 0
    for before, char, after in zip(" " + text, text, text[1:] + " ", strict=False):
        if char.isascii():
            continue
        kind = unicodedata.category(char)
        beside_ascii = any(each.isascii() and each.isalpha() for each in (before, after))
        if kind in ("Cc", "Co", "Cn"):
            count += 4
        elif encoding in _COMMON_PAIRS:
            is_common = re.fullmatch(_COMMON_PAIRS[encoding], char.encode(encoding), re.DOTALL)
            count += 2 * (not is_common) + beside_ascii
        elif kind not in ("Lu", "Ll", "Lo") or char in "ªº":
            count += beside_ascii and char not in "\xa0\u2019\u2013°®"
            count += not (before + after).isascii() and char not in "\xa0«»\u2019\u2013"
        else:
            count += before.islower() and char.isupper()
            is_latin = unicodedata.name(char).startswith("LATIN")
            count += (not beside_ascii) if is_latin else beside_ascii + after.isdigit()
    return count


def _numbers_and_gaps(texts: list[str]) -> dict[int, str]:
    """The fields that are a number or a mark of a missing value, by position."""
    values = pa.array([_narrow_digits(text).strip(PADDING) for text in texts])
    marked = looks_numeric(values) | among(values, MISSING_AMONG_NUMBERS)
    return {int(position): values[position].as_py() for position in marked.nonzero()[0]}


def _narrow_digits(text: str) -> str:
    return re.sub("[\uff0b-\uff19]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)


def _structure(texts: list[str]) -> list[tuple[int, int]]:
    """Each field's category, and its bars, which may be delimiters or halves of a character."""
    first: dict[str, int] = {}
    return [(first.setdefault(label_key(t), len(first)), t.count("|")) for t in texts]
