"""The `beam` group, as part of a scan file or as a file of its own."""

import h5py
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.data.beam import Beam, Heel, Screen
from jdcbct.io.atomic import PathLike
from jdcbct.io.native import hdf5
from jdcbct.io.native.hdf5_writer import created
from jdcbct.physics.materials import material

_TABLES = ("energy_kev", "photon_fraction", "detector_energy_kev", "detector_response")


def material_of(part: h5py.HLObject, attribute: str = "material") -> str:
    """The name of the material that an attribute of a group or dataset gives. It must be a known one."""
    name = hdf5.attribute(part, attribute)
    if not name:
        raise InputError(f"{part.name[1:]} needs a `{attribute}` attribute, such as Al")
    material(name)  # refuses an unknown name
    return name


def _load_heel(file: h5py.Group) -> Heel:
    depth_mm = hdf5.scalar(file, "beam/heel/depth_mm")
    anode_angle_deg = hdf5.scalar(file, "beam/heel/anode_angle_deg")
    anode_side = hdf5.attribute(file["beam/heel"], "anode_side")
    return Heel(depth_mm, anode_angle_deg, anode_side)


def _load_screen(file: h5py.Group) -> Screen:
    return Screen(material_of(file["beam/screen_mm"]), hdf5.scalar(file, "beam/screen_mm"))


def load_beam(file: h5py.Group) -> Beam:
    """The beam of an open file, or of a group that holds a `beam` group."""
    bowtie_mm = hdf5.numbers(file, "beam/bowtie_mm", None)
    bowtie_material = "Al" if bowtie_mm is None else material_of(file["beam/bowtie_mm"])
    heel = _load_heel(file) if "beam/heel" in file else None
    screen = _load_screen(file) if "beam/screen_mm" in file else None
    tables = {key: np.atleast_1d(hdf5.numbers(file, f"beam/{key}")) for key in _TABLES}
    return Beam(
        **tables,
        bowtie_mm=bowtie_mm,
        bowtie_material=bowtie_material,
        background_fraction=hdf5.scalar(file, "beam/background_fraction", 0.0),
        heel=heel,
        screen=screen,
    )


def store_beam(file: h5py.Group, beam: Beam, group: str = "beam") -> None:
    """Add a beam to a new file, as the group of the given name."""
    for key in _TABLES:
        file[f"{group}/{key}"] = getattr(beam, key)
    if beam.bowtie_mm is not None:
        file[f"{group}/bowtie_mm"] = beam.bowtie_mm
        file[f"{group}/bowtie_mm"].attrs["material"] = beam.bowtie_material
    if beam.background_fraction:
        file[f"{group}/background_fraction"] = beam.background_fraction
    if beam.heel is not None:
        file[f"{group}/heel/depth_mm"] = beam.heel.depth_mm
        file[f"{group}/heel/anode_angle_deg"] = beam.heel.anode_angle_deg
        file[f"{group}/heel"].attrs["anode_side"] = beam.heel.anode_side
    if beam.screen is not None:
        file[f"{group}/screen_mm"] = beam.screen.thickness_mm
        file[f"{group}/screen_mm"].attrs["material"] = beam.screen.material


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
    with created(path, "jdcbct-beam") as file:
        store_beam(file, beam)
