"""Fast single scatter: from each panel node, a sparse set of rays marches back through the fine volume.

A ray gathers what every point on it scatters toward the node, and its own exit path on the way.
Coarsening the volume instead would blur the surface and overestimate scatter by 5 to 20%.
"""

from collections.abc import Sequence
from typing import Any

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
from jdcbct.physics.model import Model
from jdcbct.scatter.body import Body, emission_of, enclose, running_sum
from jdcbct.scatter.draws import uniform

RAYS_PER_BUNDLE = 64
_STEPS = 24
_FRUSTUM = (64, 96, 96)  # depth, rows, columns
_FORWARD_LOBE_RAD = 0.12  # rays crowd within about this of the primary's direction, where Rayleigh peaks
_LATTICE_STEPS = (5**0.5 - 1) / 2, 0.7548776662  # irrational, so that the rays never line up


def _fluence(body: Body, view: Geometry, model: Model, window: Array) -> Float[Array, "cells e"]:
    """Primary photons per mm² at each energy, on a frustum of cells that follows the beam."""
    source, across, normal = view.frame()
    near, far = body.depths(view)
    v, u = (
        window[a, 0] + (jnp.arange(n, dtype=jnp.float32) + 0.5) / n * jnp.diff(window[a])
        for a, n in enumerate(_FRUSTUM[1:])
    )
    v, u = (a.ravel() for a in jnp.meshgrid(v, u, indexing="ij"))
    sdd, step, lines = view.source_to_detector, (far - near) / _FRUSTUM[0], model.source.scatter_lines
    depth = near + (jnp.arange(_FRUSTUM[0], dtype=jnp.float32)[:, None] + 0.5) * step
    pace = [normal[0] + u / sdd * across[0], normal[1] + u / sdd * across[1], v / sdd]
    depth, pace, secant = materialise((depth, pace, jnp.sqrt(1 + (u**2 + v**2) / sdd**2)))
    point = [source[a] + depth * pace[a] for a in range(3)]
    red = body.at(point)
    for a in range(3):
        red = jnp.where((point[a] > body.low[a]) & (point[a] < body.high[a]), red, 0)
    paths = [
        running_sum(lookup.piecewise(red, model.matter.red, c) * (step * secant), 0.5)
        for c in model.matter.channel_values
    ]
    photons = lines.photons[:, None] * emission_of(model).toward(
        view, v, u, lookup.energy_index(lines.energy_kev)[:, None]
    )
    photons, basis, spread = materialise(
        (photons * secant, model.matter.basis_at(lines.energy_kev).T, (sdd / depth) ** 2)
    )
    by_energy = [(p * spread * jnp.exp(-dot(b, paths))).ravel() for p, b in zip(photons, basis, strict=True)]
    # Side by side, so that a ray misses the cache once for all of them.
    return materialise(jnp.stack(materialise(by_energy), 1))


def _sample_near(fraction: Array, low: Array, high: Array, peak: Array) -> tuple[Array, Array]:
    """Map [0, 1) to [low, high), densest at `peak`; also the map's derivative."""
    a, b, peak = materialise([*(jnp.arcsinh((end - peak) / _FORWARD_LOBE_RAD) for end in (low, high)), peak])
    grow = jnp.exp(a + fraction * (b - a))
    return peak + _FORWARD_LOBE_RAD * (grow - 1 / grow) / 2, _FORWARD_LOBE_RAD * (grow + 1 / grow) / 2 * (
        b - a
    )


