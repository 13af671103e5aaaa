"""The XIM export of a Varian TrueBeam, Edge, Halcyon or Ethos. Its frames give lengths in cm."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.linacs.air import with_air
from jdcbct.io.readers.linacs.files import find_above, find_below, find_first, given_air_files, in_order
from jdcbct.io.readers.linacs.frames import (
    FrameFile,
    damaged,
    exposed_frames,
    images_of,
    optional_readings,
    readings,
)
from jdcbct.io.readers.linacs.presets import with_presets
from jdcbct.io.readers.linacs.truebeam_beam import with_calibrated_beam
from jdcbct.io.readers.linacs.xim import open_xim
from jdcbct.io.readers.settings import Settings
from jdcbct.io.readers.stated import PerView, Stated, header_date
from jdcbct.io.text.xml_file import descendants, number_in, read_xml, text_in

_MM_PER_CM = 10
_SAME_LENGTH_SHARE = 0.02
_SAME_VOLTAGE_KV = 1
_ARC_SHORTFALL_DEG = 5.0  # an arc may fall short of its plan by this and one step
_MOST_FLEX_MM = 50.0  # an arm does not sag further, so a larger offset is damage
_LARGEST_PITCH_MM = 1e3
_MOST_DEFECTS_SHARE = 0.2
# A ring gantry is told by its panel's distance. The proton gantries are longer, and have no preset.
_HALCYON_DISTANCE_MM = 1540
_HALCYON_WITHIN_MM = 10
_LONGEST_TRUEBEAM_MM = 1900


@dataclasses.dataclass(frozen=True)
class _ScanHeader:
    """The part of Scan.xml that describes the acquisition."""

    path: Path
    element: Any

    def number(self, name: str) -> float | None:
        return number_in(self.element, self.path, name, default=None)

    def text(self, name: str) -> str:
        return text_in(self.element, name)


def _angles_deg(frames: Sequence[FrameFile]) -> Float[np.ndarray, " frames"]:
    """Varian's scale runs the other way from IEC's, and the kV source is a quarter turn from the gantry."""
    source_deg = optional_readings(frames, "KVSourceRtn")
    if source_deg is None:
        source_deg = readings(frames, "GantryRtn") + 90
    return np.unwrap(180 - source_deg, period=360)


def _distance_mm(frames_cm: np.ndarray | None, header: _ScanHeader, name: str) -> PerView | None:
    """The frames' own distances, or the header's if the frames have none or disagree with it."""
    header_mm = header.number(name)
    if frames_cm is None:
        return header_mm
    frames_mm = _MM_PER_CM * frames_cm
    if not header_mm or np.abs(frames_mm / header_mm - 1).max() < _SAME_LENGTH_SHARE:
        return frames_mm
    warn(
        "conflict",
        f"{header.path} gives {name} as {header_mm:g} mm, and the frames as {frames_mm.min():g} to "
        f"{frames_mm.max():g}. The first is used; --source-to-axis and --source-to-detector replace it",
    )
    return header_mm


def _is_plausible_pitch(pitch_mm: tuple[float, ...]) -> bool:
    return all(0 < side_mm < _LARGEST_PITCH_MM for side_mm in pitch_mm)


def _pitch_mm(frame: FrameFile, header: _ScanHeader) -> tuple[float, ...] | None:
    """The frame's own pitch comes first, because it is that of the frame's binning."""
    header_mm = tuple(header.number(name) or 0.0 for name in ("ImagerResY", "ImagerResX"))
    sides_cm = [frame.readings.get(name, 0.0) for name in ("PixelHeight", "PixelWidth")]
    frame_mm = tuple(float(f"{_MM_PER_CM * side_cm:.7g}") for side_cm in sides_cm)  # without rounding noise
    if not _is_plausible_pitch(frame_mm):
        return header_mm if _is_plausible_pitch(header_mm) else None
    if _is_plausible_pitch(header_mm) and not np.allclose(frame_mm, header_mm, rtol=_SAME_LENGTH_SHARE):
        warn(
            "conflict",
            f"the pixels are {frame_mm[1]:g} mm wide in {frame.path.name} and {header_mm[1]:g} in "
            f"{header.path}. The first is used; if that is wrong, so are all sizes and densities, and "
            "--pixel-size replaces it",
        )
    return frame_mm


def _offsets_mm(frames: Sequence[FrameFile], header: _ScanHeader) -> Float[np.ndarray, "views 2"]:
    lateral_cm = optional_readings(frames, "KVDetectorLat")
    if lateral_cm is None:
        lateral_cm = np.full(len(frames), number_in(header.element, header.path, "ImagerLat") / _MM_PER_CM)
    longitudinal_cm = optional_readings(frames, "KVDetectorLng")
    if longitudinal_cm is None:
        longitudinal_cm = np.zeros(len(frames))
    # The first stored row is at the gantry's end, so it is our last. Adding zero turns −0 into 0.
    offsets_mm = _MM_PER_CM * np.column_stack([-longitudinal_cm, lateral_cm]) + 0.0
    flex_mm = np.abs(offsets_mm - np.median(offsets_mm, 0)).max(1)
    if flex_mm.max() > _MOST_FLEX_MM:
        farthest = frames[flex_mm.argmax()]
        raise damaged(farthest.path, f"its panel lies {flex_mm.max():.3g} mm from the other frames'")
    return offsets_mm


def _kvp(frame: FrameFile, header: _ScanHeader) -> float | None:
    """A voltage of zero counts as not stated."""
    kvp = header.number("Voltage")
    if kvp is None:
        kvp = frame.readings.get("KVKiloVolts")
    return kvp or None


def _stated(frames: Sequence[FrameFile], header: _ScanHeader) -> Stated:
    source_cm = optional_readings(frames, "KVSourceVrt")
    panel_cm = optional_readings(frames, "KVDetectorVrt")
    to_axis_cm = None if source_cm is None else np.abs(source_cm)
    to_detector_cm = None if to_axis_cm is None or panel_cm is None else to_axis_cm + np.abs(panel_cm)
    return Stated(
        angles_deg=_angles_deg(frames),
        source_to_axis_mm=_distance_mm(to_axis_cm, header, "SAD"),
        source_to_detector_mm=_distance_mm(to_detector_cm, header, "SID"),
        pixel_size_mm=_pitch_mm(frames[0], header),
        detector_offset_mm=_offsets_mm(frames, header),
        kvp=_kvp(frames[0], header),
        axis="vertical",
        values="intensities",
    )


def _check_arc_is_whole(frames: Sequence[FrameFile], header: _ScanHeader) -> None:
    """Frames that are missing at the end leave no gap in the numbering."""
    start_deg = header.number("StartAngle")
    stop_deg = header.number("StopAngle")
    if start_deg is None or stop_deg is None:
        return
    angles_deg = _angles_deg(frames)
    arc_deg = np.ptp(angles_deg)
    planned_deg = abs(stop_deg - start_deg)
    tolerance_deg = _ARC_SHORTFALL_DEG + np.abs(np.diff(angles_deg)).max(initial=0)
    went_the_other_way = abs(arc_deg - (360 - planned_deg)) <= tolerance_deg
    if arc_deg < planned_deg - tolerance_deg and not went_the_other_way:
        raise InputError(
            f"the frames end with {frames[-1].path}, after {arc_deg:.0f}° of the {planned_deg:.0f}° in "
            f"{header.path.name}; copy the export again, or give --allow-gaps for a scan that was interrupted"
        )


def _air_file_names(bowtie: str) -> list[str]:
    if bowtie == "none":
        return ["Filter.xim"]
    if bowtie:
        return ["FilterBowtie*.xim"]
    return ["FilterBowtie*.xim", "Filter.xim"]


def _suits_voltage(folder: Path, kvp: float | None) -> bool:
    named = re.search(r"(?i)(\d+)kv", folder.name)
    return named is None or not kvp or abs(int(named[1]) - kvp) <= _SAME_VOLTAGE_KV


def _exported_air_files(header: _ScanHeader, kvp: float | None) -> list[Path]:
    """The export's air scans at the scan's voltage and with its bowtie."""
    root = header.path.parent
    bowtie = header.text("Bowtie").lower()
    names = _air_file_names(bowtie)
    patterns = [place + name for name in names for place in ("Current/", "")]
    candidates = {}
    for folder in find_below(root, "Calibrations/AIR*"):
        files = find_first(folder, patterns)
        if files and _suits_voltage(folder, kvp):
            candidates[folder.name.lower()] = files
    fan = re.search("half|full", f"{bowtie} {header.text('Fan').lower()}")
    if fan and any(fan[0] in name for name in candidates):
        candidates = {name: files for name, files in candidates.items() if fan[0] in name}
    if len(candidates) == 1:
        return next(iter(candidates.values()))
    if candidates:
        fault = f"could be any of {', '.join(candidates)}"
    else:
        fault = f"({names[0]} at {kvp or 0:g} kV) is missing"
    raise InputError(
        f"the air scan in {root / 'Calibrations'}/AIR-*/Current {fault}; copy the export again, or name "
        "it with --flat"
    )


def _in_scan_direction(files: list[Path], frames: Sequence[FrameFile], settings: Settings) -> list[Path]:
    """The air scans that were taken in the scan's direction of rotation, or all if none names one."""
    angles_deg = _angles_deg(frames)
    is_clockwise = angles_deg[-1] > angles_deg[0]
    direction = "CW" if is_clockwise else "CC"
    other_direction = "CC" if is_clockwise else "CW"
    matching = [file for file in files if f"_{direction}" in file.name.upper()]
    opposite = [file for file in files if f"_{other_direction}" in file.name.upper()]
    if len(matching) < len(opposite) and not settings.allow_gaps:
        expected = [file.with_name(re.sub("(?i)_C[WC]", f"_{direction}", file.name)) for file in opposite]
        missing = next(file for file in expected if file not in matching)
        raise InputError(
            f"{missing} is missing: the scan turns {direction}, and the other direction has more air scans; "
            "copy the export again, or give --allow-gaps"
        )
    return matching or files


