"""The beam as it leaves for each pixel: the tube's spectrum, behind filters of smoothly varying thickness."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdcbct._util.nodes import expand
from jdcbct._util.precision import is_traced
from jdcbct.geometry.views import Geometry
from jdcbct.physics.lookup import at_energies

SOURCE_CELLS = (64, 64)
# As a share of the central ray's take-off angle. In the anode's own plane the path through the tungsten would
# be endless, but no beam is left there to matter.
_LEAST_TAKE_OFF = 0.05


class Lines(eqx.Module):
    """A few spectral lines that stand for the tube's whole spectrum.

    Args:
        energy_kev: Their energies, in keV.
        photons: The share of the tube's photons that each stands for.
    """

    energy_kev: Float[Any, " n"]
    photons: Float[Any, "n ..."]


class Filter(eqx.Module):
    """Matter between the tube and the object. `Model.with_filter` makes one.

    Args:
        thickness_mm: Along the ray to the panel, in mm: one number, one for each column, or a map
            [row, column] of any resolution that tiles the panel.
        attenuation_per_mm: Its material's, at the energies that the model's tables share.
    """

    thickness_mm: Any
    attenuation_per_mm: Float[Any, " energies"]

    def optical_depth(self, energy_kev: Float[Any, " e"], shape: tuple[int, ...]) -> Float[Array, "e _ _"]:
        """μ · thickness toward each pixel; an axis along which the filter is uniform has length 1.

        Args:
            energy_kev: Photon energies, in keV.
            shape: The panel's rows and columns.
        """
        thickness_mm = jnp.atleast_2d(jnp.asarray(self.thickness_mm, jnp.float32))
        cells_and_pixels = zip(thickness_mm.shape, shape, strict=True)
        wanted_shape = tuple(1 if cells == 1 else pixels for cells, pixels in cells_and_pixels)
        if thickness_mm.shape != wanted_shape:
            thickness_mm = expand(thickness_mm, wanted_shape)
        return at_energies(self.attenuation_per_mm, energy_kev)[:, None, None] * thickness_mm


def heel_mm(depth_mm: Any, anode_angle_deg: Any, side: str, geometry: Geometry) -> Float[Any, "_ _"]:
    """The tungsten on the way to each pixel, less that on the central ray. The numbers may be traced.

    A ray at an angle φ toward the anode passes depth / (1 - tan φ / tan(anode angle)) of tungsten.
    """
    xp: Any = jnp if is_traced((depth_mm, anode_angle_deg)) else np
    view = geometry[0]
    axis = 1 if side[1] == "u" else 0
    sign = 1 if side[0] == "+" else -1
    tangent = sign * view.pixel_offsets(axis) / view.source_to_detector
    take_off = xp.maximum(1 - tangent / xp.tan(xp.deg2rad(anode_angle_deg)), _LEAST_TAKE_OFF)
    return xp.expand_dims(depth_mm * (1 / take_off - 1), 1 - axis)


class Source(eqx.Module):
    """The first part of the forward model. Filters change the spectrum, but not the measured open signal.

    Args:
        open_signal: The flat field before the panel's effects, in counts; zero outside the collimated field.
        open_cells: The same in coarse cells and continued past the field's edge, for the scatter models.
            Where the field is larger than the panel, the outer cells go on.
        field_mm: The field's low and high edge, of rows then columns, in mm from the panel's centre.
        filters: What shapes the spectrum. The first is the bowtie, of no thickness if there is none.
        primary_lines: The spectrum before the filters, for the primary.
        scatter_lines: The same in fewer lines, for single scatter.
        photon_lines: The same as equally likely starts, for the Monte Carlo.
    """

    open_signal: Float[Any, "rows columns"]
    open_cells: Float[Any, "cells_v cells_u"]
    field_mm: Float[Any, "2 2"]
    filters: tuple[Filter, ...]
    primary_lines: Lines
    scatter_lines: Lines
    photon_lines: Lines

    def transmission(self) -> Float[Array, "e _ _"]:
        """The share of each primary line that passes all the filters toward each pixel."""
        energy_kev = self.primary_lines.energy_kev
        optical_depth = jnp.zeros((len(energy_kev), 1, 1), jnp.float32)
        for beam_filter in self.filters:
            optical_depth = optical_depth + beam_filter.optical_depth(energy_kev, self.open_signal.shape)
        return jnp.exp(-optical_depth)

    def spectrum(self) -> Float[Array, "e _ _"]:
        """The share of the tube's photons that leaves toward each pixel in each primary line."""
        photons = jnp.asarray(self.primary_lines.photons)
        missing_axes = tuple(range(photons.ndim, 3))
        return jnp.expand_dims(photons, missing_axes) * self.transmission()