def _rays_from_nodes(
    body: Body, view: Geometry, window: Array, v: Array, u: Array, random: Array
) -> tuple[Array, Array, Array]:
    """Rays from nodes toward the lit body: start, unit direction, and projected solid angle."""
    source, across, normal = view.frame()
    sdd = view.source_to_detector
    start = jnp.stack([source[a] + sdd * normal[a] + u * across[a] for a in (0, 1)] + [source[2] + v])
    side, ahead = dot(body.centre - source, across) - u, sdd - dot(body.centre - source, normal)
    distance = jnp.hypot(side, ahead)
    half = jnp.where(distance > body.radius, jnp.arcsin(jnp.minimum(body.radius / distance, 1)), jnp.pi)
    depths = jnp.stack(body.depths(view))
    # Each bound is the tighter of the body's and the beam's.
    corners = jnp.arctan2(
        (window[1, :, None] * depths / sdd)[..., None] - u, jnp.maximum(sdd - depths, 1e-3)[:, None]
    )
    low = jnp.maximum(jnp.arctan2(side, ahead) - half, corners.min((0, 1)))
    high = jnp.maximum(jnp.minimum(jnp.arctan2(side, ahead) + half, corners.max((0, 1))), low)
    azimuth, azimuth_span = _sample_near(random[0], low, high, jnp.arctan2(-u, sdd))
    beam = window[0, :, None] * depths / sdd + source[2]
    heights = (
        jnp.stack([jnp.maximum(body.low[2], beam.min()), jnp.minimum(body.high[2], beam.max())])[:, None]
        - start[2]
    )
    runs = jnp.stack([jnp.maximum(distance - body.radius, 1e-3), distance + body.radius])
    climbs = jnp.arctan2(heights[:, None], runs)
    elevation, elevation_span = _sample_near(
        random[1], climbs.min((0, 1)), climbs.max((0, 1)), jnp.arctan2(-v, jnp.hypot(u, sdd))
    )
    sin, rise = materialise((jnp.sin(azimuth), jnp.sin(elevation)))
    cos, level = jnp.sqrt(1 - sin**2), jnp.sqrt(1 - rise**2)
    direction = jnp.stack([level * (sin * across[a] - cos * normal[a]) for a in (0, 1)] + [rise])
    solid_angle = azimuth_span * elevation_span * level**2 * cos
    return materialise((start, direction.reshape(3, -1), solid_angle.ravel()))


def _scatter_along_rays(
    body: Body,
    view: Geometry,
    model: Model,
    window: Array,
    fluence: Float[Array, "cells e"],
    v: Array,
    u: Array,
    random: Array,
) -> Float[Array, "2 nodes"]:
    """Compton and Rayleigh signal summed over one batch of rays; `random` is [3, rays, nodes]."""
    source, across, normal = view.frame()
    matter, energy = model.matter, model.source.scatter_lines.energy_kev[:, None]
    start, direction, solid_angle = _rays_from_nodes(body, view, window, v, u, random[:2])
    start, v, u = materialise([jnp.tile(a, random.shape[1]) for a in (start, v, u)])
    enter, length = body.chord(start, direction)
    step = length / _STEPS

    def cosine_at(distance: Array) -> Array:
        incoming = [start[a] + distance * direction[a] - source[a] for a in range(3)]
        return materialise(-dot(incoming, direction) * lax.rsqrt(dot(incoming, incoming)))

    leaving = (energy * lookup.compton_ratio(energy, cosine_at(enter + length / 2)), energy)
    bases = [
        [[take(b, e) * step for b in matter.basis_per_mm] for e in lookup.energy_index(kev)]
        for kev in leaving
    ]
    near, far = body.depths(view)
    low, high = jnp.stack([near, *window[:, 0]]), jnp.stack([far, *window[:, 1]])
    first = enter + random[2].ravel() * step
    origin, stride = [start[a] + first * direction[a] for a in range(3)], [step * d for d in direction]
    origin, stride, bases, low, density = materialise(
        (origin, stride, bases, low, np.array(_FRUSTUM, np.float32) / jnp.maximum(high - low, 1e-6))
    )
    channel_slope_changes, form_slope_changes = (
        lookup.slope_changes(matter.red, values) for values in (matter.channel_values, matter.form_values)
    )
    middle = min(1, len(energy) - 1)  # of the first three energies; a monochromatic model has one

    def march(state: Any, number: Array) -> tuple[Any, None]:
        paths, sums = state
        point = [o + number * s for o, s in zip(origin, stride, strict=True)]
        x, y, z = (p - s for p, s in zip(point, source, strict=True))
        depth = x * normal[0] + y * normal[1]
        scale = view.source_to_detector / jnp.maximum(depth, 1e-3)
        cell, lit = jnp.zeros((), jnp.int32), jnp.ones((), bool)
        for a, position in enumerate((depth, z * scale, (x * across[0] + y * across[1]) * scale)):
            position = (position - low[a]) * density[a]
            cell = cell * _FRUSTUM[a] + jnp.clip(position, 0, _FRUSTUM[a] - 1).astype(jnp.int32)
            lit = lit & (position >= 0) & (position < _FRUSTUM[a])
        red, (cell, lit) = body.at(point), materialise((cell, lit.astype(jnp.float32)))
        here = [lookup.sum_of_ramps(red, matter.red, b) for b in channel_slope_changes]
        exits = [p + h / 2 for p, h in zip(paths, here, strict=True)]
        forms = [[lookup.sum_of_ramps(red, matter.red, b) for b in kind] for kind in form_slope_changes]
        exits, forms, incident = materialise((exits, forms, materialise(take(fluence, cell)).T * lit))
        added = []
        for form, basis in zip(forms, bases, strict=True):
            arriving = [i * jnp.exp(-dot(b, exits)) for i, b in zip(incident, basis, strict=True)]
            # One energy serves all for the second form factor and for where the signal comes from.
            added.append(
                [
                    *(a * form[0] for a in arriving),
                    arriving[middle] * form[1],
                    arriving[middle] * form[0] * number,
                ]
            )
        return (
            [2 * e - p for e, p in zip(exits, paths, strict=True)],
            jax.tree.map(jnp.add, sums, added),
        ), None

    zero = jnp.zeros_like(step)
    empty = ([zero] * len(channel_slope_changes), [[zero] * (len(energy) + 2)] * 2)
    signals = []
    for kind, (*sums, second, moment) in enumerate(
        lax.scan(march, empty, jnp.arange(_STEPS, dtype=jnp.float32))[0][1]
    ):
        per_signal = jnp.where(sums[middle] > 1e-15, 1 / jnp.maximum(sums[middle], 1e-15), 0)
        # The angle changes little along a ray, so it is taken once.
        cosine = cosine_at(first + lax.stop_gradient(moment * per_signal) * step)
        form = [take(basis, lookup.momentum_index(energy, cosine)) for basis in matter.form_basis[kind]]
        lobe = lookup.thomson(cosine) if kind else lookup.klein_nishina(energy, cosine)
        detected = model.detected(leaving[kind], -direction, (v, u), view)
        signal = materialise((form[0] + second * per_signal * form[1]) * lobe * detected)
        signals.append(materialise(dot(sums, signal) * step * solid_angle).reshape(random.shape[1:]).sum(0))
    return jnp.stack(signals)


