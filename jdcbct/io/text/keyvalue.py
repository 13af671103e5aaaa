"""Headers of `key = value` lines in `[sections]`, as Nikon, Bruker and MetaImage write them."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from jdcbct._util.errors import InputError
from jdcbct.io.text.decoding import number

_LARGEST = 1e30  # so that products and ratios of a header's values stay finite


def _plain(key: str) -> str:
    return re.sub(r"\s", "", key).casefold().replace("μ", "u")


def _bare(value: str) -> str:
    """Less any comment and quotes."""
    value = re.split(r"\s[;#]", value, maxsplit=1)[0].strip()
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "\"'" else value


@dataclasses.dataclass(frozen=True)
class Header:
    """Values by key, without regard to case or spaces. Errors name the file and the key."""

    path: Path
    entries: Mapping[str, list[str]]

    def __contains__(self, key: str) -> bool:
        return any(map(_bare, self.entries.get(_plain(key), ())))

    def text(self, key: str, default: str | None = None) -> str:
        if key not in self:
            if default is None:
                raise InputError(f"{self.path} has no {key}; is it truncated, or another kind of file?")
            return default
        first, *others = dict.fromkeys(map(_bare, self.entries[_plain(key)]))
        if others:
            raise InputError(f"{self.path} gives {key} as both {first!r} and {others[0]!r}; remove one")
        return first

    def file_name(self, key: str, exists: Callable[[str], bool]) -> str:
        """A name such as `scan #2` looks as if it ended in a comment, so the files decide."""
        bare, whole = self.text(key), self.entries[_plain(key)][0].strip().strip("\"'")
        return whole if whole != bare and exists(whole) else bare

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self and default is not None:
            return default
        if abs(value := number(self.text(key), f"{key} in {self.path}")) > _LARGEST:
            raise InputError(f"{key} in {self.path} is {value:g}, beyond any scanner; is the file damaged?")
        return value

    def positive(self, key: str) -> float:
        if (value := self.number(key)) < 1 / _LARGEST:
            raise InputError(f"{key} in {self.path} must be positive, not {value:g}")
        return value

    def optional(self, key: str) -> float | None:
        """A positive number, if the key is there."""
        return self.positive(key) if key in self else None

    def count(self, key: str) -> int:
        if (value := self.positive(key)) != int(value):
            raise InputError(f"{key} in {self.path} must be a whole number, not {value:g}")
        return int(value)


def parse_header(text: str, path: Path, sections: tuple[str, ...] = ()) -> Header:
    """Keep the keys of the named sections. Unlike configparser, this takes indents and stray lines."""
    entries: dict[str, list[str]] = {}
    wanted = True
    for line in map(str.strip, text.split("\n")):
        if line.startswith("["):
            wanted = _plain(line[1:].partition("]")[0]) in map(_plain, sections)
        elif wanted and (entry := re.match(r"([^=:;#]+)[=:](.*)", line)):
            entries.setdefault(_plain(entry[1]), []).append(entry[2])
    return Header(path, entries)