def _air_angles_deg(air: Sequence[FrameFile], views: Sequence[FrameFile]) -> Float[np.ndarray, " air"] | None:
    """Air scans and views are compared by the gantry's angle, where both state it."""
    if not air:
        return None
    view_gantry_deg = optional_readings(views, "GantryRtn")
    air_gantry_deg = optional_readings(air, "GantryRtn")
    if view_gantry_deg is not None and air_gantry_deg is not None:
        return _angles_deg(views[:1]) + view_gantry_deg[0] - air_gantry_deg
    if air_gantry_deg is None and optional_readings(air, "KVSourceRtn") is None:
        return None
    return _angles_deg(air)


def _defects(root: Path, shape: tuple[int, ...]) -> Bool[np.ndarray, "rows columns"] | None:
    """The export's map of bad pixels, binned as the frames are."""
    files = find_below(root, "Calibrations/DETECTOR/Current/DefectMap.xim")
    if not files:
        return None
    [image] = images_of([open_xim(files[0])])
    is_bad = image != 0
    if is_bad.mean() > _MOST_DEFECTS_SHARE:
        warn("ignored", f"{files[0]} marks over a fifth of the panel, and is not used")
        return None
    if np.mod(is_bad.shape, shape).any():
        warn("ignored", f"{files[0]} is of another size than the frames, and is not used")
        return None
    rows, columns = shape
    blocks = is_bad.reshape(rows, len(is_bad) // rows, columns, -1)
    return np.asarray(blocks.any((1, 3)))


def _machine(stated: Stated) -> str:
    """The name of the presets that suit the panel's distance."""
    if stated.source_to_detector_mm is None:
        return "truebeam"
    distance_mm = float(np.mean(stated.source_to_detector_mm))
    if abs(distance_mm - _HALCYON_DISTANCE_MM) < _HALCYON_WITHIN_MM:
        return "halcyon"
    return "truebeam" if distance_mm < _LONGEST_TRUEBEAM_MM else "none"


def read_truebeam(files: Sequence[Path], settings: Settings) -> InputScan:
    """Open an XIM export.

    Args:
        files: Its frames.
        settings: What the user gave.
    """
    folder = files[0].parent
    header_path = find_above(folder, "Scan.xml", levels=2)
    if header_path is None:
        raise InputError(
            f"Scan.xml is missing beside the Acquisitions that hold {folder}; copy the whole export"
        )
    root = header_path.parent
    document = read_xml(header_path)
    acquisitions = descendants(document, "Acquisitions")
    header = _ScanHeader(header_path, acquisitions[0] if acquisitions else document)
    frames, notes = exposed_frames([open_xim(file) for file in in_order(files, settings)], folder)
    if not settings.allow_gaps:
        _check_arc_is_whole(frames, header)
    images = images_of(frames)
    scan = InputScan(
        images=images,
        stated=_stated(frames, header),
        header_files=(header_path, *files, *find_below(root, "Calibrations/*/*/*")),
        notes=notes,
        defects=_defects(root, images.shape),
        linac_format="Varian XIM",
    )

    if settings.gives_open_beam:
        air_files = given_air_files(settings, ".xim")
    else:
        air_files = _in_scan_direction(_exported_air_files(header, scan.stated.kvp), frames, settings)
    air = [open_xim(file) for file in air_files]
    scan = with_air(scan, frames, air, _air_angles_deg(air, frames))

    filter_name = header.text("KVFilter")
    scan = with_calibrated_beam(scan, root, filter_name, header.text("Bowtie"), settings)
    machine = _machine(scan.stated)
    if scan.beam is None and settings.spectrum is None:
        scan = scan.with_notes(
            f"spectrum: none is taken from Calibrations/ASC; the machine is taken as {machine}"
        )
    scan = with_presets(scan, machine, settings, has_foil=filter_name.lower() != "none")
    date = header_date(settings, text_in(document, "CreationDate"), f"<CreationDate> in {header_path}")
    return dataclasses.replace(scan, date=date)
