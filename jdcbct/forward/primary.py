"""The polychromatic primary: Beer-Lambert over the spectrum, through the projected channels."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Shaped

from jdcbct._util.errors import InputError
from jdcbct._util.fusion import dot, materialise
from jdcbct._util.precision import single_precision
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry, require_upright
from jdcbct.physics.model import Model
from jdcbct.projection.projector import project


class Attenuation(NamedTuple):
    """What the object does to each ray."""

    lines: Float[Array, "*rays"]
    """-ln(transmission)."""
    slopes: Float[Array, "channels *rays"]
    """Its derivative in each channel's path, per mm."""


def spectral_terms(
    paths_mm: Float[Array, "channels rows columns"],
    basis_per_mm: Float[Array, "channels e"],
    spectrum: Float[Array, "e #rows #columns"],
) -> Float[Array, "e rows columns"]:
    """Equation 4, over I⁰: q(E) · D(E) · exp(-∫μ) for each energy."""
    return spectrum * jnp.exp(jnp.minimum(-dot(basis_per_mm[..., None, None], paths_mm), 60))


def polychromatic_lines(
    paths_mm: Float[Array, "channels rows columns"],
    basis_per_mm: Float[Array, "channels e"],
    spectrum: Float[Array, "e #rows #columns"],
) -> Attenuation:
    """Equation 19, the line integral P of a spectrum, and equation 21, its slope T / b by channel."""
    # Relative to the hardest energy, so that the sum cannot underflow behind metal.
    hardest = basis_per_mm[:, jnp.argmin(basis_per_mm[0])]
    hardest, excess, paths_mm = materialise((hardest, basis_per_mm - hardest[:, None], paths_mm))
    terms = materialise(spectral_terms(paths_mm, excess, spectrum))
    sums = jnp.tensordot(
        jnp.vstack([jnp.ones_like(basis_per_mm[0]), basis_per_mm]), terms, 1, precision="highest"
    )
    return Attenuation(dot(hardest, paths_mm) - jnp.log(sums[0]), sums[1:] / sums[0])


def attenuate(paths_mm: Float[Array, "channels views rows columns"], model: Model) -> Attenuation:
    """The model's beam along given paths through its channels."""
    basis = model.matter.basis_at(model.source.primary_lines.energy_kev)
    basis, spectrum = materialise((basis, model.detected_spectrum()))
    lines, slopes = lax.map(
        lambda view: polychromatic_lines(view, basis, spectrum), jnp.swapaxes(paths_mm, 0, 1)
    )
    return Attenuation(lines, jnp.swapaxes(slopes, 0, 1))


def primary_signal(
    lines: Float[Array, "*views rows columns"], model: Model
) -> Float[Array, "*views rows columns"]:
    """Equation 3: the primary, summed over energies, is I⁰ · exp(-P)."""
    return model.source.open_signal * jnp.exp(-lines)


@eqx.filter_jit
@validated
def primary(
    red: Shaped[ArrayLike, "z y x"], grid: Grid, geometry: Geometry, model: Model, radius_mm: Any = jnp.inf
) -> Float[Array, "views rows columns"]:
    """The unscattered signal before the panel's effects, in the units of the model's flat field.

    Args:
        red: Relative electron density, [z, y, x].
        grid: Its voxels.
        geometry: Source and panel at each view.
        model: From `build_model`, for the same panel.
        radius_mm: The volume is empty beyond this distance from the axis, in mm, which saves work.
    """
    require_upright(geometry)
    model = single_precision(model)
    if (built_for := model.source.open_signal.shape) != geometry.shape:
        raise InputError(f"the model is for a panel of {built_for} but the geometry's is {geometry.shape}")
    if jnp.shape(red) != grid.shape:
        raise InputError(f"the volume has shape {jnp.shape(red)} but the grid {grid.shape}")
    paths_mm = project(model.matter.channels(jnp.asarray(red, jnp.float32)), grid, geometry, radius_mm)
    return primary_signal(attenuate(paths_mm, model).lines, model)


def water_equivalent_mm(
    lines: Float[Array, "*views rows columns"], model: Model
) -> Float[Array, "*views rows columns"]:
    """The thickness of water that gives each line integral, by Newton's method."""
    water = model.matter.basis_at(model.source.primary_lines.energy_kev)[:1]
    water, spectrum = materialise((water, model.detected_spectrum()))

    def one_view(lines: Array) -> Array:
        def improve(_: Any, thickness: Array) -> Array:
            value, slope = polychromatic_lines(jnp.maximum(thickness, 0)[None], water, spectrum)
            return jnp.maximum(thickness, 0) + (lines - value) / slope[0]

        return lax.fori_loop(0, 3, improve, jnp.zeros_like(lines))

    return lax.map(one_view, lines.reshape(-1, *lines.shape[-2:])).reshape(lines.shape)


def open_beam_slopes(model: Model) -> Float[Array, " channels"]:
    """Each channel's attenuation per mm in the open beam, averaged over the panel."""
    basis = model.matter.basis_at(model.source.primary_lines.energy_kev)
    return (basis * model.detected_spectrum().mean((1, 2))).sum(1)
