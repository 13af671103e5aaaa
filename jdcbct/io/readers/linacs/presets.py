"""Data-sheet values for what a linac's export does not say, each with where it comes from."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from jdcbct.io.readers.folder import HDF5_SUFFIXES
from jdcbct.io.readers.settings import TUBE_KEYS, flag
from jdcbct.io.readers.source import Source


class Preset(NamedTuple):
    """A setting's value, and where it comes from."""

    key: str
    value: Any
    source: str


_QUOTED, _AS_TRUEBEAM = "commonly quoted; unconfirmed", "taken as a TrueBeam's; unconfirmed"
_RTK = "RTK's Elekta reader"
_ACROSS = Preset("grid_strips_along", "u", "TIGRE's Varian grid response varies along the axis")
_VARIAN = (
    Preset("anode_angle_deg", 14.0, _QUOTED),
    Preset("filters_mm", {"Al": 2.7}, f"the tube's own: {_QUOTED}"),
    Preset("detector", "CsI=0.6", "PaxScan 4030CB, in TIGRE's Varian reader and CASToR's TrueBeam file"),
    Preset("grid_ratio", 10.0, _QUOTED),
    Preset("grid_lines_per_cm", 60.0, _QUOTED),
    Preset("grid_strip_mm", 0.036, _QUOTED),
    _ACROSS,
)
PRESETS: dict[str, tuple[Preset, ...]] = {
    "truebeam": (*_VARIAN, Preset("filters_mm", {"Ti": 0.89}, "the TrueBeam model of 4d-cbct-mc")),
    "halcyon": (
        Preset("detector", "CsI=0.6", _AS_TRUEBEAM),
        Preset("grid_ratio", 15.0, _QUOTED),
        Preset("grid_lines_per_cm", 60.0, _AS_TRUEBEAM),
        Preset("grid_strip_mm", 0.036, _AS_TRUEBEAM),
        _ACROSS._replace(source=_AS_TRUEBEAM),
    ),
    "obi": _VARIAN,
    "xvi": (
        Preset("source_to_axis_mm", 1000.0, _RTK),
        Preset("source_to_detector_mm", 1536.0, _RTK),
        Preset("pixel_size_mm", 409.6, f"a panel of 409.6 mm, in {_RTK}"),
        Preset("anode_angle_deg", 14.0, _AS_TRUEBEAM),
        Preset("filters_mm", {"Al": 2.6, "Cu": 0.1}, _QUOTED),
        Preset("detector", "CsI=0.6", _AS_TRUEBEAM),
    ),
    "none": (),
}


def with_presets(source: Source, machine: str, settings: Mapping[str, Any], foil: bool = True) -> Source:
    """The source with the presets that neither its files nor the user replace, and a note of each.

    `foil` is false for a scan that was taken without the titanium filter.
    """
    given, machine = {*source.stated, *settings}, settings.get("preset", machine)
    if "spectrum" in settings or (source.beam is not None and not settings.keys() & set(TUBE_KEYS)):
        given |= set(TUBE_KEYS)
    if "spectrum" in settings and settings["spectrum"].suffix.lower() in HDF5_SUFFIXES:  # a whole beam
        given.add("detector")
    values: dict[str, Any] = {}
    notes = []
    for key, value, origin in PRESETS[machine]:
        if key in given or (key == "filters_mm" and "Ti" in value and not foil):
            continue
        if key == "filters_mm":
            values[key] = values.get(key, {}) | value
            value = " ".join(f"{name}={mm:g}" for name, mm in value.items())
        elif key == "pixel_size_mm":  # it depends on the binning
            values[key] = (value := value / source.images.shape[1],) * 2
        else:
            values[key] = value
        notes.append(f"preset of {machine}: {flag(key)} {str(value).removesuffix('.0')} ({origin})")
    return dataclasses.replace(source, presets=values, notes=(*source.notes, *notes))
