"""The kinds of value that a setting can have, and how each is read from a flag, TOML or a Python keyword."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jdcbct._util.errors import InputError
from jdcbct.data.scan import iso_date
from jdcbct.io.text.decoding import number

_LARGEST_EXACT_WHOLE = 2**53  # beyond this, a float no longer holds every whole number
_LONGEST_LAYER_TEXT = 1000  # bounds the time that the pattern below can take
_LAYER = re.compile(r"\s*([^=:]+?)\s*[=:]\s*([-+\d.eE]+(?:,\d+)?)\s*(?:mm)?\s*(?:[,;+]|\s|$)")


@dataclasses.dataclass(frozen=True)
class Kind:
    """How one kind of setting is written and read.

    Attributes:
        parse: Takes the value as it was written and the setting's name for messages, and returns it typed.
        count: How many numbers the typed value holds, if that is fixed.
        words: How many words follow its flag, as argparse's `nargs`; by default one.
        placeholder: What stands for the value in the command's help; by default the setting's unit.
    """

    parse: Callable[[Any, str], Any]
    count: int | None = None
    words: int | str | None = None
    placeholder: str | tuple[str, ...] | None = None


def _number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{name} must be a number, not {str(value)[:40]}")
    return number(str(value), name)


def _positive(value: Any, name: str) -> float:
    parsed = _number(value, name)
    if parsed <= 0:
        raise InputError(f"{name} must be positive, not {parsed:g}")
    return parsed


def _whole(value: Any, name: str, least: int = 0) -> int:
    parsed = _number(value, name)
    if parsed % 1 or not least <= parsed < _LARGEST_EXACT_WHOLE:
        raise InputError(f"{name} must be a whole number from {least} up, not {parsed:g}")
    return int(parsed)


def _numbers(value: Any, name: str) -> tuple[float, ...]:
    entries = value if isinstance(value, list | tuple) else [value]
    return tuple(_number(entry, name) for entry in entries)


def _pitch(value: Any, name: str) -> tuple[float, ...]:
    """One number stands for square pixels."""
    sides = _numbers(value, name)
    return (sides[0], sides[0]) if len(sides) == 1 else sides


def _shape(value: Any, name: str) -> tuple[int, ...]:
    return tuple(_whole(size, name, least=1) for size in _numbers(value, name))


def _axis_order(value: Any, name: str) -> tuple[str, ...]:
    words = re.findall("[a-z]+", str(value).lower())
    axes = tuple(word.removesuffix("s") for word in words)
    if sorted(axes) != ["column", "row", "view"]:
        raise InputError(f"{name} must be view, row and column in some order, not {str(value)[:40]!r}")
    return axes


def _date(value: Any, name: str) -> str:
    """The word none gives empty text, which means that the scan is to have no date."""
    if str(value).lower() == "none":
        return ""
    return iso_date(str(value), name)


def _switch(value: Any, name: str) -> bool:
    word = str(value).lower()
    if word not in ("true", "false"):
        raise InputError(f"{name} must be true or false, not {str(value)[:40]!r}")
    return word == "true"


def _text(value: Any, name: str) -> str:
    text = str(value).strip()
    if not isinstance(value, str | Path) or not text or "\0" in text:
        raise InputError(f"{name} must be a word or a file name in quotes, not {str(value)[:40]!r}")
    return text


def _choice(choices: tuple[str, ...], value: Any, name: str) -> str:
    text = _text(value, name)
    spelling = text.lower().replace("_", "-").replace(" ", "-")
    for choice in choices:
        if choice.lower() == spelling:
            return choice
    raise InputError(f"{name} must be one of {', '.join(choices)}, not {text[:40]!r}")


def _file(value: Any, name: str) -> Path:
    text = _text(value, name)
    if text.startswith("~/"):
        return Path.home() / text[2:]
    return Path(text)


def _angles(value: Any, name: str) -> tuple[float, ...] | str | Path:
    if isinstance(value, list | tuple):
        return _numbers(value, name)
    if _text(value, name).lower() == "names":
        return "names"
    return _file(value, name)


def layers_mm(value: Any, name: str) -> dict[str, float]:
    """Read materials with their thicknesses in mm. The thicknesses of a repeated material add up.

    Args:
        value: A table of thicknesses by material, or words such as "Al=2.5 Cu=0.1", or "none".
        name: What to call the value in a refusal.
    """
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        text = " ".join(map(str, value)) if isinstance(value, list) else str(value)
        text = text[:_LONGEST_LAYER_TEXT]
        pairs = _LAYER.findall(text)
        unmatched = _LAYER.sub("", text).strip().lower()
        if unmatched not in ("", "none"):
            raise InputError(f"{name} must be materials with thicknesses in mm, as Al=2.5, not {text[:40]!r}")
    layers: dict[str, float] = {}
    for substance, thickness in pairs:
        layers[substance] = layers.get(substance, 0.0) + _number(thickness, name)
    return layers


def one_of(*choices: str) -> Kind:
    """The kind of a setting that is one of these words, in any case."""
    return Kind(functools.partial(_choice, choices), placeholder="{" + ",".join(choices) + "}")


NUMBER = Kind(_number)
POSITIVE = Kind(_positive)
WHOLE = Kind(_whole)
PITCH = Kind(_pitch, count=2, words="+")
PAIR = Kind(_numbers, count=2, words=2)
BOUNDS = Kind(_numbers, count=4, words=4)
SHAPE = Kind(_shape, count=2, words=2, placeholder=("ROWS", "COLUMNS"))
AXIS_ORDER = Kind(_axis_order)
DATE = Kind(_date, placeholder="DATE")
SWITCH = Kind(_switch)
TEXT = Kind(_text)
FILE = Kind(_file, placeholder="FILE")
ANGLES = Kind(_angles, placeholder="FILE")
LAYERS = Kind(layers_mm, words="+", placeholder="MATERIAL=MM")
