"""XML as machines write it: any encoding, any namespace, names in any case, and no entities."""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import defusedxml
from defusedxml import ElementTree

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_VIEWS
from jdcbct.io.text.decoding import number, read_text


def read_xml(path: Path) -> Any:
    text = re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path, 64))  # decoded already, whatever it declares
    if text.count("<") + text.count("=") > 30 * MAX_VIEWS:
        raise InputError(
            f"{path} has more elements than the limit of {MAX_VIEWS} views needs; check the file"
        )
    try:
        return ElementTree.fromstring(text)
    except defusedxml.DefusedXmlException:
        raise InputError(f"{path} defines XML entities, which are not expanded; remove them") from None
    except ParseError as error:
        raise InputError(f"{path} is truncated or is not XML ({error}); copy or write it again") from None


def name_of(element: Any) -> str:
    return str(element.tag).rpartition("}")[2].lower()


def descendants(element: Any, *names: str) -> list[Any]:
    wanted = {name.lower() for name in names}
    return [each for each in element.iter() if name_of(each) in wanted]


def text_in(element: Any, *names: str) -> str:
    """That of the nearest element with one of these names, or nothing."""
    found = sorted(descendants(element, *names), key=lambda each: each not in element)
    return (found[0].text or "").strip() if found else ""


def number_in(element: Any, path: Path, *names: str, default: Any = ...) -> Any:
    if text := text_in(element, *names):
        return number(text, f"<{names[0]}> in {path}")
    if default is ...:
        raise InputError(f"{path} has no <{names[0]}>; export it again")
    return default
