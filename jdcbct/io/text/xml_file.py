"""XML as machines write it: any encoding, any namespace, names in any case, and no entities."""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from jdcbct._util.errors import InputError
from jdcbct._util.limits import MAX_VIEWS
from jdcbct.io.text.decoding import number, read_text

_MOST_MIB = 64
_MOST_TAGS_AND_ATTRIBUTES = 30 * MAX_VIEWS


def read_xml(path: Path) -> Any:
    """The root element of the XML file at `path`."""
    import defusedxml.ElementTree  # optional: only some formats need it

    text = read_text(path, _MOST_MIB)
    text = re.sub(r"^\s*<\?xml[^>]*>", "", text)  # it is decoded already, whatever it declares
    if text.count("<") + text.count("=") > _MOST_TAGS_AND_ATTRIBUTES:
        raise InputError(
            f"{path} has more elements than the limit of {MAX_VIEWS} views needs; check the file"
        )
    try:
        return defusedxml.ElementTree.fromstring(text)
    except defusedxml.DefusedXmlException:
        raise InputError(f"{path} defines XML entities, which are not expanded; remove them") from None
    except ParseError as error:
        raise InputError(f"{path} is truncated or is not XML ({error}); copy or write it again") from None


def name_of(element: Any) -> str:
    """An element's tag, in lower case and without its namespace."""
    return str(element.tag).rpartition("}")[2].lower()


def descendants(element: Any, *names: str) -> list[Any]:
    """The elements at any depth within `element`, itself included, that have one of these names."""
    wanted = {name.lower() for name in names}
    return [descendant for descendant in element.iter() if name_of(descendant) in wanted]


def text_in(element: Any, *names: str) -> str:
    """The text of the first child with one of these names, or else of the first such descendant, if any."""
    found = descendants(element, *names)
    if not found:
        return ""
    children = [descendant for descendant in found if descendant in element]
    nearest = children[0] if children else found[0]
    return (nearest.text or "").strip()


def number_in(element: Any, path: Path, *names: str, default: Any = ...) -> Any:
    """Like `text_in`, as a number. Without a `default` it is required, and a refusal names `path`."""
    text = text_in(element, *names)
    if text:
        return number(text, f"<{names[0]}> in {path}")
    if default is ...:
        raise InputError(f"{path} has no <{names[0]}>; export it again")
    return default
