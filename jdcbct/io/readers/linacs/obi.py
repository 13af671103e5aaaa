"""The HND export of a Varian Clinac's or Trilogy's On-Board Imager."""

import dataclasses
import functools
import math
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.linacs.air import with_air
from jdcbct.io.readers.linacs.differences import coded_bytes, decoded, difference_count
from jdcbct.io.readers.linacs.files import find_above, given_air_files, in_order
from jdcbct.io.readers.linacs.frames import (
    FrameFile,
    check_frame_size,
    damaged,
    exposed_frames,
    images_of,
    one_image,
    optional_readings,
    readings,
)
from jdcbct.io.readers.linacs.presets import with_presets
from jdcbct.io.readers.settings import Settings
from jdcbct.io.readers.stated import Stated, header_date, header_value
from jdcbct.io.text.xml_file import number_in, read_xml, text_in

_HEADER_BYTES = 1024
_DATE_BYTES = slice(44, 52)
_SIZE_START = 120
# The byte at which the header holds each float64. Its patient ID is never read.
_READING_STARTS = {
    "PitchX": 352, "PitchY": 360, "KVKiloVolts": 400, "KVMilliAmperes": 408, "KVMilliSeconds": 416,
    "CTProjectionAngle": 432, "KVNormChamber": 440,
}  # fmt: skip
_CODES_PER_BYTE = 4
_ENOUGH_AIR_SCANS = 36  # one every 10° follows the bowtie's sag


def open_hnd(path: Path) -> FrameFile:
    """Read the numbers of the HND file at `path` and check its sizes, without reading its pixels."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if len(header) < _HEADER_BYTES or not header.startswith(b"VARIAN_VA_INTERNAL_HND"):
            raise damaged(path, "it does not start with an HND header")
        columns, rows = struct.unpack_from("<2I", header, _SIZE_START)
        check_frame_size(path, rows, columns)
        shape = (rows, columns)
        table = file.read(math.ceil(difference_count(shape) / _CODES_PER_BYTE))
    pixels_start = _HEADER_BYTES + len(table)
    needed_bytes, _ = coded_bytes(table, shape, path)
    if path.stat().st_size < pixels_start + needed_bytes:
        raise damaged(path, "it ends within its pixels")
    read_image = functools.partial(decoded, path, _HEADER_BYTES, pixels_start, shape)
    numbers = {name: struct.unpack_from("<d", header, start)[0] for name, start in _READING_STARTS.items()}
    return FrameFile(path, one_image(path, shape, "i4", read_image), numbers)


def _creation_date(path: Path) -> str:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    return header[_DATE_BYTES].decode("latin-1").strip("\0 ")


def _stated(frames: Sequence[FrameFile], header: Path, document: object, settings: Settings) -> Stated:
    def length_mm(name: str) -> float:
        return number_in(document, header, name)

    def first_reading(name: str) -> float:
        return float(readings(frames[:1], name)[0])

    def angles_deg() -> np.ndarray:
        return np.unwrap(readings(frames, "CTProjectionAngle"), period=360)

    def offset_mm() -> tuple[float, float]:
        across_mm = length_mm("CalibratedDetectorOffsetX")
        if text_in(document, "FanType").lower().replace(" ", "") == "halffan":
            across_mm += length_mm("DetectorPosLat")
        along_mm = 0.0 - length_mm("CalibratedDetectorOffsetY")  # a plain minus would give −0
        return along_mm, across_mm

    pitch_mm = (first_reading("PitchY"), first_reading("PitchX"))
    return Stated(
        angles_deg=header_value(settings, "angles_deg", angles_deg),
        source_to_axis_mm=header_value(settings, "source_to_axis_mm", lambda: length_mm("CalibratedSAD")),
        source_to_detector_mm=header_value(
            settings, "source_to_detector_mm", lambda: length_mm("CalibratedSID")
        ),
        detector_offset_mm=header_value(settings, "detector_offset_mm", offset_mm),
        pixel_size_mm=pitch_mm if min(pitch_mm) > 0 else None,
        kvp=header_value(settings, "kvp", lambda: first_reading("KVKiloVolts") or None),
        axis="vertical",
        values="intensities",
    )


def read_obi(files: Sequence[Path], settings: Settings) -> InputScan:
    """Open an HND export.

    Args:
        files: Its frames.
        settings: What the user gave. The export has no air scan, so they must hold a flat or an open beam.
    """
    folder = files[0].parent
    header = find_above(folder, "ProjectionInfo.xml", levels=1)
    if header is None:
        raise InputError(f"ProjectionInfo.xml is missing beside {folder}; copy the whole export")
    document = read_xml(header)
    frames, notes = exposed_frames([open_hnd(file) for file in in_order(files, settings)], folder)
    stated = _stated(frames, header, document, settings)
    if not settings.gives_open_beam:
        raise InputError(
            f"the export in {header.parent} holds no air scan; give one with the scan's bowtie and voltage "
            "as --flat, in HND, TIFF or NumPy files. Without a bowtie, --open-beam will do"
        )
    scan = InputScan(images=images_of(frames), stated=stated, header_files=(header, *files), notes=notes)

    air = [open_hnd(file) for file in given_air_files(settings, ".hnd")]
    step = max(1, len(air) // _ENOUGH_AIR_SCANS)  # the user may give a whole scan of air
    air = air[::step]
    scan = with_air(scan, frames, air, optional_readings(air, "CTProjectionAngle"))
    scan = with_presets(scan, "obi", settings)
    date = header_date(settings, _creation_date(frames[0].path), f"the date in {frames[0].path}")
    return dataclasses.replace(scan, linac_format="Varian HND", date=date)
