"""Open all that the user named: the projections, the flat and dark fields, and the geometry."""

import dataclasses
from pathlib import Path

from jdcbct._util.errors import InputError
from jdcbct.io.readers import formats
from jdcbct.io.readers.formats import Inputs
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.settings import Settings
from jdcbct.io.readers.stack import Stack


def _given_fields(path: Path | None, role: str, settings: Settings) -> Stack | None:
    return None if path is None else formats.open_fields(path, role, settings)


def _with_fields(scan: InputScan, flat: Stack | None, dark: Stack | None) -> InputScan:
    """The user's flat and dark fields replace the scan's own."""
    if flat is not None:
        scan = dataclasses.replace(scan, flat=flat, flats_by_angle=None)
    if dark is not None:
        scan = dataclasses.replace(scan, dark=dark)
    return scan


def _open_linac_export(reader: formats.Reader, inputs: Inputs) -> InputScan:
    settings = inputs.settings
    if inputs.geometry is not None:
        raise InputError(
            "a linac's export states its own geometry, and RTK's reading of it mirrors the patient; leave "
            "out --geometry, and correct a value with its flag, such as --detector-offset"
        )
    scan = reader.read(inputs)
    # The reader has already taken the user's flat fields if they are in the linac's own format.
    flat = _given_fields(settings.flat, "flat", settings) if scan.flat is None else None
    dark = _given_fields(settings.dark, "dark", settings)
    return _with_fields(scan, flat, dark)


def _open_other_format(inputs: Inputs) -> InputScan:
    settings = inputs.settings
    if settings.preset is not None:
        raise InputError(
            f"--preset goes with a Varian or Elekta export, which {inputs.path} is not; leave it out"
        )
    # These come first, because they may lie among the projections and must not be taken for some.
    flat = _given_fields(settings.flat, "flat", settings)
    dark = _given_fields(settings.dark, "dark", settings)
    taken = [file for stack in (flat, dark) if stack is not None for file in stack.files]
    if inputs.geometry is not None:
        taken.append(inputs.geometry)
    inputs = dataclasses.replace(inputs, taken=tuple(taken))
    reader = formats.find_reader(formats.READERS, inputs) or formats.IMAGE_READER
    return _with_fields(reader.read(inputs), flat, dark)


def _inverted(scan: InputScan, settings: Settings) -> InputScan:
    full_scale = settings.saturation or scan.stated.saturation
    return dataclasses.replace(
        scan,
        images=scan.images.inverted(full_scale),
        flat=None if scan.flat is None else scan.flat.inverted(full_scale),
        dark=None if scan.dark is None else scan.dark.inverted(full_scale),
    )


def _check_same_size(scan: InputScan) -> None:
    for role, fields in (("flat", scan.flat), ("dark", scan.dark)):
        if fields is not None and fields.shape != scan.images.shape:
            raise InputError(
                f"mixed image sizes: the {role} field {fields.files[0]} is {fields.shape} but the "
                f"projections are {scan.images.shape}; they need the same binning and crop"
            )


def open_scan(path: Path, geometry: Path | None, settings: Settings) -> InputScan:
    """Read the headers of a scan, and leave its projections to be read later.

    Args:
        path: The projections: a file, a folder or a pattern.
        geometry: RTK's XML, a file of matrices or cone vectors, or a vendor's header, if there is one.
        settings: What the user gave.
    """
    if geometry is not None:
        formats.check_geometry_format(geometry)
    inputs = Inputs(path=path, geometry=geometry, settings=settings)
    linac_reader = formats.find_reader(formats.LINAC_READERS, inputs)
    scan = _open_other_format(inputs) if linac_reader is None else _open_linac_export(linac_reader, inputs)
    if settings.invert:
        scan = _inverted(scan, settings)
    if settings.open_beam is not None and settings.flat is None:
        scan = dataclasses.replace(scan, flat=None)
    _check_same_size(scan)
    if geometry is None:
        return scan
    return formats.with_geometry_file(scan, geometry, settings)