def single_scatter_view(
    body: Body,
    view: Geometry,
    model: Model,
    key: PRNGKeyArray,
    bundles: Any,
    nodes: tuple[int, ...],
    batches: Batches,
) -> Float[Array, "2 r c"]:
    """Compton and Rayleigh at the nodes of one view, from `bundles` (may be traced) × 64 rays."""
    window = body.lit_window(view, model)
    fluence = _fluence(body, view, model, window)
    lattice = view.resampled(nodes)
    position = jnp.stack(
        jnp.meshgrid(lattice.pixel_offsets(0), lattice.pixel_offsets(1), indexing="ij")
    ).reshape(2, -1)
    count, steps, each = position.shape[1], bundles, RAYS_PER_BUNDLE
    together = min(count, max(batches.rays // RAYS_PER_BUNDLE, 1))
    if isinstance(bundles, int):
        steps = -(-bundles // max(batches.rays // (together * RAYS_PER_BUNDLE), 1))
        each *= -(-bundles // max(steps, 1))
    rays, position = jnp.float32(steps * each), jnp.pad(position, ((0, 0), (0, -count % together)), "edge")
    # One low-discrepancy lattice, shifted at random for each node, so that errors average out.
    table = jnp.concatenate([position, uniform(key, 0, (3, position.shape[1]))])

    @jax.checkpoint
    def batch_sum(batch: Array, part: Array) -> Array:
        ray = (batch * each + jnp.arange(each, dtype=jnp.int32)[:, None]).astype(jnp.float32)
        shifted = jnp.stack(
            [(ray + part[2]) / rays, ray * _LATTICE_STEPS[0] + part[3], ray * _LATTICE_STEPS[1] + part[4]]
        )
        random = materialise(shifted - jnp.floor(shifted))
        return _scatter_along_rays(body, view, model, window, fluence, part[0], part[1], random)

    def node_batch(part: Array) -> Array:
        return lax.fori_loop(
            0,
            steps,
            lambda b, total: total + batch_sum(b, part),
            jnp.zeros((2, together), jnp.float32),
        )

    total = lax.map(node_batch, jnp.swapaxes(table.reshape(5, -1, together), 0, 1))
    return jnp.swapaxes(total, 0, 1).reshape(2, -1)[:, :count].reshape(2, *nodes) / rays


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
        rays: From each node; rounded up to a multiple of 64.
        nodes: The rows and columns of the cells.
        batches: The sizes of its steps; by default the first device's.
    """
    body, bundles, sizes = (
        enclose(red, grid),
        int(np.ceil(rays / RAYS_PER_BUNDLE)),
        batches or Batches.for_device(),
    )
    geometry, model = single_precision((geometry, model))
    keys = jax.random.split(key, geometry.views)
    one_view = jax.checkpoint(
        lambda each: single_scatter_view(body, each[0], model, each[1], bundles, tuple(nodes), sizes)
    )
    both = lax.map(one_view, (geometry, keys))
    return both[:, 0], both[:, 1]
