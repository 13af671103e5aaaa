"""The `beam` group, as part of a scan file or as a file of its own."""

import h5py
import numpy as np

from jdcbct.errors import InputError
from jdcbct.io import hdf5
from jdcbct.io.atomic import PathLike
from jdcbct.physics.materials import material
from jdcbct.scan import Beam
from jdcbct.validation import validated

_TABLES = ("energy_kev", "photon_fraction", "detector_energy_kev", "detector_response")


def load_beam(file: h5py.File) -> Beam:
    bowtie = hdf5.numbers(file, "beam/bowtie_mm", None)
    name = "Al" if bowtie is None else hdf5.text(file["beam/bowtie_mm"].attrs.get("material", ""))
    if not name:
        raise InputError("beam/bowtie_mm needs a `material` attribute, such as Al")
    material(name)
    tables = {key: np.atleast_1d(hdf5.numbers(file, f"beam/{key}")) for key in _TABLES}
    background = hdf5.scalar(file, "beam/background_fraction", 0.0)
    return Beam(**tables, bowtie_mm=bowtie, bowtie_material=name, background_fraction=background)


def store_beam(file: h5py.File, beam: Beam) -> None:
    for key in _TABLES:
        file[f"beam/{key}"] = getattr(beam, key)
    if beam.bowtie_mm is not None:
        file["beam/bowtie_mm"] = beam.bowtie_mm
        file["beam/bowtie_mm"].attrs["material"] = beam.bowtie_material
    if beam.background_fraction:
        file["beam/background_fraction"] = beam.background_fraction


@validated
def read_beam(path: PathLike) -> Beam:
    """Read a beam saved by `write_beam` or `jdcbct calibrate`.

    Args:
        path: The beam file.

    Returns:
        The spectrum and the detector response, with any bowtie and background.
    """
    with hdf5.opened(path, "jdcbct-beam") as file:
        return load_beam(file)


@validated
def write_beam(path: PathLike, beam: Beam) -> None:
    """Write a beam file atomically.

    Args:
        path: The HDF5 file to write or replace.
        beam: The beam to store.
    """
    with hdf5.created(path, "jdcbct-beam") as file:
        store_beam(file, beam)
