"""Scanner files, version 1. docs/files.md is the specification."""

import dataclasses
import json

import h5py
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.data.doubts import Doubt, collected
from jdcbct.data.scanner import CommissionedScanner, Estimate
from jdcbct.geometry.views import Geometry
from jdcbct.io.atomic import PathLike
from jdcbct.io.native import hdf5
from jdcbct.io.native.beam_file import load_beam, store_beam
from jdcbct.io.native.hdf5_writer import created
from jdcbct.io.native.panel_group import load_panel, store_panel

_KIND = "jdcbct-scanner"
_DISTANCES_AND_OFFSETS = ("source_to_axis", "source_to_detector", "detector_offset", "source_offset")


@validated
def write_scanner(path: PathLike, scanner: CommissionedScanner) -> None:
    """Write a scanner file atomically.

    Args:
        path: The HDF5 file to write or replace.
        scanner: From `commission`.
    """
    with created(path, _KIND) as file:
        store_beam(file, scanner.beam)
        store_panel(file, scanner.panel)
        store_beam(file, scanner.stated_beam, "stated/beam")
        file["stated/flat_profile"] = np.float32(scanner.flat_profile)
        file["geometry/shape"] = scanner.geometry.shape
        file["geometry/pixel_size_mm"] = scanner.geometry.pixel_size
        for name in _DISTANCES_AND_OFFSETS:
            file[f"geometry/{name}_mm"] = np.float64(getattr(scanner.geometry, name)[0])
        file.attrs["estimates"] = json.dumps([dataclasses.asdict(estimate) for estimate in scanner.estimates])
        file.attrs["warnings"] = json.dumps([dataclasses.asdict(doubt) for doubt in scanner.warnings])


@validated
def read_scanner(path: PathLike) -> CommissionedScanner:
    """Read a scanner saved by `write_scanner` or `jdcbct commission`.

    Args:
        path: The scanner file.

    Returns:
        The scanner. A warning that is raised while the file is read is added to its `warnings`.
    """
    with collected() as raised, hdf5.opened(path, _KIND) as file:
        geometry = _load_one_view(file)
        flat_profile = np.asarray(hdf5.dataset(file, "stated/flat_profile"), np.float32)
        beam = load_beam(file)
        stated_beam = load_beam(file["stated"])
        bowties = [bowtie for bowtie in (beam.bowtie_mm, stated_beam.bowtie_mm) if bowtie is not None]
        if flat_profile.ndim != 2 or any(bowtie.size != geometry.shape[1] for bowtie in bowties):
            raise InputError("its flat field or bowtie does not fit its panel; commission the scanner again")
        estimates, stored_doubts = _load_records(file)
        panel = load_panel(file)
        new_doubts = [doubt for doubt in dict.fromkeys(raised) if doubt not in stored_doubts]
        return CommissionedScanner(
            beam=beam,
            panel=panel,
            geometry=geometry,
            stated_beam=stated_beam,
            flat_profile=flat_profile,
            estimates=estimates,
            warnings=(*stored_doubts, *new_doubts),
        )


def _load_one_view(file: h5py.File) -> Geometry:
    lengths_mm = {name: hdf5.numbers(file, f"geometry/{name}_mm") for name in _DISTANCES_AND_OFFSETS}
    return Geometry.circular(
        angles_deg=[0.0],
        shape=hdf5.numbers(file, "geometry/shape"),
        pixel_size=hdf5.numbers(file, "geometry/pixel_size_mm"),
        **lengths_mm,
    )


def _load_records(file: h5py.File) -> tuple[tuple[Estimate, ...], tuple[Doubt, ...]]:
    try:
        estimates = json.loads(hdf5.text(file.attrs["estimates"]))
        doubts = json.loads(hdf5.text(file.attrs["warnings"]))
        return tuple(Estimate(**fields) for fields in estimates), tuple(Doubt(**fields) for fields in doubts)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"its estimates or warnings are malformed: {error}") from None
