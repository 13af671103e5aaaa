"""Single scatter as the paper writes it: a sum over voxels, pixels and energies.

It is far too slow for a scan. It is plain enough to check by eye, and the fast estimate is tested on it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Shaped

from jdcbct._util.gradients import no_gradient
from jdcbct._util.precision import single_precision
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics import lookup
from jdcbct.physics.model import Model
from jdcbct.physics.source import Lines
from jdcbct.scatter.body import Body, emission_of, enclose
from jdcbct.scatter.panel import collimated_field_mm

# The samples of the volume along each path out of the body.
_SAMPLES = 64

Point = Float[Array, " 3"]
ByKind = Float[Array, "2 e"]
"""Compton, then Rayleigh, at each energy."""


class Scene(NamedTuple):
    """One view of a body, and the energies that are summed over."""

    body: Body
    view: Geometry
    model: Model
    lines: Lines


def _transmission(scene: Scene, point: Point, direction: Point, energy_kev: Array) -> Array:
    """exp(-∫ μ dl) from a point out of the body, along a unit direction."""
    matter = scene.model.matter
    enters_mm, length_mm = scene.body.chord(point, direction)
    fractions = (jnp.arange(_SAMPLES, dtype=jnp.float32) + 0.5) / _SAMPLES
    distances_mm = enters_mm + fractions * length_mm
    red = scene.body.at(point[:, None] + distances_mm * direction[:, None])
    paths_mm = matter.channels(red).mean(1) * length_mm
    basis_per_mm = matter.basis_at(energy_kev.ravel())
    return jnp.exp(-paths_mm @ basis_per_mm).reshape(energy_kev.shape)


def incident_fluence(scene: Scene, point: Point) -> Float[Array, " e"]:
    """Equation 5: the primary photons per mm² that reach a voxel, Φ = N · (D / d)² · sec θ · exp(-∫ μ dl).

    N photons head for each mm² of the panel, which is D from the source. The voxel lies at the depth d,
    on a ray at the angle θ to the panel's normal. Outside the collimated field Φ is zero.
    """
    view = scene.view
    energy_kev = scene.lines.energy_kev
    source, across, normal = view.frame()
    ray = point - source
    depth_mm = ray @ normal
    length_mm = jnp.linalg.norm(ray)
    hit_mm = jnp.stack([ray[2], ray @ across]) * view.source_to_detector / depth_mm
    emitted = emission_of(scene.model).toward(view, hit_mm[0], hit_mm[1], lookup.energy_index(energy_kev))
    at_panel = scene.lines.photons * emitted
    unattenuated = at_panel * (view.source_to_detector / depth_mm) ** 2 * length_mm / depth_mm
    fluence = unattenuated * _transmission(scene, point, -ray / length_mm, energy_kev)
    field_mm = collimated_field_mm(view, scene.model)
    in_field = ((hit_mm >= field_mm[:, 0]) & (hit_mm <= field_mm[:, 1])).all()
    return jnp.where(in_field, fluence, 0)


def scattering_per_mm(scene: Scene, red: Float[Array, ""], cosine: Float[Array, ""]) -> ByKind:
    """Equation 6: the chance of scattering through an angle, per mm and steradian, dμ/dΩ = f(x) · dσ/dΩ.

    dσ/dΩ is Klein and Nishina's cross-section for Compton scatter, and Thomson's for Rayleigh scatter.
    f is the atoms' number density times their incoherent scattering function or squared form factor, at
    the momentum transfer x. It is interpolated in RED between the materials at the curve's knots.
    """
    matter = scene.model.matter
    energy_kev = scene.lines.energy_kev
    one_at_each_knot = jnp.eye(len(matter.red), dtype=jnp.float32)
    knot_shares = jax.vmap(lambda values: lookup.piecewise(red, matter.red, values))(one_at_each_knot)
    forms_per_mm = matter.form_per_mm[..., lookup.momentum_index(energy_kev, cosine)]
    compton_form, rayleigh_form = knot_shares @ forms_per_mm
    compton = compton_form * lookup.klein_nishina(energy_kev, cosine)
    rayleigh = rayleigh_form * lookup.thomson(cosine)
    return jnp.stack([compton, rayleigh])


def arriving_photons(
    scene: Scene, point: Point, red: Float[Array, ""], incident: Float[Array, " e"], outgoing: Point
) -> tuple[ByKind, ByKind]:
    """Equation 10: the photons per mm³ and steradian that leave the body along `outgoing`, and their energy.

    They number n = Φ · dμ/dΩ · exp(-∫ μ(E′) dl), where E′ is the energy after scattering.
    """
    incoming = point - scene.view.frame()[0]
    cosine = outgoing @ incoming / jnp.linalg.norm(incoming)
    energy_kev = scene.lines.energy_kev
    scattered_kev = jnp.stack([energy_kev * lookup.compton_ratio(energy_kev, cosine), energy_kev])
    scattered = incident * scattering_per_mm(scene, red, cosine)
    return scattered * _transmission(scene, point, outgoing, scattered_kev), scattered_kev


def voxel_to_pixel(
    scene: Scene, point: Point, red: Float[Array, ""], incident: Float[Array, " e"], v: Array, u: Array
) -> ByKind:
    """Equation 9: the signal that a mm³ at one voxel gives at (v, u), s = n · R(E′) · cos α / r².

    n is from Equation 10, and R is the signal of one photon behind any anti-scatter grid. The pixel lies
    r from the voxel, and the photons meet it at the angle α to the panel's normal.
    """
    view = scene.view
    source, across, normal = view.frame()
    pixel = (source + view.source_to_detector * normal + u * across).at[2].add(v)
    ray = pixel - point
    outgoing = ray / jnp.linalg.norm(ray)
    photons, energy_kev = arriving_photons(scene, point, red, incident, outgoing)
    signal = photons * scene.model.detected(energy_kev, outgoing, (v, u), view)
    return signal * (outgoing @ normal) / (ray @ ray)


def _voxel_centres(grid: Grid) -> Float[Array, "voxels 3"]:
    """The x, y and z of each voxel, in the order of a flattened volume."""
    z, y, x = jnp.meshgrid(grid.coordinates(0), grid.coordinates(1), grid.coordinates(2), indexing="ij")
    return jnp.stack([x, y, z], -1).reshape(-1, 3)


@eqx.filter_jit
@validated
@jax.default_matmul_precision("highest")
@no_gradient("single scatter has no gradient in the geometry; compute it at a fixed geometry", "geometry")
def single_scatter_sum(
    red: Shaped[ArrayLike, "z y x"],
    grid: Grid,
    geometry: Geometry,
    model: Model,
    lines: Lines | None = None,
    nodes: Sequence[int] = (16, 16),
) -> tuple[Float[Array, "views r c"], Float[Array, "views r c"]]:
    """Equation 11: single Compton and Rayleigh signal, as the paper's sum over voxels and energies.

    The signal at a node is Σ Σ ΔV · s, over voxels of volume ΔV and energies, with s from Equation 9.
    It gives what `single_scatter` does, with no sampling, at a cost of voxels × nodes × energies.

    Args:
        red: Relative electron density, [z, y, x].
        grid: Its voxels.
        geometry: Source and panel at each view.
        model: From `build_model`. The signal is in the units of its flat field.
        lines: The energies to sum over; by default the twelve of the model's primary.
        nodes: The rows and columns of the cells that tile the panel, at whose centres the signal is taken.
    """
    geometry, model, lines = single_precision((geometry, model, lines or model.source.primary_lines))
    body = enclose(red, grid)
    points = _voxel_centres(grid)
    over_voxels = jax.vmap(voxel_to_pixel, in_axes=(None, 0, 0, 0, None, None))

    def one_view(view: Geometry) -> Array:
        scene = Scene(body=body, view=view, model=model, lines=lines)
        incident = jax.vmap(incident_fluence, in_axes=(None, 0))(scene, points)

        def one_node(place_mm: tuple[Array, Array]) -> Array:
            by_voxel_kind_and_energy = over_voxels(scene, points, body.red, incident, *place_mm)
            return by_voxel_kind_and_energy.sum((0, 2))

        lattice = view.resampled(nodes)
        v, u = jnp.meshgrid(lattice.pixel_offsets(0), lattice.pixel_offsets(1), indexing="ij")
        per_mm3 = lax.map(one_node, (v.ravel(), u.ravel()))
        return math.prod(grid.voxel_size) * per_mm3.T.reshape(2, *nodes)

    by_kind = lax.map(one_view, geometry)
    return by_kind[:, 0], by_kind[:, 1]
