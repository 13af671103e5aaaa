"""Fast single scatter: from each node of the panel, a sparse set of rays marches back through the volume.

The paper's sum over voxels (`reference.py`) becomes an integral over the directions that a node looks in:

    signal = Σ_E ∫ dΩ cos α · R(E′) ∫ dl Φ(E) · dμ/dΩ · exp(-∫ μ(E′) dl′)

Φ is the primary fluence (`fluence.py`), E′ the energy after scattering, and R the panel's response. A ray
(`node_rays.py`) gathers what every point on it scatters toward the node, and their exit paths on the way.
Coarsening the volume instead would blur the surface and overestimate scatter by 5 to 20%.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Shaped

from jdcbct._util.batches import Batches
from jdcbct._util.fusion import dot, materialise, take
from jdcbct._util.gradients import no_gradient
from jdcbct._util.nodes import NODES
from jdcbct._util.precision import single_precision
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics import lookup
from jdcbct.physics.matter import Matter
from jdcbct.physics.model import Model
from jdcbct.scatter.body import Body, enclose
from jdcbct.scatter.draws import uniform
from jdcbct.scatter.fluence import FRUSTUM, frustum_cell, primary_fluence
from jdcbct.scatter.node_rays import rays_from_nodes

RAYS_PER_BUNDLE = 64
# The samples of the volume along each ray.
_SAMPLES = 24
# The rays' low-discrepancy lattice advances by these. They are irrational, so that rays never line up.
_ELEVATION_STEP = (5**0.5 - 1) / 2
_JITTER_STEP = 0.7548776662
_COMPTON, _RAYLEIGH = range(2)


class _LitBody(NamedTuple):
    """A body in the beam of one view."""

    body: Body
    view: Geometry
    model: Model
    window: Float[Array, "2 2"]
    """The part of the collimated field that the body shades."""
    fluence: Float[Array, "cells e"]


class _RaySums(NamedTuple):
    """What each ray has gathered of one kind of scatter, as sums over its samples.

    `Matter` gives the form factor as two terms, each a function of RED times a function of the angle.
    The sums hold the functions of RED, and the angle is applied afterwards.
    """

    first_term: list[Array]
    """Fluence × exit transmission × the form factor's first term, at each energy."""
    second_term: Array
    """The same for its second term. One middle energy serves all, here and below."""
    moment: Array
    """`first_term` times the sample's number, which tells where the signal comes from."""


def _middle_energy(count: int) -> int:
    """The middle one of the first three energies. A monochromatic model has only one."""
    return min(1, count - 1)


def _depths_per_step(matter: Matter, energy_kev: Array, step_mm: Array) -> list[list[Array]]:
    """The optical depth of one step at a unit value of a channel, as [energy][channel][ray]."""
    by_energy = []
    for index in lookup.energy_index(energy_kev):
        by_energy.append([take(basis, index) * step_mm for basis in matter.basis_per_mm])
    return by_energy


def _gathered(
    incident: Array, exit_paths: list[Array], depths: list, form: list[Array], number: Array
) -> _RaySums:
    """What the sample of this `number` adds to each ray, for one kind of scatter."""
    arriving = [
        fluence * jnp.exp(-dot(depth_per_step, exit_paths))
        for fluence, depth_per_step in zip(incident, depths, strict=True)
    ]
    at_middle_energy = arriving[_middle_energy(len(arriving))]
    return _RaySums(
        first_term=[photons * form[0] for photons in arriving],
        second_term=at_middle_energy * form[1],
        moment=at_middle_energy * form[0] * number,
    )


