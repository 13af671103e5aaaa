"""Single scatter as the paper writes it: a sum over voxels, pixels and energies.

It is far too slow for a scan. It is plain enough to check by eye, and the fast estimate is tested on it.
"""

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

_STEPS = 64
Point = Float[Array, " 3"]
ByKind = Float[Array, "2 e"]
"""Compton, then Rayleigh, at each energy."""


class Scene(NamedTuple):
    body: Body
    view: Geometry
    model: Model
    lines: Lines


def _transmission(scene: Scene, point: Point, direction: Point, energy_kev: Array) -> Array:
    """From a point out of the body."""
    body, matter = scene.body, scene.model.matter
    enter, length = body.chord(point, direction)
    distance = enter + (jnp.arange(_STEPS, dtype=jnp.float32) + 0.5) / _STEPS * length
    paths_mm = matter.channels(body.at(point[:, None] + distance * direction[:, None])).mean(1) * length
    return jnp.exp(-paths_mm @ matter.basis_at(energy_kev.ravel())).reshape(energy_kev.shape)


def incident_fluence(scene: Scene, point: Point) -> Float[Array, " e"]:
    """Equation 5: the primary photons per mm² that reach a voxel."""
    view, (energy, photons) = scene.view, (scene.lines.energy_kev, scene.lines.photons)
    source, across, normal = view.frame()
    ray = point - source
    depth, length, sdd = ray @ normal, jnp.linalg.norm(ray), view.source_to_detector
    hit = jnp.stack([ray[2], ray @ across]) * sdd / depth
    field = scene.model.source.field_mm + (view.detector_offset - view.source_offset)[:, None]
    emitted = photons * emission_of(scene.model).toward(view, hit[0], hit[1], lookup.energy_index(energy))
    fluence = (
        emitted * (sdd / depth) ** 2 * length / depth * _transmission(scene, point, -ray / length, energy)
    )
    return jnp.where(((hit >= field[:, 0]) & (hit <= field[:, 1])).all(), fluence, 0)


def scattering_per_mm(scene: Scene, red: Float[Array, ""], cosine: Float[Array, ""]) -> ByKind:
    """Equation 6: the chance of scattering through an angle, per mm and steradian."""
    matter, energy = scene.model.matter, scene.lines.energy_kev
    knots = jnp.eye(len(matter.red), dtype=jnp.float32)
    share = jax.vmap(lambda unit: lookup.piecewise(red, matter.red, unit))(knots)
    compton, rayleigh = share @ matter.form_per_mm[..., lookup.momentum_index(energy, cosine)]
    return jnp.stack([compton * lookup.klein_nishina(energy, cosine), rayleigh * lookup.thomson(cosine)])


def arriving_photons(
    scene: Scene, point: Point, red: Float[Array, ""], incident: Float[Array, " e"], outgoing: Point
) -> tuple[ByKind, ByKind]:
    """Equation 10: the photons per mm³ and steradian that leave the body one way; also their energies."""
    incoming, energy = point - scene.view.frame()[0], scene.lines.energy_kev
    cosine = outgoing @ incoming / jnp.linalg.norm(incoming)
    leaving = jnp.stack([energy * lookup.compton_ratio(energy, cosine), energy])
    return incident * scattering_per_mm(scene, red, cosine) * _transmission(
        scene, point, outgoing, leaving
    ), leaving


def voxel_to_pixel(
    scene: Scene, point: Point, red: Float[Array, ""], incident: Float[Array, " e"], v: Array, u: Array
) -> ByKind:
    """Equation 9: the signal that a mm³ at one voxel gives at panel position (v, u)."""
    source, across, normal = scene.view.frame()
    ray = (source + scene.view.source_to_detector * normal + u * across).at[2].add(v) - point
    outgoing = ray / jnp.linalg.norm(ray)
    photons, energy = arriving_photons(scene, point, red, incident, outgoing)
    return (
        photons
        * scene.model.detected(energy, outgoing, (v, u), scene.view)
        * (outgoing @ normal)
        / (ray @ ray)
    )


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
    body, volume_mm3 = enclose(red, grid), grid.voxel_size[0] * grid.voxel_size[1] * grid.voxel_size[2]
    points = jnp.stack(jnp.meshgrid(*map(grid.coordinates, range(3)), indexing="ij")[::-1], -1).reshape(-1, 3)
    over_voxels = jax.vmap(voxel_to_pixel, (None, 0, 0, 0, None, None))

    def one_view(view: Geometry) -> Array:
        scene, lattice = Scene(body, view, model, lines), view.resampled(nodes)
        incident = jax.vmap(incident_fluence, (None, 0))(scene, points)
        v, u = jnp.meshgrid(lattice.pixel_offsets(0), lattice.pixel_offsets(1), indexing="ij")
        signal = lax.map(
            lambda at: over_voxels(scene, points, body.red, incident, *at).sum((0, 2)), (v.ravel(), u.ravel())
        )
        return volume_mm3 * signal.T.reshape(2, *nodes)

    both = lax.map(one_view, geometry)
    return both[:, 0], both[:, 1]
