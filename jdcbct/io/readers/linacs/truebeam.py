"""The XIM export of a Varian TrueBeam, Edge, Halcyon or Ethos."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct.io.readers.linacs.frames import (
    Frame,
    above,
    below,
    column,
    damaged,
    exposed,
    in_order,
    own_flat,
    stack_of,
    with_air,
)
from jdcbct.io.readers.linacs.presets import with_presets
from jdcbct.io.readers.linacs.truebeam_beam import with_beam
from jdcbct.io.readers.linacs.xim import open_xim
from jdcbct.io.readers.source import Source
from jdcbct.io.text.dates import stated_date
from jdcbct.io.text.xml_file import descendants, number_in, read_xml, text_in

_SHORT_DEG = 5.0
_SAME_LENGTH, _MOST_FLEX_MM = 0.02, 50.0


def _angles_deg(frames: Sequence[Frame]) -> Float[np.ndarray, " n"]:
    """Varian's scale runs the other way from IEC's, and the kV source is a quarter turn from the gantry."""
    source = column(frames, "KVSourceRtn", None)
    return np.unwrap(180 - (column(frames, "GantryRtn") + 90 if source is None else source), period=360)


def _lengths_mm(frames_cm: Any, scan: Any, header: Path, name: str) -> Any:
    """The frames' own values, and failing those the header's. If the two disagree, the header's."""
    stated = number_in(scan, header, name, default=None)
    if frames_cm is None or not stated:
        return stated if frames_cm is None else 10 * frames_cm
    if np.abs(10 * frames_cm / stated - 1).max() < _SAME_LENGTH:
        return 10 * frames_cm
    message = (
        f"{header} gives {name} as {stated:g} mm, and the frames as {10 * frames_cm.min():g} to "
        f"{10 * frames_cm.max():g}. The first is used; --source-to-axis and --source-to-detector replace it"
    )
    warnings.warn(message, DataWarning, stacklevel=2)
    return stated


