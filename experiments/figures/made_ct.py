"""Planning CTs made from a true volume: moved, deformed, shaded, noisy, and on a couch of their own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jdcbct
from jdcbct.physics.hounsfield import DEFAULT_ENERGY_KEV, hounsfield_table
from jdcbct.simulate import Truth

_DEFORMATION_LENGTH_MM = 25.0
_SHADING = 0.01
_NOISE_HU = 10.0
_COUCH_RED = np.r_[0.8, np.full(10, 0.08), 0.8]  # foam between two shells, voxel by voxel


class PosedCt(NamedTuple):
    ct: jdcbct.PlanningCt
    pose: Float[np.ndarray, "3 4"]
    """The true map from the scan's (x, y, z, 1) to the CT's frame, in mm."""


def _body(truth: Truth) -> Bool[np.ndarray, "z y x"]:
    """The body's outline, without the thin shell of the scan's couch."""
    solid = ndimage.binary_opening(truth.red > 0.5, np.ones((1, 5, 5)))
    return ndimage.binary_dilation([ndimage.binary_fill_holes(plane) for plane in solid], iterations=2)


def _on_a_couch(red: Float[np.ndarray, "z y x"], body: Bool[np.ndarray, "z y x"]) -> np.ndarray:
    couch_top = np.flatnonzero(body.any((0, 2)))[-1] + 3
    red = np.pad(red, [(0, 0), (0, 20), (0, 0)])
    red[:, couch_top : couch_top + len(_COUCH_RED)] = _COUCH_RED[:, None]
    return red


def made_ct(truth: Truth, deformed_mm: float = 1.0, scale: float = 1.0) -> PosedCt:
    """A CT of the true volume, enlarged by `scale`. The deformation is an RMS along each axis."""
    random = np.random.default_rng(0)
    grid = truth.grid
    voxel_mm = grid.voxel_size[0]
    body = _body(truth)

    def smooth_field() -> np.ndarray:
        noise = random.standard_normal(grid.shape)
        field = ndimage.gaussian_filter(noise, _DEFORMATION_LENGTH_MM / voxel_mm, mode="wrap")
        return (field - field[body].mean()) / field[body].std()

    displacement_voxels = np.array([smooth_field() for _ in range(3)]) * deformed_mm / voxel_mm
    places = np.indices(grid.shape) + displacement_voxels
    deformed = ndimage.map_coordinates(truth.red * body, places, order=1, mode="nearest")
    red = _on_a_couch(deformed * (1 + _SHADING * smooth_field()), body)
    table = np.column_stack(hounsfield_table(DEFAULT_ENERGY_KEV))
    hu = np.interp(red, table[:, 1], table[:, 0]) + random.normal(0, _NOISE_HU, red.shape)

    rotation = Rotation.from_rotvec(random.normal(0, 2, 3), degrees=True).as_matrix()
    pose = np.c_[rotation, random.normal(0, 200, 3)]
    voxels_to_mm = scale * np.c_[np.diag(grid.voxel_size[::-1]), grid.origin[::-1]]
    to_patient = pose @ np.vstack([voxels_to_mm, [0, 0, 0, 1]])
    return PosedCt(jdcbct.PlanningCt(hu, to_patient, table, name="made"), pose)
