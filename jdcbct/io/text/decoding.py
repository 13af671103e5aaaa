"""The one place where text is decoded and its numbers are read, however the file was saved."""

import codecs
import math
import re
import unicodedata
from pathlib import Path

import charset_normalizer

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_TEXT_BYTES
from jdcbct.io.atomic import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = {
    "−": "-", "\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\r\n": "\n", "\r": "\n",
}  # fmt: skip
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)


def existing_file(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"cannot read {path}: {'it is a folder' if path.is_dir() else 'no such file'}")
    return path


def _legacy(raw: bytes) -> str:
    """Keys and numbers are ASCII in every legacy code page, so only names depend on this choice."""
    text = raw[: 2**20].decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", text)) > 2 * text.count("\ufffd"):
        return raw.decode(errors="replace")  # UTF-8 with a stray byte
    western = not re.search(rb"[\x80-\xff]{3}", raw)
    pages = ["cp1252", "cp1251", "cp932", "gb18030", "cp949"]
    guess = None if western else charset_normalizer.from_bytes(raw[:65536], cp_isolation=pages).best()
    return raw.decode(guess.encoding if guess else "cp1252", errors="replace")


def decode(raw: bytes) -> str:
    """Text with plain line ends, spaces and minus signs."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = _legacy(raw) if encoding == "utf-8" else raw.decode(encoding, errors="replace")
    for mark, plain in _PLAIN.items():  # much faster than translate, beyond ASCII
        text = text.replace(mark, plain)
    return text.rstrip("\0")


def read_text(path: PathLike, most_mib: int = 4) -> str:
    """The default limit suits headers and settings; it keeps a wrong file from being parsed for minutes."""
    path, limit = existing_file(path), min(most_mib * 2**20, MAX_TEXT_BYTES)
    if (size := path.stat().st_size) > limit:
        raise InputError(
            f"{path} is {size / 2**20:.1f} MiB, over the limit of {limit // 2**20} MiB for this kind of text "
            "file; check that it is the right file"
        )
    text = decode(path.read_bytes())
    if "\0" in text or not text.strip():
        raise InputError(f"{path} is {'binary, not text' if text.strip() else 'empty'}; check the file")
    return text


def as_number(word: str) -> float | None:
    """The finite number that a word spells with a decimal point, or None."""
    word = unicodedata.normalize("NFKC", word).strip()
    if len(word) > 400 or not _NUMBER.fullmatch(word):
        return None
    value = float(word.lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def number(word: str, name: str) -> float:
    """One number from a header, where a lone comma is a decimal comma unless it may mark thousands."""
    word = word.strip().strip("\"'")
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", word):
        raise InputError(
            f"{name} is {word}, which can be read in two ways; write it with a decimal point only"
        )
    if (value := as_number(word.replace(",", "."))) is None:
        raise InputError(f"{name} must be a number, not {word[:40]!r}")
    return value
