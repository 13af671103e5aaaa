"""Scanner files, version 1. docs/files.md is the specification."""

import dataclasses
import json

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.data.doubts import Doubt
from jdcbct.data.scanner import CommissionedScanner, Estimate
from jdcbct.geometry.views import Geometry
from jdcbct.io.atomic import PathLike
from jdcbct.io.native import hdf5
from jdcbct.io.native.beam_file import load_beam, store_beam
from jdcbct.io.native.hdf5_writer import created
from jdcbct.io.native.panel_group import load_panel, store_panel

_PLACES = ("source_to_axis", "source_to_detector", "detector_offset", "source_offset")


@validated
def write_scanner(path: PathLike, scanner: CommissionedScanner) -> None:
    """Write a scanner file atomically.

    Args:
        path: The HDF5 file to write or replace.
        scanner: From `commission`.
    """
    with created(path, "jdcbct-scanner") as file:
        store_beam(file, scanner.beam)
        store_panel(file, scanner.panel)
        store_beam(file, scanner.stated_beam, "stated/beam")
        file["stated/flat_profile"] = np.float32(scanner.flat_profile)
        file["geometry/shape"] = scanner.geometry.shape
        file["geometry/pixel_size_mm"] = scanner.geometry.pixel_size
        for name in _PLACES:
            file[f"geometry/{name}_mm"] = np.float64(getattr(scanner.geometry, name)[0])
        for name in ("estimates", "warnings"):
            file.attrs[name] = json.dumps(list(map(dataclasses.asdict, getattr(scanner, name))))


@validated
def read_scanner(path: PathLike) -> CommissionedScanner:
    """Read a scanner saved by `write_scanner` or `jdcbct commission`.

    Args:
        path: The scanner file.
    """
    with hdf5.opened(path, "jdcbct-scanner") as file:
        sod, sdd, panel, source = (hdf5.numbers(file, f"geometry/{name}_mm") for name in _PLACES)
        shape, pitch = (hdf5.numbers(file, f"geometry/{name}") for name in ("shape", "pixel_size_mm"))
        geometry = Geometry.circular([0.0], sod, sdd, shape, pitch, panel, source)
        flat = np.asarray(hdf5.dataset(file, "stated/flat_profile"), np.float32)
        beams = load_beam(file), load_beam(file["stated"])
        if flat.ndim != 2 or any(b.bowtie_mm is not None and b.bowtie_mm.size != shape[1] for b in beams):
            raise InputError("its flat field or bowtie does not fit its panel; commission the scanner again")
        try:
            estimates, doubts = (
                json.loads(hdf5.text(file.attrs[name])) for name in ("estimates", "warnings")
            )
            record = tuple(Estimate(**each) for each in estimates), tuple(Doubt(**each) for each in doubts)
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"its estimates or warnings are malformed: {error}") from None
        return CommissionedScanner(beams[0], load_panel(file), geometry, beams[1], flat, *record)