def _march(
    lit: _LitBody, frame: tuple[Array, ...], origin: list[Array], stride: list[Array], depths_by_kind: list
) -> list[_RaySums]:
    """Compton's and Rayleigh's sums over the samples at origin + number × stride, away from the panel."""
    source, across, normal = frame
    matter = lit.model.matter
    nearest_mm, farthest_mm = lit.body.depths(lit.view)
    low_mm = jnp.stack([nearest_mm, *lit.window[:, 0]])
    high_mm = jnp.stack([farthest_mm, *lit.window[:, 1]])
    cells_per_mm = np.array(FRUSTUM, np.float32) / jnp.maximum(high_mm - low_mm, 1e-6)
    origin, stride, depths_by_kind, low_mm, cells_per_mm = materialise(
        (origin, stride, depths_by_kind, low_mm, cells_per_mm)
    )
    channel_ramps = lookup.slope_changes(matter.red, matter.channel_values)
    form_ramps = lookup.slope_changes(matter.red, matter.form_values)

    def fluence_at(point: list[Array]) -> Float[Array, "e rays"]:
        x, y, z = (coordinate - at_source for coordinate, at_source in zip(point, source, strict=True))
        depth_mm = x * normal[0] + y * normal[1]
        magnification = lit.view.source_to_detector / jnp.maximum(depth_mm, 1e-3)
        v = z * magnification
        u = (x * across[0] + y * across[1]) * magnification
        cell, in_beam = frustum_cell((depth_mm, v, u), low_mm, cells_per_mm)
        cell, in_beam = materialise((cell, in_beam.astype(jnp.float32)))
        return materialise(take(lit.fluence, cell)).T * in_beam

    def one_sample(carry: Any, number: Array) -> tuple[Any, None]:
        # The paths are each channel's sum over the steps between here and the panel.
        paths, sums = carry
        point = [first + number * step for first, step in zip(origin, stride, strict=True)]
        red = lit.body.at(point)

        def at_this_red(ramps: Array) -> list[Array]:
            return [lookup.sum_of_ramps(red, matter.red, row) for row in ramps]

        channels = at_this_red(channel_ramps)
        exit_paths = [path + channel / 2 for path, channel in zip(paths, channels, strict=True)]
        forms_by_kind = [at_this_red(ramps) for ramps in form_ramps]
        exit_paths, forms_by_kind, incident = materialise((exit_paths, forms_by_kind, fluence_at(point)))
        added = [
            _gathered(incident, exit_paths, depths, form, number)
            for depths, form in zip(depths_by_kind, forms_by_kind, strict=True)
        ]
        # This adds the step's other half from what is stored, so the channels are not computed again.
        paths = [2 * exit_path - path for exit_path, path in zip(exit_paths, paths, strict=True)]
        return (paths, jax.tree.map(jnp.add, sums, added)), None

    zero = jnp.zeros_like(origin[0])
    no_paths = [zero] * len(channel_ramps)
    no_sums = _RaySums(first_term=[zero] * lit.fluence.shape[1], second_term=zero, moment=zero)
    numbers = jnp.arange(_SAMPLES, dtype=jnp.float32)
    (_, sums_by_kind), _ = lax.scan(one_sample, (no_paths, [no_sums, no_sums]), numbers)
    return sums_by_kind


def _scatter_along_rays(lit: _LitBody, v: Array, u: Array, random: Array) -> Float[Array, "2 nodes"]:
    """The Compton and Rayleigh signal at the nodes (v, u), summed over one batch of rays.

    `random` is [3, rays, nodes], for each ray's azimuth, its elevation, and the jitter of its samples.
    """
    view = lit.view
    matter = lit.model.matter
    energy_kev = lit.model.source.scatter_lines.energy_kev[:, None]
    frame = view.frame()
    source = frame[0]
    start, direction, solid_angle = rays_from_nodes(lit.body, view, lit.window, v, u, random[:2])
    start, v, u = materialise([jnp.tile(by_node, random.shape[1]) for by_node in (start, v, u)])
    enters_mm, length_mm = lit.body.chord(start, direction)
    step_mm = length_mm / _SAMPLES
    first_mm = enters_mm + random[2].ravel() * step_mm

    def cosine_at(distance_mm: Array) -> Array:
        """The cosine of the scattering angle, this far along each ray."""
        incoming = [start[axis] + distance_mm * direction[axis] - source[axis] for axis in range(3)]
        return materialise(-dot(incoming, direction) * lax.rsqrt(dot(incoming, incoming)))

    compton_kev = energy_kev * lookup.compton_ratio(energy_kev, cosine_at(enters_mm + length_mm / 2))
    scattered_kev = (compton_kev, energy_kev)
    depths_by_kind = [_depths_per_step(matter, energies, step_mm) for energies in scattered_kev]
    origin = [start[axis] + first_mm * direction[axis] for axis in range(3)]
    stride = [step_mm * component for component in direction]
    sums_by_kind = _march(lit, frame, origin, stride, depths_by_kind)

    def signal_at_nodes(kind: int) -> Float[Array, " nodes"]:
        sums = sums_by_kind[kind]
        total = sums.first_term[_middle_energy(len(energy_kev))]
        over_total = jnp.where(total > 1e-15, 1 / jnp.maximum(total, 1e-15), 0)
        # The angle changes little along a ray, so it is taken once, at the signal's centroid.
        mean_number = lax.stop_gradient(sums.moment * over_total)
        cosine = cosine_at(first_mm + mean_number * step_mm)
        first, second = (
            take(basis, lookup.momentum_index(energy_kev, cosine)) for basis in matter.form_basis[kind]
        )
        form = first + sums.second_term * over_total * second
        cross_section = (
            lookup.klein_nishina(energy_kev, cosine) if kind == _COMPTON else lookup.thomson(cosine)
        )
        detected = lit.model.detected(scattered_kev[kind], -direction, (v, u), view)
        signal_per_sum = materialise(form * cross_section * detected)
        by_ray = materialise(dot(sums.first_term, signal_per_sum) * step_mm * solid_angle)
        return by_ray.reshape(random.shape[1:]).sum(0)

    return jnp.stack([signal_at_nodes(_COMPTON), signal_at_nodes(_RAYLEIGH)])


