"""The names in a scan file. A misspelt optional one is refused, since the scan would be read without it."""

import difflib
import re
from collections.abc import Iterator

import h5py
import numpy as np

from jdcbct._util.errors import InputError

# What each place may hold: groups end with / and text attributes start with @.
_NAMES = {
    "": "exchange/ geometry/ beam/ panel/ @coherent_scatter",
    "exchange/": "data data_white data_dark theta theta_white",
    "exchange/theta": "@units",
    "exchange/theta_white": "@units",
    "geometry/": "source_to_axis_mm source_to_detector_mm pixel_size_mm detector_offset_mm source_offset_mm "
    "field_mm user_frame",
    "beam/": "energy_kev photon_fraction detector_energy_kev detector_response bowtie_mm tube_output "
    "background_fraction screen_mm heel/",
    "beam/bowtie_mm": "@material",
    "beam/screen_mm": "@material",
    "beam/heel/": "depth_mm anode_angle_deg @anode_side",
    "panel/": "glare_fraction glare_sigma_mm glare_tail lag gain saturation grid/",
    "panel/grid/": "ratio lines_per_cm strip_mm @strips_along @filling",
}
_UNITS = {"mm", "cm", "m", "um", "px", "deg", "rad", "kev", "ev"}


def _words(name: str) -> list[str]:
    return [word.removesuffix("s") for word in re.findall(r"[a-z0-9]+", name.lower()) if word not in _UNITS]


def _resembles(found: str, known: str) -> bool:
    """The same but for case, unit, order, a word left out, or a letter (two in a long name)."""
    if (words := _words(found)) and set(words) <= set(_words(known)):
        return True
    ours, theirs = "".join(_words(known)), "".join(words)
    shared = sum(block.size for block in difflib.SequenceMatcher(None, ours, theirs).get_matching_blocks())
    return max(len(ours), len(theirs)) - shared <= (len(ours) > 3) + (len(ours) > 11)


def _kind(known: str) -> str:
    return "group" if known.endswith("/") else "text" if known.startswith("@") else "numbers"


def _entries(part: h5py.HLObject) -> Iterator[tuple[str, np.dtype | None]]:
    """Each attribute and member, marked as in the table, with its type."""
    for name in part.attrs:
        if isinstance(name, str):
            yield f"@{name}", part.attrs.get_id(name).dtype
    for name in part if isinstance(part, h5py.Group) else ():
        if isinstance(name, str) and isinstance(member := part.get(name), h5py.Group | h5py.Dataset):
            yield (f"{name}/", None) if isinstance(member, h5py.Group) else (name, member.dtype)


def _describe(place: str, name: str) -> str:
    if name.startswith("@"):
        return f"the attribute `{name[1:]}` of {place.rstrip('/') or 'the file'}"
    return f"the {'group' if name.endswith('/') else 'dataset'} {place}{name.rstrip('/')}"


def check_names(file: h5py.File) -> None:
    """Refuse an unknown entry that resembles a known one which the file lacks, or is in the wrong group."""
    held = {place: dict(_entries(file[place or "/"])) for place in _NAMES if not place or place in file}
    absent = [(at, name) for at in _NAMES for name in _NAMES[at].split() if name not in held.get(at, ())]
    for place, entries in held.items():
        for found in sorted(entries.keys() - _NAMES[place].split()):
            dtype = entries[found]
            kind = "group" if dtype is None else "numbers" if dtype.kind in "buif" else "text"
            for at, known in absent:
                astray = found == known and not known.startswith("@") and at.count("/") == 1
                if kind == _kind(known) and (astray or (at == place and _resembles(found, known))):
                    raise InputError(
                        f"{_describe(place, found)} would be ignored; did you mean {_describe(at, known)}? "
                        "Rename it so, or remove it if it is something else"
                    )