def _pitch_mm(frame: Frame, scan: Any, header: Path) -> tuple[float, ...] | None:
    """The frame's, which is that of its own binning."""
    stated = [number_in(scan, header, f"ImagerRes{axis}", default=0.0) for axis in "YX"]
    own = [float(f"{10 * frame.values.get(name, 0.0):.7g}") for name in ("PixelHeight", "PixelWidth")]
    pitches = [tuple(each) for each in (own, stated) if all(0 < mm < 1e3 for mm in each)]
    if len(pitches) == 2 and not np.allclose(own, stated, _SAME_LENGTH):
        message = (
            f"the pixels are {own[1]:g} mm wide in {frame.path.name} and {stated[1]:g} in {header}. The "
            "first is used; if that is wrong, so are all sizes and densities, and --pixel-size replaces it"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return pitches[0] if pitches else None


def _offsets_mm(frames: Sequence[Frame], scan: Any, header: Path) -> Float[np.ndarray, "views 2"]:
    if (across := column(frames, "KVDetectorLat", None)) is None:
        across = np.full(len(frames), number_in(scan, header, "ImagerLat") / 10)
    # The first stored row is at the gantry's end, so it is our last.
    offsets = 10 * np.column_stack([-column(frames, "KVDetectorLng", 0 * across), across]) + 0.0
    if (flex := np.abs(offsets - np.median(offsets, 0)).max(1)).max() > _MOST_FLEX_MM:
        raise damaged(
            frames[flex.argmax()].path, f"its panel lies {flex.max():.3g} mm from the other frames'"
        )
    return offsets


def _placed(frames: Sequence[Frame], scan: Any, header: Path) -> dict[str, Any]:
    source, panel = column(frames, "KVSourceVrt", None), column(frames, "KVDetectorVrt", None)
    source = None if source is None else np.abs(source)
    apart = None if source is None or panel is None else source + np.abs(panel)
    placed = {
        "angles_deg": _angles_deg(frames),
        "source_to_axis_mm": _lengths_mm(source, scan, header, "SAD"),
        "source_to_detector_mm": _lengths_mm(apart, scan, header, "SID"),
        "pixel_size_mm": _pitch_mm(frames[0], scan, header),
        "detector_offset_mm": _offsets_mm(frames, scan, header),
        "kvp": number_in(scan, header, "Voltage", default=frames[0].values.get("KVKiloVolts")) or None,
        "axis": "vertical",
        "values": "intensities",
    }
    return {key: value for key, value in placed.items() if value is not None}


def _check_whole(frames: Sequence[Frame], scan: Any, header: Path) -> None:
    start, stop = (number_in(scan, header, name, default=None) for name in ("StartAngle", "StopAngle"))
    if start is None or stop is None:
        return
    angles, planned = _angles_deg(frames), abs(stop - start)
    spare = _SHORT_DEG + np.abs(np.diff(angles)).max(initial=0)
    if np.ptp(angles) < planned - spare and abs(np.ptp(angles) - (360 - planned)) > spare:
        raise InputError(
            f"the frames end with {frames[-1].path}, after {np.ptp(angles):.0f}° of the {planned:.0f}° in "
            f"{header.name}; copy the export again, or give --allow-gaps for a scan that was interrupted"
        )


def _air_files(root: Path, scan: Any, kvp: float | None, rising: bool, allow_gaps: bool) -> list[Path]:
    """Those at the scan's voltage, with its bowtie, and taken in its direction."""
    bowtie = text_in(scan, "Bowtie").lower()
    names = ["Filter.xim"] if bowtie == "none" else ["FilterBowtie*.xim", *["Filter.xim"] * (not bowtie)]
    sets = {}
    for folder in below(root, "Calibrations/AIR*"):
        voltage = re.search(r"(?i)(\d+)kv", folder.name)
        files = next(
            filter(None, (below(folder, at + name) for name in names for at in ("Current/", ""))), []
        )
        if files and not (voltage and kvp and abs(int(voltage[1]) - kvp) > 1):
            sets[folder.name.lower()] = files
    if len(sets) > 1 and (fan := re.search("half|full", f"{bowtie} {text_in(scan, 'Fan').lower()}")):
        sets = {name: files for name, files in sets.items() if fan[0] in name} or sets
    if len(sets) != 1:
        fault = (
            f"could be any of {', '.join(sets)}" if sets else f"({names[0]} at {kvp or 0:g} kV) is missing"
        )
        raise InputError(
            f"the air scan in {root / 'Calibrations'}/AIR-*/Current {fault}; copy the export again, or name "
            "it with --flat"
        )
    files = sets.popitem()[1]
    own, other = (
        [f for f in files if f"_{way}" in f.name.upper()] for way in ("CW", "CC")[:: 1 if rising else -1]
    )
    if len(own) < len(other) and not allow_gaps:
        name = "CW" if rising else "CC"
        twins = [f.with_name(re.sub("(?i)_C[WC]", f"_{name}", f.name)) for f in other]
        raise InputError(
            f"{next(f for f in twins if f not in own)} is missing: the scan turns {name}, and the other "
            "direction has more air scans; copy the export again, or give --allow-gaps"
        )
    return own or files


def _air_angles_deg(air: Sequence[Frame], views: Sequence[Frame]) -> Float[np.ndarray, " k"] | None:
    """Air scans and views are compared by the gantry's angle, where both state it."""
    gantry, own = column(views, "GantryRtn", None), column(air, "GantryRtn", None)
    if gantry is not None and own is not None:
        return _angles_deg(views[:1]) + gantry[0] - own
    return None if own is None and column(air, "KVSourceRtn", None) is None else _angles_deg(air)


def _defects(root: Path, shape: tuple[int, ...]) -> Bool[np.ndarray, "rows columns"] | None:
    if not (files := below(root, "Calibrations/DETECTOR/Current/DefectMap.xim")):
        return None
    marked = next(iter(stack_of([open_xim(files[0])]))) != 0
    if np.mod(marked.shape, shape).any() or marked.mean() > 0.2:
        fault = (
            "marks over a fifth of the panel" if marked.mean() > 0.2 else "is of another size than the frames"
        )
        warnings.warn(f"{files[0]} {fault}, and is not used", DataWarning, stacklevel=2)
        return None
    return np.asarray(marked.reshape(shape[0], len(marked) // shape[0], shape[1], -1).any((1, 3)))


def read_truebeam(files: Sequence[Path], settings: Mapping[str, Any]) -> Source:
    folder = files[0].parent
    if (header := above(folder, "Scan.xml", 2)) is None:
        raise InputError(
            f"Scan.xml is missing beside the Acquisitions that hold {folder}; copy the whole export"
        )
    root, document = header.parent, read_xml(header)
    scan = next(iter(descendants(document, "Acquisitions")), document)
    frames, notes = exposed([open_xim(file) for file in in_order(files, settings)], folder)
    if not settings.get("allow_gaps"):
        _check_whole(frames, scan, header)
    images, stated = stack_of(frames), _placed(frames, scan, header)
    inputs = (header, *files, *below(root, "Calibrations/*/*/*"))
    source = Source(
        images, stated, header_files=inputs, notes=tuple(notes), defects=_defects(root, images.shape)
    )

    air_files, rising = own_flat(settings, ".xim"), bool(stated["angles_deg"][-1] > stated["angles_deg"][0])
    if "flat" not in settings and "open_beam" not in settings:
        air_files = _air_files(root, scan, stated.get("kvp"), rising, settings.get("allow_gaps", False))
    air = [open_xim(file) for file in air_files]
    source = with_air(source, frames, air, _air_angles_deg(air, frames) if air else None)
    source = with_beam(source, root, text_in(scan, "KVFilter"), text_in(scan, "Bowtie"), settings)

    # A ring gantry is told by its distance, and the proton gantries have no preset.
    sdd = float(np.mean(stated.get("source_to_detector_mm", 1500)))
    machine = "halcyon" if abs(sdd - 1540) < 10 else "truebeam" if sdd < 1900 else "none"
    if source.beam is None and "spectrum" not in settings:
        note = f"spectrum: none is taken from Calibrations/ASC; the machine is taken as {machine}"
        source = dataclasses.replace(source, notes=(*source.notes, note))
    source = with_presets(source, machine, settings, foil=text_in(scan, "KVFilter").lower() != "none")
    date = stated_date(text_in(document, "CreationDate"), f"<CreationDate> in {header}", settings)
    return dataclasses.replace(source, linac="Varian XIM", date=date)
