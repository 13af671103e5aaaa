"""Patients for the population: an anatomy at some size and place, with or without arms and a couch."""

import dataclasses
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage

import jdcbct
from jdcbct import Grid
from jdcbct.simulate import Phantom
from jdcbct.simulate.specimen import average_onto

VOXEL_MM = 1.7
_ROOM = Grid((200, 300, 400), VOXEL_MM)  # 340 mm long, so that a trunk goes on past the beam
_TISSUE_RED = 0.3
_SHELL_RED = 1.0
_FOAM_RED = 0.05
_COUCH_SAMPLES = 4

# The true image of each anatomy in the reference data, and whether a body goes on past its end slices.
TRUE_IMAGES = {
    "head": ("scans/head_truth.h5", False),
    "head and neck": ("mcgpu/head_truth.h5", True),
    "pelvis": ("scans/pelvis_truth.h5", True),
    "modelled chest": ("scans/thorax_truth.h5", False),
    "chest": ("patients/lung_still_truth.h5", True),
}
OUR_PHANTOMS = {"head phantom": "head", "knee phantom": "knee", "Gammex": "gammex"}
TRUNKS = ("pelvis", "modelled chest", "chest")
COUCHES = ("bevelled", "curved", "flat on rails")


@dataclasses.dataclass(frozen=True)
class Patient:
    anatomy: str
    scale: float
    turn_deg: float
    shift_mm: tuple[float, float, float]
    """Along z, y and x."""
    arm_radius_mm: float
    """Zero for no arms."""
    couch: str
    """One of `COUCHES`, or empty."""
    couch_width_mm: float


def _without_supports(red: np.ndarray) -> np.ndarray:
    """The body alone. A couch's shell and a mask are too thin to outlast the opening."""
    in_slice = ndimage.generate_binary_structure(2, 1)[None]
    solid = ndimage.binary_fill_holes(red > _TISSUE_RED, np.pad(in_slice, [(1, 1), (0, 0), (0, 0)]))
    labels, _ = ndimage.label(ndimage.binary_opening(solid, in_slice, 3))
    largest = 1 + np.bincount(labels.ravel())[1:].argmax()
    return red * ndimage.binary_dilation(labels == largest, in_slice, 2)


def _anatomy(name: str, data: Path) -> tuple[np.ndarray, float, bool]:
    """A volume of RED, the size of its voxels in mm, and whether the body goes on past its ends."""
    if name in OUR_PHANTOMS:
        phantom = jdcbct.phantom(OUR_PHANTOMS[name])
        fine = phantom.grid(VOXEL_MM / 2)
        grid = Grid((np.ceil(np.divide(phantom.extent_mm, VOXEL_MM)) + 2).tolist(), VOXEL_MM)
        return average_onto(phantom.red_on(fine), fine, grid), VOXEL_MM, False
    path, goes_on = TRUE_IMAGES[name]
    with h5py.File(data / path) as file:
        return _without_supports(file["red"][()]), float(file["red"].attrs["voxel_size_mm"][0]), goes_on


def _body(patient: Patient, data: Path) -> np.ndarray:
    red, voxel_mm, goes_on = _anatomy(patient.anatomy, data)
    centre = np.array(ndimage.center_of_mass(red > 0))
    centre[0] = (len(red) - 1) / 2
    if goes_on:
        red = np.concatenate([red[::-1], red, red[::-1]])
        centre[0] += len(red) / 3
    turn_rad = np.deg2rad(patient.turn_deg)
    rotation = np.eye(3)
    rotation[1:, 1:] = [[np.cos(turn_rad), np.sin(turn_rad)], [-np.sin(turn_rad), np.cos(turn_rad)]]
    per_mm = rotation / (patient.scale * voxel_mm)
    offset = centre + per_mm @ (_ROOM.origin - np.array(patient.shift_mm))
    return ndimage.affine_transform(red, per_mm * VOXEL_MM, offset, _ROOM.shape, np.float32, order=1)


def _arms(section: np.ndarray, radius_mm: float) -> np.ndarray:
    """A slice through two arms of fat, muscle and bone, beside a body that fills this `section`."""
    y_mm, x_mm = np.ix_(_ROOM.coordinates(1), _ROOM.coordinates(2))
    sides_mm = _ROOM.coordinates(2)[section.any(0)][[0, -1]]
    back_mm = _ROOM.coordinates(1)[section.any(1)][-1]
    centres_mm = sides_mm + np.array([-1, 1]) * (radius_mm + 3)
    from_centre_mm = np.hypot(
        y_mm - (back_mm - 1.6 * radius_mm), np.abs(x_mm[..., None] - centres_mm).min(-1)
    )
    radii_mm = [5, 7, 10, 12, radius_mm - 8, radius_mm - 6, radius_mm - 1, radius_mm + 1]
    return np.interp(from_centre_mm, radii_mm, [1.0, 1.6, 1.6, 1.04, 1.04, 0.93, 0.93, 0])


def _couch(shape: str, top_mm: float, width_mm: float) -> np.ndarray:
    """A slice through a couch of foam in a thin shell."""
    fine = Grid((1, *np.multiply(_ROOM.shape[1:], _COUCH_SAMPLES).tolist()), VOXEL_MM / _COUCH_SAMPLES)
    below_mm = fine.coordinates(1)[:, None] - top_mm
    from_middle_mm = np.abs(fine.coordinates(2))
    from_edge_mm = width_mm / 2 - from_middle_mm
    if shape == "bevelled":
        depth_mm = np.minimum(50 - below_mm, (from_edge_mm - below_mm) / 2**0.5)
    elif shape == "curved":
        thickness_mm = 70 * (1 - (2 * from_middle_mm / width_mm) ** 2)
        depth_mm = 0.9 * (thickness_mm - below_mm)
    else:
        board_mm = np.minimum(18 - below_mm, from_edge_mm)
        rail_mm = np.minimum(20 - np.abs(below_mm - 38), 14 - np.abs(from_edge_mm - width_mm / 6))
        depth_mm = np.maximum(board_mm, rail_mm)
    depth_mm = np.minimum(depth_mm, below_mm)
    red = np.select([depth_mm > 2.5, depth_mm > 0], [_FOAM_RED, _SHELL_RED])
    return np.asarray(jdcbct.shrink(np.float32(red), _ROOM.shape[1:]))


def phantom_of(patient: Patient, data: Path) -> Phantom:
    """The patient as matter. `data` is the folder of the reference data."""
    red = _body(patient, data)
    section = (red > _TISSUE_RED).any(0)
    if patient.arm_radius_mm:
        red += np.float32(_arms(section, patient.arm_radius_mm)) * red.any((1, 2), keepdims=True)
    if patient.couch:
        back_mm = _ROOM.coordinates(1)[section.any(1)][-1]
        red += _couch(patient.couch, back_mm + VOXEL_MM, patient.couch_width_mm)
    return jdcbct.simulate.volume_phantom(red, _ROOM, name=patient.anatomy)
