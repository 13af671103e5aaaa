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
from jdcbct.projection.sharding import OneShare, shares_of

# A path can be negative while an image is being solved for. This bound keeps exp() within float32.
_MAX_EXPONENT = 60
# The line integral is so nearly linear in the thickness that this many of Newton's steps invert it.
_NEWTON_STEPS = 3


class Attenuation(NamedTuple):
    """What the object does to each ray."""

    lines: Float[Array, "*rays"]
    """The line integral, −ln(transmission)."""
    slopes: Float[Array, "channels *rays"]
    """Its derivative in each channel's path, per mm."""


def spectral_terms(
    paths_mm: Float[Array, "channels rows columns"],
    basis_per_mm: Float[Array, "channels e"],
    spectrum: Float[Array, "e #rows #columns"],
) -> Float[Array, "e rows columns"]:
    """Return q(E) · D(E) · exp(−∫μ(E) dl) for each energy: Beer-Lambert's law (equation 4) over I⁰.

    Here q · D is the detected spectrum, and ∫μ(E) dl is the sum over the channels of basis(E) · path.
    """
    exponent = -dot(basis_per_mm[..., None, None], paths_mm)
    return spectrum * jnp.exp(jnp.minimum(exponent, _MAX_EXPONENT))


def polychromatic_lines(
    paths_mm: Float[Array, "channels rows columns"],
    basis_per_mm: Float[Array, "channels e"],
    spectrum: Float[Array, "e #rows #columns"],
) -> Attenuation:
    """Return a spectrum's line integral (equation 19) and its slope in each channel's path (equation 21).

    With t(E) from `spectral_terms`, the line integral is P = −ln Σ t(E). Its slope is T / b in the paper:
    Σ basis(E) · t(E) / Σ t(E).
    """
    # The terms are taken relative to the hardest energy's, so that their sum cannot underflow behind metal.
    hardest_per_mm = basis_per_mm[:, jnp.argmin(basis_per_mm[0])]
    excess_per_mm = basis_per_mm - hardest_per_mm[:, None]
    hardest_per_mm, excess_per_mm, paths_mm = materialise((hardest_per_mm, excess_per_mm, paths_mm))
    terms = materialise(spectral_terms(paths_mm, excess_per_mm, spectrum))
    # One product gives the plain sum, and then the sums weighted by each channel's basis.
    weights = jnp.vstack([jnp.ones_like(basis_per_mm[0]), basis_per_mm])
    sums = jnp.tensordot(weights, terms, 1, precision="highest")
    lines = dot(hardest_per_mm, paths_mm) - jnp.log(sums[0])
    return Attenuation(lines=lines, slopes=sums[1:] / sums[0])


def attenuate(paths_mm: Float[Array, "channels views rows columns"], model: Model) -> Attenuation:
    """Return the attenuation of the model's beam along given paths through its channels."""
    basis_per_mm = model.matter.basis_at(model.source.primary_lines.energy_kev)
    basis_per_mm, spectrum = materialise((basis_per_mm, model.detected_spectrum()))

    def one_view(view_paths_mm: Array) -> Attenuation:
        return polychromatic_lines(view_paths_mm, basis_per_mm, spectrum)

    by_view = lax.map(one_view, jnp.swapaxes(paths_mm, 0, 1))
    return Attenuation(lines=by_view.lines, slopes=jnp.swapaxes(by_view.slopes, 0, 1))


def primary_signal(
    lines: Float[Array, "*views rows columns"], model: Model
) -> Float[Array, "*views rows columns"]:
    """Return the primary summed over energies, I⁰ · exp(−P), for the line integrals P (equation 3)."""
    return model.source.open_signal * jnp.exp(-lines)


@eqx.filter_jit
@validated
def primary(
    red: Shaped[ArrayLike, "z y x"], grid: Grid, geometry: Geometry, model: Model, radius_mm: Any = jnp.inf
) -> Float[Array, "views rows columns"]:
    """Return the unscattered signal before the panel's effects, in the units of the model's flat field.

    If the geometry is sharded by view, each device works on its own views, and the signal is sharded so too.

    Args:
        red: The relative electron density, [z, y, x].
        grid: Its voxels.
        geometry: The source and the panel in each view.
        model: The physics, from `build_model` for the same panel.
        radius_mm: The volume is taken as empty beyond this distance from the axis, in mm, which saves work.
    """
    require_upright(geometry)
    model = single_precision(model)
    model_shape = model.source.open_signal.shape
    if model_shape != geometry.shape:
        raise InputError(f"the model is for a panel of {model_shape} but the geometry's is {geometry.shape}")
    if jnp.shape(red) != grid.shape:
        raise InputError(f"the volume has shape {jnp.shape(red)} but the grid {grid.shape}")
    red = jnp.asarray(red, jnp.float32)
    shares = shares_of(geometry, volume=red)
    return shares.run(_primary, shares, red, grid, geometry, model, radius_mm)


def _primary(
    shares: OneShare, red: Array, grid: Grid, geometry: Geometry, model: Model, radius_mm: Any
) -> Float[Array, "views rows columns"]:
    def primary_of_share(views: Geometry, common: tuple[Array, Model, Any]) -> Array:
        red, model, radius_mm = common
        paths_mm = project(model.matter.channels(red), grid, views, radius_mm)
        return primary_signal(attenuate(paths_mm, model).lines, model)

    return shares.lines(primary_of_share, geometry, (red, model, radius_mm), leading=0)


def water_equivalent_mm(
    lines: Float[Array, "*views rows columns"], model: Model
) -> Float[Array, "*views rows columns"]:
    """Return the thickness of water that gives each line integral, by Newton's method."""
    water_per_mm = model.matter.basis_at(model.source.primary_lines.energy_kev)[:1]
    water_per_mm, spectrum = materialise((water_per_mm, model.detected_spectrum()))

    def one_view(wanted: Array) -> Array:
        def improve(_: Any, thickness_mm: Array) -> Array:
            thickness_mm = jnp.maximum(thickness_mm, 0)
            found = polychromatic_lines(thickness_mm[None], water_per_mm, spectrum)
            return thickness_mm + (wanted - found.lines) / found.slopes[0]

        return lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(wanted))

    return lax.map(one_view, lines.reshape(-1, *lines.shape[-2:])).reshape(lines.shape)


def open_beam_slopes(model: Model) -> Float[Array, " channels"]:
    """Return each channel's attenuation per mm in the open beam, averaged over the panel."""
    basis_per_mm = model.matter.basis_at(model.source.primary_lines.energy_kev)
    mean_spectrum = model.detected_spectrum().mean((1, 2))
    return (basis_per_mm * mean_spectrum).sum(1)
