"""The export of Elekta's XVI: HIS images, with a list of frames and the reconstruction's settings."""

import dataclasses
import re
import struct
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dbfread
import numpy as np

from jdcbct._util.errors import DataWarning, InputError
from jdcbct.io.readers.linacs.frames import (
    Frame,
    above,
    below,
    by_number,
    check_frame_size,
    damaged,
    one_image,
    own_flat,
    renumbered,
    stack_of,
)
from jdcbct.io.readers.linacs.presets import with_presets
from jdcbct.io.readers.settings import header_values
from jdcbct.io.readers.source import Source
from jdcbct.io.text.dates import stated_date
from jdcbct.io.text.decoding import read_text
from jdcbct.io.text.keyvalue import Header, parse_header
from jdcbct.io.text.xml_file import descendants, number_in, read_xml, text_in

_HEADER = struct.Struct("<3HI7HdH")
_PANEL_MM, _RIM_MM = 409.6, 3.2  # RTK leaves out this rim, four pixels of 512
_UINT16 = 4


class _Listed(NamedTuple):
    gantry_deg: float
    u_mm: float
    v_mm: float
    used: bool


def open_his(path: Path) -> Frame:
    with path.open("rb") as file:
        start = file.read(68)
    if len(start) < 68 or _HEADER.unpack_from(start)[:2] != (0x7000, 68):
        raise damaged(path, "it does not start with an HIS header")
    extra, left, top, right, bottom, count, _, _, kind = _HEADER.unpack_from(start)[4:]
    check_frame_size(path, *(shape := (bottom - top + 1, right - left + 1)))
    if count > 1 or kind not in (0, _UINT16):
        raise InputError(f"{path} is not one 16-bit frame, as XVI writes; save its frames as TIFF or .npy")
    if (size := path.stat().st_size) != (needed := 68 + extra + 2 * shape[0] * shape[1]):
        raise damaged(path, f"it has {size} bytes, and its header calls for {needed}")

    def read() -> np.ndarray:
        """Stored values count down from 65536: 0 is saturated, and 65535 has no signal."""
        stored = np.fromfile(path, "<u2", offset=68 + extra).reshape(shape)
        return np.where(stored == 65535, np.uint16(0), -np.maximum(stored, np.uint16(1)))

    return Frame(path, one_image(path, shape, "u2", read), {})


def _flag(frame: Any, name: str, default: bool = False) -> bool:
    return {"true": True, "1": True, "false": False, "0": False}.get(text_in(frame, name).lower(), default)


def _from_xml(document: Any, path: Path, settings: Mapping[str, Any]) -> dict[int, _Listed]:
    listed: dict[int, _Listed] = {}
    for frame in descendants(document, "Frame"):
        used = _flag(frame, "Exposed", True) and not (_flag(frame, "MVOn") or _flag(frame, "Inactive"))
        scaled = _flag(frame, "HasPixelFactor") and number_in(frame, path, "PixelFactor") not in (0, 1)
        if used and scaled and "tube_output" not in settings:
            raise InputError(
                f"{path} gives its frames a PixelFactor, whose meaning is not known here; state each frame's "
                "signal over the open beam's with --tube-output"
            )
        # The other names are what some anonymisers leave of these.
        names = ("GantryAngle Angle antryAngle Gantryngle", "UCentre Uentre", "VCentre Ventre")
        angle, u, v = (number_in(frame, path, *each.split()) for each in names)
        listed[int(number_in(frame, path, "Seq", default=len(listed) + 1))] = _Listed(angle, u, v, used)
    return listed


def _from_database(images: Path, frames: Path, uid: str) -> dict[int, _Listed]:
    """Before XVI 5, the frames are listed in the patient database."""
    try:
        tables = (
            dbfread.DBF(path, "latin-1", raw=True, ignore_missing_memofile=True) for path in (images, frames)
        )
        keys = [row["DBID"].strip() for row in next(tables) if row["DICOM_UID"].strip(b" \0") == uid.encode()]
        rows = (row for row in next(tables) if row["IMA_DBID"].strip() in keys[:1])
        numbers = [[float(row[name]) for name in ("PROJ_ANG", "U_CENTRE", "V_CENTRE")] for row in rows]
    except (KeyError, ValueError, struct.error) as error:
        raise damaged(frames, f"it or {images.name} is not XVI's table ({error!r:.60})") from None
    return {number: _Listed(a, u, v, True) for number, (a, u, v) in enumerate(numbers, 1)}


def _ini_files(folder: Path) -> list[Path]:
    return below(folder, "Reconstruction/*.INI*") or below(folder, "*.INI*")


