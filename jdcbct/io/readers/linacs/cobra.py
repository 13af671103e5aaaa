"""A case of the public COBRA2026 data set: a linac's projections as RTK read them, beside the vendor's files.

RTK puts the first stored row at the patient's feet, though it is the gantry's end of the panel. It also takes
Elekta's angle as the kV source's, though it is the gantry's. Both are put right here.
"""

import dataclasses
from pathlib import Path

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.linacs.air import with_air_at_stated_exposure
from jdcbct.io.readers.linacs.air_files import open_air_scans
from jdcbct.io.readers.linacs.cobra_layout import ELEKTA_HEADER, GEOMETRY, PROJECTIONS, VARIAN_HEADER
from jdcbct.io.readers.linacs.files import find_below
from jdcbct.io.readers.linacs.frames import damaged
from jdcbct.io.readers.linacs.scan_xml import read_scan_xml
from jdcbct.io.readers.linacs.truebeam_calibrations import with_calibrations
from jdcbct.io.readers.linacs.xim_angles import air_angles_deg
from jdcbct.io.readers.linacs.xvi import SOURCE_AHEAD_DEG
from jdcbct.io.readers.linacs.xvi_protocol import with_protocol
from jdcbct.io.readers.metaimage import open_metaimage
from jdcbct.io.readers.mirror import mirrored_axes, mirrored_offset_mm
from jdcbct.io.readers.rtk import placed_by_rtk
from jdcbct.io.readers.settings import Settings
from jdcbct.io.text.decoding import read_text
from jdcbct.io.text.keyvalue import Header

_ROWS_REVERSED = np.array([-1, 1])  # what the mirror multiplies a (row, column) pair by


def _turned_head_to_foot(scan: InputScan) -> InputScan:
    """The scan's mirror image in the plane of the orbit."""
    stated = scan.stated
    assert scan.panel_axes is not None  # RTK's geometry has placed it
    mirrored = scan.stating(
        flip_rows=not stated.flip_rows,
        detector_offset_mm=mirrored_offset_mm(stated.detector_offset_mm, _ROWS_REVERSED),
        source_offset_mm=mirrored_offset_mm(stated.source_offset_mm, _ROWS_REVERSED),
    )
    return dataclasses.replace(mirrored, panel_axes=mirrored_axes(scan.panel_axes, _ROWS_REVERSED))


def _open_projections(projections: Path, geometry: Path, settings: Settings) -> InputScan:
    scan = placed_by_rtk(InputScan(images=open_metaimage(projections)), geometry, settings)
    if scan.stated.user_frame is not None or scan.stated.axis != "as-stored":
        raise InputError(
            f"{geometry} is not a linac's orbit as RTK reads it; for other geometry, move {projections.name} "
            "out of the case's folder"
        )
    if scan.images.dtype.kind != "f":  # the set holds counts; floats are someone's own, and are judged later
        scan = scan.stating(values="intensities")
    return _turned_head_to_foot(scan)


def _varian_case(scan: InputScan, header_path: Path, settings: Settings) -> InputScan:
    header = read_scan_xml(header_path)
    scan = scan.stating(kvp=header.number("Voltage") or None)
    scan = scan.with_notes("case: COBRA2026, Varian; RTK's mirror image from head to foot is undone")
    air = open_air_scans(header, scan.stated.kvp, np.asarray(scan.stated.angles_deg), settings)
    if air:
        pulse_ma_ms = (header.number("Current") or 0) * (header.number("PulseLength") or 0)
        scan = with_air_at_stated_exposure(scan, pulse_ma_ms, air, air_angles_deg(air), settings)
    return with_calibrations(scan, header, settings)


def _read_protocol(path: Path) -> Header:
    """The set keeps the [RECONSTRUCTION] keys of XVI's INI files as YAML."""
    import yaml

    try:
        document = yaml.load(read_text(path), yaml.BaseLoader)  # it makes only text, lists and tables
    except (yaml.YAMLError, RecursionError):
        raise damaged(path, "it is not YAML") from None
    section = document.get("RECONSTRUCTION") if isinstance(document, dict) else None
    if not isinstance(section, dict):
        return Header(path, {})
    return Header(path, {key.lower(): [value] for key, value in section.items() if isinstance(value, str)})


def _elekta_case(scan: InputScan, header_path: Path, settings: Settings) -> InputScan:
    scan = scan.stating(angles_deg=np.asarray(scan.stated.angles_deg) + SOURCE_AHEAD_DEG)
    scan = scan.with_notes(
        "case: COBRA2026, Elekta; RTK's mirror image from head to foot and its quarter turn are undone"
    )
    scan = dataclasses.replace(scan, header_files=(*scan.header_files, header_path))
    return with_protocol(scan, _read_protocol(header_path), settings)


def _warn_of_other_uses(projections: Path, settings: Settings) -> None:
    if settings.flip_rows or settings.angle_offset_deg:
        warn(
            "conflict",
            "a COBRA2026 case is already put the right way up and round, and --flip-rows or --angle-offset "
            "comes on top of that; leave it out if it was meant to correct RTK's frame",
        )
    if projections.name.lower() != PROJECTIONS and not settings.gives_open_beam:
        warn(
            "assumed",
            f"{projections.name} is taken to have the open beam of {PROJECTIONS}; if it has another, give "
            "--flat or --open-beam",
        )


def read_cobra(projections: Path, geometry: Path | None, settings: Settings) -> InputScan:
    """Open a COBRA2026 case.

    Args:
        projections: Its projections.mha.
        geometry: An RTK geometry that the user named in place of the case's own, in the same frame.
        settings: What the user gave.
    """
    folder = projections.parent
    geometries = find_below(folder, GEOMETRY) if geometry is None else [geometry]
    varian_headers = find_below(folder, VARIAN_HEADER)
    elekta_headers = find_below(folder, ELEKTA_HEADER)
    if not geometries:
        raise InputError(
            f"{folder / GEOMETRY} is missing; download the whole COBRA2026 case. If this is no such case, "
            f"move {projections.name} to a folder of its own"
        )
    if not varian_headers and not elekta_headers:
        raise InputError(
            f"{folder} is a COBRA2026 case with neither Varian's {VARIAN_HEADER} nor Elekta's "
            f"{ELEKTA_HEADER}; download that file too, and for Varian the folder Calibrations"
        )
    _warn_of_other_uses(projections, settings)
    scan = _open_projections(projections, geometries[0], settings)
    scan = dataclasses.replace(scan, linac_format="COBRA2026")
    if varian_headers:
        return _varian_case(scan, varian_headers[0], settings)
    return _elekta_case(scan, elekta_headers[0], settings)
