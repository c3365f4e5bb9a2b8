"""From a text file's bytes, perhaps compressed, to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from nsm.errors import NsmError
from nsm.tables.code_pages import guess_code_page
from nsm.tables.raw import check_bytes

_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark starts this one
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class Decoded(NamedTuple):
    """A file as UTF-8. If its code page was guessed, a ``note`` or else a ``doubt`` says so."""

    data: bytes
    note: str | None = None
    doubt: str | None = None


def read_utf8(path: Path, encoding: str | None) -> Decoded:
    check_bytes(path.stat().st_size)
    data = _decompress(path.read_bytes())
    encoding = _marked_encoding(data) or encoding
    note = doubt = None
    if encoding is not None or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            before = data[: error.start].decode(encoding or "utf-8", errors="replace")
            line = len(re.findall(r"\r\n?|\n", before)) + 1
            if encoding is not None:
                raise NsmError(
                    f"Line {line:,} is not valid {encoding}. The file is cut short or mixes "
                    "encodings, or --encoding names the wrong one."
                ) from None
            _refuse_binary(data)
            guess = guess_code_page(data)
            text = data.decode(guess.encoding, errors="replace")
            if guess.is_safe:
                note = (
                    f"The file is not UTF-8, and was read in the code page {guess.encoding}. If "
                    "labels look garbled, name the right one with --encoding (encoding=)."
                )
            else:
                doubt = (
                    f"Line {line:,} is not UTF-8, and a wrong guess at its code page could change "
                    "a number. Name it: --encoding cp1252 for Western European Windows, cp1250 "
                    "for Central European, cp1251 for Cyrillic, gbk, cp932 or cp949."
                )
        data = text.encode()
    _refuse_binary(data)
    return Decoded(data.removesuffix(b"\x1a"), note, doubt)  # the end-of-file mark of DOS programs


def _refuse_binary(data: bytes) -> None:
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > 0.02 * len(data[:2000]):
        raise NsmError(
            "It is not a table in a format that can be read. Save it as CSV, Parquet, Excel, "
            "Stata, SPSS, SAS or R."
        )


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each digit and delimiter.
    even, odd = data[0:2000:2], data[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.4 * len(zeros) and others.count(0) < 0.05 * len(others):
            return encoding
    return None


def _decompress(data: bytes) -> bytes:
    for magic, open_compressed in _COMPRESSIONS.items():
        if not data.startswith(magic):
            continue
        plain = io.BytesIO()
        try:
            with open_compressed(io.BytesIO(data)) as stream:
                while block := stream.read(1 << 24):
                    plain.write(block)
                    check_bytes(plain.tell())
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise NsmError(
                f"The compressed data is cut short or damaged ({error}). Copy the file again."
            ) from None
        return plain.getvalue()
    return data