def _date(folder: Path, settings: Mapping[str, Any]) -> str:
    """A ScanUID ends with the day, and then the time to the millisecond."""
    for file in _ini_files(folder):
        if found := re.search(r"(?im)^ScanUID *=.*(\d{4}-\d\d-\d\d)(\d{6})\d{3}\s*$", read_text(file)):
            return stated_date("T".join(found.groups()), f"the end of ScanUID in {file}", settings)
    return ""


def _protocol(folder: Path) -> Header:
    """The [RECONSTRUCTION] keys of the INI files; of those that have a key, the first."""
    files = _ini_files(folder)
    entries: dict[str, list[str]] = {}
    for file in reversed(files):
        entries |= parse_header(read_text(file), file, ("Reconstruction",)).entries
    return Header(files[0] if files else folder / "Reconstruction" / "*.INI", entries)


def _open_beam(protocol: Header) -> float:
    """The flood field's level, at the scan's exposure. Air may lie far above what the panel records."""
    if not protocol.entries:
        raise InputError(f"{protocol.path} is missing, or has no [RECONSTRUCTION]; copy the whole export")
    flood = "FloodImageOpen" if protocol.text("KVFilter").upper() == "F0" else "FloodImageFilter"
    level, current, time = (protocol.positive(flood + name) for name in ("Norm", "MA", "MS"))
    return level * protocol.positive("TubeMA") * protocol.positive("TubeKVLength") / (current * time)


def read_xvi(files: Sequence[Path], settings: Mapping[str, Any]) -> Source:
    folder, present, kvp = files[0].parent, by_number(files), None
    if header := above(folder, "_Frames.xml", 0):
        listed, lists = _from_xml(document := read_xml(header), header, settings), [header]
        kvp = number_in(document, header, "kV", default=None)
    elif (header := above(folder, "FRAME.DBF", 3)) and (images := above(folder, "IMAGE.DBF", 3)):
        uid = files[0].stem.partition(".")[2] or folder.resolve().name.removeprefix("img_")
        listed, lists = _from_database(images, header, uid), [header, images]
    else:
        raise InputError(
            f"{folder / '_Frames.xml'} is missing; copy the whole export. Before XVI 5, put the database's "
            "FRAME.DBF and IMAGE.DBF in that folder"
        )
    if strays := [file for number, file in present.items() if number not in listed]:
        raise InputError(f"{header} does not list {strays[0]}; copy the export again, or move that file away")
    absent = [number for number, frame in listed.items() if frame.used and number not in present]
    if absent and not settings.get("allow_gaps"):
        missing = renumbered(files[0], absent[0])
        raise InputError(f"{missing} is missing; copy the export again, or give --allow-gaps")
    if not (used := [number for number in present if listed[number].used]):
        raise InputError(
            f"{header} marks no frame as exposed, active and free of the MV beam; check the scan"
        )
    stack, protocol = stack_of([open_his(present[number]) for number in used]), _protocol(folder)
    gantry, u, v, _ = np.array([listed[number] for number in used], float).T

    readers: dict[str, Any] = {
        "open_beam": lambda: _open_beam(protocol),
        "kvp": lambda: protocol.optional("TubeKV") or kvp or None,
    }
    pitch = _PANEL_MM / stack.shape[1]
    half = np.array(stack.shape) * pitch / 2 - round(_RIM_MM / pitch) * pitch
    stated = header_values(readers, settings) | {
        "angles_deg": np.unwrap(gantry + 90, period=360),  # the kV source leads the gantry
        "detector_offset_mm": np.column_stack([v, -u]) + 0.0,
        "axis": "vertical",
        "values": "intensities",
        "saturation": 65535.0,
    }
    stated |= {"field_mm": np.outer(half, [-1, 1]).ravel()} if pitch < 2 * _RIM_MM else {}
    notes = []
    if left_out := len(listed) - len(used):
        notes.append(
            f"frames: {len(used)}, less {left_out} unexposed, inactive, missing or under the MV beam"
        )
    if not {"flat", "open_beam"} & settings.keys():
        notes.append(f"open beam: {stated['open_beam']:.6g}, from the flood field's level and the exposure")
    if protocol.text("KVFilter", "F0").upper() != "F0" and "bowtie" not in settings:
        warnings.warn(
            "the scan was taken through a bowtie, whose thickness the export does not give, so its "
            "hardening is not modelled; give --bowtie and --bowtie-material",
            DataWarning,
            stacklevel=2,
        )
    air = [open_his(file) for file in own_flat(settings, ".his")]
    inputs = (*lists, *files, *below(folder, "Reconstruction/*"))
    source = Source(stack, stated, stack_of(air) if air else None, header_files=inputs, notes=tuple(notes))
    source = with_presets(source, "xvi", settings)
    return dataclasses.replace(source, linac="Elekta XVI", date=_date(folder, settings))