def _ray_batches(bundles: Any, nodes_per_batch: int, batches: Batches) -> tuple[Any, int]:
    """How many batches a node's rays are traced in, and the node's rays in each.

    Several bundles can share a batch only if their number is known while compiling.
    """
    if not isinstance(bundles, int):
        return bundles, RAYS_PER_BUNDLE
    most_bundles = max(batches.rays // (nodes_per_batch * RAYS_PER_BUNDLE), 1)
    batch_count = math.ceil(bundles / most_bundles)
    bundles_per_batch = math.ceil(bundles / max(batch_count, 1))
    return batch_count, bundles_per_batch * RAYS_PER_BUNDLE


def single_scatter_view(
    body: Body,
    view: Geometry,
    model: Model,
    key: PRNGKeyArray,
    bundles: Any,
    nodes: tuple[int, ...],
    batches: Batches,
) -> Float[Array, "2 r c"]:
    """Compton and Rayleigh at the nodes of one view, from `bundles` (which may be traced) × 64 rays."""
    window = body.lit_window(view, model)
    fluence = primary_fluence(body, view, model, window)
    lit = _LitBody(body=body, view=view, model=model, window=window, fluence=fluence)

    node_count = math.prod(nodes)
    nodes_per_batch = min(node_count, max(batches.rays // RAYS_PER_BUNDLE, 1))
    batch_count, rays_per_batch = _ray_batches(bundles, nodes_per_batch, batches)
    ray_count = jnp.float32(batch_count * rays_per_batch)

    lattice = view.resampled(nodes)
    v_and_u = jnp.meshgrid(lattice.pixel_offsets(0), lattice.pixel_offsets(1), indexing="ij")
    places_mm = jnp.stack(v_and_u).reshape(2, -1)
    places_mm = jnp.pad(places_mm, ((0, 0), (0, -node_count % nodes_per_batch)), "edge")
    # All nodes share one low-discrepancy lattice, shifted at random for each, so that errors average out.
    shifts = uniform(key, 0, (3, places_mm.shape[1]))
    node_table = jnp.concatenate([places_mm, shifts])
    node_batches = jnp.swapaxes(node_table.reshape(len(node_table), -1, nodes_per_batch), 0, 1)

    @jax.checkpoint
    def sum_over_batch(batch: Array, some_nodes: Array) -> Array:
        v, u, azimuth_shift, elevation_shift, jitter_shift = (
            some_nodes[row] for row in range(len(some_nodes))
        )
        ray = batch * rays_per_batch + jnp.arange(rays_per_batch, dtype=jnp.int32)[:, None]
        ray = ray.astype(jnp.float32)
        azimuth = (ray + azimuth_shift) / ray_count
        elevation = ray * _ELEVATION_STEP + elevation_shift
        jitter = ray * _JITTER_STEP + jitter_shift
        unwrapped = jnp.stack([azimuth, elevation, jitter])
        return _scatter_along_rays(lit, v, u, materialise(unwrapped - jnp.floor(unwrapped)))

    def sum_over_rays(some_nodes: Array) -> Array:
        def add_batch(batch: Any, total: Array) -> Array:
            return total + sum_over_batch(batch, some_nodes)

        return lax.fori_loop(0, batch_count, add_batch, jnp.zeros((2, nodes_per_batch), jnp.float32))

    sums = lax.map(sum_over_rays, node_batches)
    sums = jnp.swapaxes(sums, 0, 1).reshape(2, -1)
    return sums[:, :node_count].reshape(2, *nodes) / ray_count


@eqx.filter_jit
@validated
@no_gradient(
    "single scatter has no gradient in the geometry; compute it at a fixed geometry, and pass it to "
    "expected_counts as `multiple` with rays=0",
    "geometry",
)
def single_scatter(
    red: Shaped[ArrayLike, "z y x"],
    grid: Grid,
    geometry: Geometry,
    model: Model,
    key: PRNGKeyArray,
    rays: int = 512,
    nodes: Sequence[int] = NODES,
    batches: Batches | None = None,
) -> tuple[Float[Array, "views r c"], Float[Array, "views r c"]]:
    """Single Compton and Rayleigh signal per pixel, at the centres of `nodes` cells that tile the panel.

    `expand` takes them to every pixel. The gradient covers the voxels within the bounds of the matter.

    Args:
        red: Relative electron density, [z, y, x].
        grid: Its voxels.
        geometry: Source and panel at each view.
        model: From `build_model`. The signal is in the units of its flat field.
        key: Places the rays.
        rays: The number of rays from each node, rounded up to a multiple of 64.
        nodes: The rows and columns of the cells.
        batches: The sizes of its steps; by default the first device's.
    """
    body = enclose(red, grid)
    bundles = int(np.ceil(rays / RAYS_PER_BUNDLE))
    batch_sizes = batches or Batches.for_device()
    geometry, model = single_precision((geometry, model))
    keys = jax.random.split(key, geometry.views)

    @jax.checkpoint
    def one_view(view_and_key: tuple[Geometry, PRNGKeyArray]) -> Array:
        view, view_key = view_and_key
        return single_scatter_view(body, view, model, view_key, bundles, tuple(nodes), batch_sizes)

    by_kind = lax.map(one_view, (geometry, keys))
    return by_kind[:, 0], by_kind[:, 1]
