"""Headers of `key = value` lines in `[sections]`, as Nikon, Bruker and MetaImage write them."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from jdcbct._util.errors import InputError
from jdcbct.io.text.decoding import number

_LARGEST = 1e30  # so that products and ratios of a header's values stay finite
_QUOTES = "\"'"


def _normalised(key: str) -> str:
    return re.sub(r"\s", "", key).casefold().replace("μ", "u")


def _without_comment_and_quotes(value: str) -> str:
    value = re.split(r"\s[;#]", value, maxsplit=1)[0].strip()
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in _QUOTES
    return value[1:-1] if is_quoted else value


@dataclasses.dataclass(frozen=True)
class Header:
    """Values by key, without regard to case or spaces. Errors name the file and the key.

    Attributes:
        path: The file.
        entries: Every value that it gives for each key, as written.
    """

    path: Path
    entries: Mapping[str, list[str]]

    def _distinct_values(self, key: str) -> list[str]:
        written = self.entries.get(_normalised(key), ())
        return list(dict.fromkeys(map(_without_comment_and_quotes, written)))

    def __contains__(self, key: str) -> bool:
        """Whether the key has a value that is not empty."""
        return any(self._distinct_values(key))

    def text(self, key: str, default: str | None = None) -> str:
        """The key's value. Without a `default`, the key is required."""
        if key not in self:
            if default is None:
                raise InputError(f"{self.path} has no {key}; is it truncated, or another kind of file?")
            return default
        first, *others = self._distinct_values(key)
        if others:
            raise InputError(f"{self.path} gives {key} as both {first!r} and {others[0]!r}; remove one")
        return first

    def file_name(self, key: str, exists: Callable[[str], bool]) -> str:
        """The key's value as a file's name.

        A name such as `scan #2` looks as if it ended in a comment, so `exists(name)` decides.
        """
        without_comment = self.text(key)
        as_written = self.entries[_normalised(key)][0].strip().strip(_QUOTES)
        if as_written != without_comment and exists(as_written):
            return as_written
        return without_comment

    def number(self, key: str, default: float | None = None) -> float:
        """The key's value as a number. Without a `default`, the key is required."""
        if key not in self and default is not None:
            return default
        value = number(self.text(key), f"{key} in {self.path}")
        if abs(value) > _LARGEST:
            raise InputError(f"{key} in {self.path} is {value:g}, beyond any scanner; is the file damaged?")
        return value

    def positive(self, key: str) -> float:
        """The key's value, which must be a positive number."""
        value = self.number(key)
        if value < 1 / _LARGEST:
            raise InputError(f"{key} in {self.path} must be positive, not {value:g}")
        return value

    def optional(self, key: str) -> float | None:
        """Like `positive`, but None if the key is absent."""
        return self.positive(key) if key in self else None

    def count(self, key: str) -> int:
        """The key's value, which must be a positive whole number."""
        value = self.positive(key)
        if value != int(value):
            raise InputError(f"{key} in {self.path} must be a whole number, not {value:g}")
        return int(value)


def parse_header(text: str, path: Path, sections: tuple[str, ...] = ()) -> Header:
    """Collect a header's keys. Unlike configparser, this accepts indents and stray lines.

    Args:
        text: The header.
        path: Its file, for later messages.
        sections: The sections whose keys are kept. Keys that come before any section are always kept.
    """
    wanted_sections = {_normalised(section) for section in sections}
    entries: dict[str, list[str]] = {}
    in_wanted_section = True
    for line in map(str.strip, text.split("\n")):
        if line.startswith("["):
            section = line[1:].partition("]")[0]
            in_wanted_section = _normalised(section) in wanted_sections
            continue
        entry = re.match(r"([^=:;#]+)[=:](.*)", line)
        if entry and in_wanted_section:
            key, value = entry.groups()
            entries.setdefault(_normalised(key), []).append(value)
    return Header(path, entries)
