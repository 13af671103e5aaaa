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

# UTF-32's come first, since its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949"]  # Western, Cyrillic and East Asian
_PLAIN_CHARACTERS = {
    "−": "-",
    "\ufeff": "",  # a byte order mark
    "\u200b": "",  # a space of no width
    "\x1a": "",  # the end of a DOS file
    "\xa0": " ",
    "\u202f": " ",
    "\r\n": "\n",
    "\r": "\n",
}
STRAIGHT_QUOTES = str.maketrans("“”‘’", "\"\"''")  # for TOML files, since a word processor curls quotes
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_LONGEST_NUMBER = 400  # characters; the largest float has 309 digits


def existing_file(path: PathLike) -> Path:
    """The path, which is refused unless it is a file's."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"cannot read {path}: {'it is a folder' if path.is_dir() else 'no such file'}")
    return path


def _unicode_encoding(raw: bytes) -> str:
    """By the byte order mark, or else by the zero bytes that ASCII characters have in UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:200]
    if start.count(0) <= len(start) / 3:
        return "utf-8"
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _fallback_encoding(raw: bytes) -> str:
    """The encoding of bytes that are not valid UTF-8.

    Keys and numbers are ASCII in every code page, so only names depend on this choice.
    """
    as_utf8 = raw[: 2**20].decode(errors="replace")
    valid_beyond_ascii = len(re.findall("[^\0-\x7f\ufffd]", as_utf8))
    if valid_beyond_ascii > 2 * as_utf8.count("\ufffd"):
        return "utf-8"  # with a stray byte
    if not re.search(rb"[\x80-\xff]{3}", raw):  # Western words seldom have three accents in a row
        return "cp1252"
    guess = charset_normalizer.from_bytes(raw[: 2**16], cp_isolation=_CODE_PAGES).best()
    return guess.encoding if guess else "cp1252"


def decode(raw: bytes) -> str:
    """The text of a file's bytes, with plain line ends, spaces and minus signs."""
    encoding = _unicode_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding == "utf-8":
            encoding = _fallback_encoding(raw)
        text = raw.decode(encoding, errors="replace")
    for character, plain in _PLAIN_CHARACTERS.items():  # much faster than `translate`, beyond ASCII
        text = text.replace(character, plain)
    return text.rstrip("\0")


def read_text(path: PathLike, most_mib: int = 4) -> str:
    """Read a text file in any encoding. One that is empty or binary is refused.

    Args:
        path: The file.
        most_mib: The largest size, in MiB, which keeps a wrong file from being parsed for minutes. The
            default suits headers and settings.
    """
    path = existing_file(path)
    limit = min(most_mib * 2**20, MAX_TEXT_BYTES)
    size = path.stat().st_size
    if size > limit:
        raise InputError(
            f"{path} is {size / 2**20:.1f} MiB, over the limit of {limit // 2**20} MiB for this kind of text "
            "file; check that it is the right file"
        )
    text = decode(path.read_bytes())
    if not text.strip():
        raise InputError(f"{path} is empty; check the file")
    if "\0" in text:
        raise InputError(f"{path} is binary, not text; check the file")
    return text


def as_number(word: str) -> float | None:
    """The finite number that a word spells with a decimal point, or None. Fortran's 1D3 is 1000."""
    word = unicodedata.normalize("NFKC", word).strip()
    if len(word) > _LONGEST_NUMBER or not _NUMBER.fullmatch(word):
        return None
    value = float(word.lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def number(word: str, name: str) -> float:
    """One number from a header. A lone comma is a decimal comma, unless it may mark thousands.

    Args:
        word: The number as it is written.
        name: What it is, for a refusal.
    """
    word = word.strip().strip("\"'")
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", word):
        raise InputError(
            f"{name} is {word}, which can be read in two ways; write it with a decimal point only"
        )
    value = as_number(word.replace(",", "."))
    if value is None:
        raise InputError(f"{name} must be a number, not {word[:40]!r}")
    return value
