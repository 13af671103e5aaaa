"""Photon transport through voxels, scoring what each collision is expected to send to the panel.

Every flight is forced to end in a collision, and the photon's weight pays for it. Compton is scored by
aiming at a random panel point. Rayleigh is too narrow for that, so it is scored when a photon that it
deflected heads for the panel. Russian roulette ends light photons, and new ones take their lanes.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Shaped

from jdcbct._util.batches import Batches
from jdcbct._util.fusion import dot, materialise, take
from jdcbct._util.gradients import no_gradient
from jdcbct._util.precision import is_traced, single_precision
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics import lookup
from jdcbct.physics.matter import DEFLECTION_ENERGIES, DEFLECTION_QUANTILES, Matter
from jdcbct.physics.model import Model
from jdcbct.scatter.body import Body, Emission, Vectors, emission_of, enclose, running_sum
from jdcbct.scatter.draws import uniform

CELLS = (16, 16)
# With fixed trips: the flights allowed for each photon, and those after the last has been launched.
_FLIGHTS, _LAST_FLIGHTS = 4, 32
_GROUPS = 16  # independent parts of the run, whose spread gives the standard error
_STEPS = 32
_RAYLEIGH_CHANCE = 0.2  # above its natural share, since only these flights score it
_ROULETTE_WEIGHT = 0.7
# Two unbiased leanings toward the panel; together they cut the variance about threefold.
_STRETCH = 0.5
_FORWARD = 0.5
_COMPTON, _RAYLEIGH, _MULTIPLE = range(3)


class Tally(eqx.Module):
    """Mean signal per pixel in each cell of the panel, [view, r, c], in the flat field's units.

    Attributes:
        compton: Photons scattered once, by Compton.
        rayleigh: Photons scattered once, by Rayleigh.
        multiple: Photons scattered more than once.
        compton_error: The standard error of `compton`.
        rayleigh_error: The standard error of `rayleigh`.
        multiple_error: The standard error of `multiple`.
    """

    compton: Float[Any, "*views r c"]
    rayleigh: Float[Any, "*views r c"]
    multiple: Float[Any, "*views r c"]
    compton_error: Float[Any, "*views r c"]
    rayleigh_error: Float[Any, "*views r c"]
    multiple_error: Float[Any, "*views r c"]

    @property
    def total(self) -> Float[Any, "*views r c"]:
        """All scatter."""
        return self.compton + self.rayleigh + self.multiple


class _Photons(NamedTuple):
    position: Vectors
    direction: Vectors
    energy_kev: Array
    scale: Array  # the part of the weight that says where a photon is, not how much it matters
    weight: Array  # the rest, which roulette looks at; zero in an empty lane
    collisions: Array
    deflected: Array  # by Rayleigh, at the last collision


def _launch(view: Geometry, model: Model, emission: Emission, window: Array, random: Array) -> _Photons:
    source, across, normal = view.frame()
    v, u = (window[a, 0] + random[a] * (window[a, 1] - window[a, 0]) for a in (0, 1))
    sdd, lines = view.source_to_detector, model.source.photon_lines
    direction = jnp.stack([sdd * normal[0] + u * across[0], sdd * normal[1] + u * across[1], v])
    line = jnp.minimum((random[2] * len(lines.photons)).astype(jnp.int32), len(lines.photons) - 1)
    energy = take(lines.energy_kev, line)
    weight = take(lines.photons, line) * emission.toward(view, v, u, lookup.energy_index(energy))
    return _Photons(
        jnp.broadcast_to(source[:, None], direction.shape),
        direction * lax.rsqrt(sdd**2 + u**2 + v**2),
        energy,
        weight * jnp.diff(window).prod(),
        jnp.ones_like(u),
        jnp.zeros(u.shape, jnp.int32),
        jnp.zeros(u.shape, bool),
    )


def _march(
    body: Body, matter: Matter, start: Vectors, direction: Vectors, energy_kev: Array, jitter: Array
) -> tuple[Array, Array, Array]:
    """Jittered samples across the body: the first's distance, their spacing, and their optical depths."""
    enter, length = body.chord(start, direction)
    step = length / _STEPS
    basis = take(matter.basis_per_mm, lookup.energy_index(energy_kev), 1) * step
    first = enter + jitter * step
    origin, stride, basis = materialise((start + first * direction, step * direction, basis))
    red = body.at([origin[a] + jnp.arange(_STEPS, dtype=jnp.float32)[:, None] * stride[a] for a in range(3)])
    depth = sum(
        b * lookup.piecewise(red, matter.red, values)
        for b, values in zip(basis, matter.channel_values, strict=True)
    )
    return first, step, materialise(jnp.maximum(depth, 0))


def _turn(direction: Vectors, half_sine: Array, azimuth: Array) -> Vectors:
    cosine, sine = 1 - 2 * half_sine**2, 2 * half_sine * jnp.sqrt(jnp.maximum(1 - half_sine**2, 0))
    # An orthonormal frame with no singular direction (Duff et al. 2017).
    x, y, z = direction
    sign = jnp.where(z >= 0, 1.0, -1.0)
    a = -1 / (sign + z)
    first = jnp.stack([1 + sign * x * x * a, sign * x * y * a, -sign * x])
    second = jnp.stack([x * y * a, sign + y * y * a, -y])
    p, q = materialise((sine * jnp.cos(azimuth), sine * jnp.sin(azimuth)))
    return cosine * direction + p * first + q * second


def _cell(fractions: Any, cells: tuple[int, ...]) -> Int[Array, " n"]:
    row, column = (jnp.clip(f * n, 0, n - 1).astype(jnp.int32) for f, n in zip(fractions, cells, strict=True))
    return row * cells[1] + column


def _score_rayleigh(
    photons: _Photons, depth: Array, view: Geometry, model: Model, cells: tuple[int, ...]
) -> tuple[Array, Array]:
    """The cell and signal of Rayleigh-deflected photons that fly straight on to the panel."""
    source, across, normal = view.frame()
    offset = photons.position - source[:, None]
    ahead = dot(normal, photons.direction)
    hit = (
        offset
        + (view.source_to_detector - dot(normal, offset)) / jnp.maximum(ahead, 1e-6) * photons.direction
    )
    position = (hit[2], dot(across, hit))
    shift = view.detector_offset - view.source_offset
    v, u = ((position[a] - shift[a]) / view.panel_size[a] + 0.5 for a in (0, 1))
    lands = photons.deflected & (ahead > 1e-6) & (v >= 0) & (v < 1) & (u >= 0) & (u < 1)
    signal = model.detected(photons.energy_kev, photons.direction, position, view) * jnp.exp(-depth)
    return _cell((v, u), cells), jnp.where(lands, signal * photons.weight * photons.scale, 0)


class _Site(NamedTuple):
    """The matter at each collision: a blend of two neighbouring knots."""

    knot: Array
    upper: Array
    mu_per_mm: Array

    def parts(self, table: Float[Array, "knots n"], index: Array) -> tuple[Array, Array]:
        at = self.knot * table.shape[1] + index
        return (1 - self.upper) * take(table.ravel(), at), self.upper * take(
            table.ravel(), at + table.shape[1]
        )


def _site(body: Body, matter: Matter, position: Vectors, energy_kev: Array) -> _Site:
    red = body.at(position)
    knot = matter.segment_of(red)
    low, high = take(matter.red, knot), take(matter.red, knot + 1)
    mu = matter.attenuation_per_mm(red, lookup.energy_index(energy_kev))
    return materialise(_Site(knot, (red - low) / (high - low), jnp.maximum(mu, 1e-12)))


def _score_compton(
    photons: _Photons,
    site: _Site,
    body: Body,
    view: Geometry,
    model: Model,
    cells: tuple[int, ...],
    random: Array,
) -> tuple[Array, Array]:
    """The cell and expected signal of Compton scatter toward a random point of the panel."""
    source, across, normal = view.frame()
    shift, size = view.detector_offset - view.source_offset, view.panel_size
    v, u = (shift[a] + (random[a] - 0.5) * size[a] for a in (0, 1))
    target = jnp.stack(
        [source[a] + view.source_to_detector * normal[a] + u * across[a] for a in (0, 1)] + [source[2] + v]
    )
    direction = target - photons.position
    squared = dot(direction, direction)
    direction = materialise(direction * lax.rsqrt(squared))
    cosine, energy = dot(direction, photons.direction), photons.energy_kev
    leaving = energy * lookup.compton_ratio(energy, cosine)
    depth = _march(body, model.matter, photons.position, direction, leaving, random[2])[2].sum(0)
    momentum = lookup.momentum_index(energy, cosine)
    form = jnp.maximum(jnp.add(*site.parts(model.matter.form_per_mm[_COMPTON], momentum)), 0)
    solid_angle = size[0] * size[1] * jnp.maximum(dot(normal, direction), 0) / squared
    chance = lookup.klein_nishina(energy, cosine) * form / site.mu_per_mm * solid_angle * jnp.exp(-depth)
    signal = model.detected(leaving, direction, (v, u), view)
    return _cell(random[:2], cells), photons.weight * photons.scale * chance * signal


def _collide(photons: _Photons, site: _Site, matter: Matter, random: Array) -> _Photons:
    deflected = random[0] < _RAYLEIGH_CHANCE
    knots, energy = len(matter.red), photons.energy_kev
    both = site._replace(knot=site.knot + jnp.where(deflected, knots, 0))
    lower, upper = both.parts(matter.scatter_per_mm.reshape(2 * knots, -1), lookup.energy_index(energy))
    scatter = jnp.maximum(lower + upper, 0)
    weight = (
        photons.weight
        * scatter
        / site.mu_per_mm
        / jnp.where(deflected, _RAYLEIGH_CHANCE, 1 - _RAYLEIGH_CHANCE)
    )
    row = (
        both.knot + jnp.where(random[1] * scatter < upper, 1, 0)
    ) * DEFLECTION_ENERGIES + lookup.energy_index(energy, DEFLECTION_ENERGIES)
    # Compton is drawn forward more often than it goes, as such photons are likelier to reach the panel.
    lean = jnp.where(deflected, 0, _FORWARD)
    level = random[2] * (1 - lean + lean * random[2]) * (DEFLECTION_QUANTILES - 1)
    scale = photons.scale * (1 - lean + 2 * lean * random[2])
    below = jnp.minimum(level.astype(jnp.int32), DEFLECTION_QUANTILES - 2)
    a, b = (take(matter.deflection.ravel(), row * DEFLECTION_QUANTILES + below + n) for n in (0, 1))
    weight, half_sine = materialise((weight, a + (level - below.astype(level.dtype)) * (b - a)))
    energy = jnp.where(deflected, energy, energy * lookup.compton_ratio(energy, 1 - 2 * half_sine**2))
    # A deflected photon is light but about to score, so it plays for lower stakes.
    stake = jnp.where(deflected, _ROULETTE_WEIGHT / 3, _ROULETTE_WEIGHT)
    weight = jnp.where(
        (random[3] * stake < weight) & (energy > lookup.CUTOFF_KEV), jnp.maximum(weight, stake), 0
    )
    direction = _turn(photons.direction, half_sine, 2 * jnp.pi * random[4])
    return _Photons(photons.position, direction, energy, scale, weight, photons.collisions + 1, deflected)


@jax.named_scope("transport_view")
def transport_view(
    body: Body,
    view: Geometry,
    model: Model,
    key: PRNGKeyArray,
    photons: Any,
    cells: tuple[int, ...] = CELLS,
    batches: Batches | None = None,
) -> Tally:
    """One view, from about `photons` histories aimed at the body. `photons` may be traced."""
    batches = batches or Batches.for_device()
    lanes = _GROUPS * -(-batches.photons // _GROUPS)
    launches = (jnp.ceil if is_traced(photons) else math.ceil)(photons * _FLIGHTS / lanes)
    window, count = body.lit_window(view, model), cells[0] * cells[1]
    group, normal, emission = (
        jnp.arange(lanes, dtype=jnp.int32) % _GROUPS,
        view.frame()[2],
        emission_of(model),
    )

    def step(state: tuple[Array, _Photons, Array, Array]) -> tuple[Array, _Photons, Array, Array]:
        number, old, launched, tally = state
        random = uniform(key, number, (13, lanes))
        refill = (old.weight <= 0) & (
            number.astype(jnp.float32) < launches
            if batches.fixed_trips
            else launched.astype(jnp.float32).sum() < photons
        )
        flying = jax.tree.map(
            lambda a, b: jnp.where(refill, a, b), _launch(view, model, emission, window, random[:3]), old
        )
        flying = materialise(flying)

        first, spacing, depths = _march(
            body, model.matter, flying.position, flying.direction, flying.energy_kev, random[3]
        )
        reached = running_sum(depths, 1.0)
        rayleigh_cell, rayleigh = _score_rayleigh(flying, reached[-1], view, model, cells)
        # Flights toward the panel are stretched and those away from it cut short; the weights undo it.
        stretch = _STRETCH * (normal[0] * flying.direction[0] + normal[1] * flying.direction[1])
        stopped = -jnp.expm1((stretch - 1) * reached[-1])
        goal = materialise(
            jnp.minimum(-jnp.log1p(-random[4] * stopped) / (1 - stretch), reached[-1] * (1 - 1e-6))
        )
        passed = materialise((reached[:-1] <= goal).astype(jnp.float32)).sum(0)
        landed = flying._replace(
            position=flying.position + (first + passed * spacing) * flying.direction,
            weight=flying.weight * stopped / (1 - stretch),
            scale=flying.scale * jnp.exp(-stretch * goal),
        )
        landed = materialise(landed)

        site = _site(body, model.matter, landed.position, landed.energy_kev)
        # The sample lies anywhere in its step, but collisions come more often early in it.
        early = jnp.exp(jnp.minimum(site.mu_per_mm * spacing, 1) * (0.5 - random[3]))
        early /= 1 + jnp.minimum(site.mu_per_mm * spacing, 1) ** 2 / 24
        # A collision that rounding has put in vacuum is dropped.
        landed = landed._replace(weight=jnp.where(site.mu_per_mm > 1e-12, landed.weight * early, 0))
        compton_cell, compton = _score_compton(landed, site, body, view, model, cells, random[5:8])
        kinds = jnp.stack(
            [
                jnp.where(flying.collisions == 1, _RAYLEIGH, _MULTIPLE),
                jnp.where(flying.collisions == 0, _COMPTON, _MULTIPLE),
            ]
        )
        index = (group * 3 + kinds) * count + jnp.stack([rayleigh_cell, compton_cell])
        index, score = materialise((index.ravel(), jnp.concatenate([rayleigh, compton])))
        tally = tally.at[index].add(score, mode="promise_in_bounds", wrap_negative_indices=False)
        return (
            number + 1,
            _collide(landed, site, model.matter, random[8:]),
            launched + refill.astype(jnp.int32),
            tally,
        )

    def busy(state: tuple[Array, _Photons, Array, Array]) -> Array:
        return (state[1].weight > 0).any() | (state[2].astype(jnp.float32).sum() < photons)

    empty = _launch(view, model, emission, window, jnp.zeros((3, lanes), jnp.float32))._replace(
        weight=jnp.zeros(lanes, jnp.float32)
    )
    start = (
        jnp.zeros((), jnp.int32),
        empty,
        jnp.zeros(lanes, jnp.int32),
        jnp.zeros(_GROUPS * 3 * count, jnp.float32),
    )
    if batches.fixed_trips:
        trips = launches.astype(jnp.int32) if is_traced(photons) else launches
        _, _, launched, tally = lax.fori_loop(0, trips + _LAST_FLIGHTS, lambda _, state: step(state), start)
    else:
        _, _, launched, tally = lax.while_loop(busy, step, start)
    histories = jnp.maximum(launched.reshape(-1, _GROUPS).astype(jnp.float32).sum(0), 1)
    cell_mm2 = view.panel_size[0] * view.panel_size[1] / count
    groups = tally.reshape(_GROUPS, 3, *cells) / (histories[:, None, None, None] * cell_mm2)
    return Tally(*groups.mean(0), *(groups.std(0, ddof=1) / _GROUPS**0.5))


@eqx.filter_jit
@validated
@no_gradient(
    "monte_carlo has no gradient; wrap it in jax.lax.stop_gradient to hold its scatter fixed, or use "
    "single_scatter and multiple_scatter"
)
def monte_carlo(
    red: Shaped[ArrayLike, "z y x"],
    grid: Grid,
    geometry: Geometry,
    model: Model,
    key: PRNGKeyArray,
    photons: Any = 1e6,
    cells: tuple[int, int] = CELLS,
    batches: Batches | None = None,
) -> Tally:
    """Scatter by order in each view, by photon transport. It has no gradient.

    Args:
        red: Relative electron density, [z, y, x].
        grid: Its voxels.
        geometry: Source and panel at each view.
        model: From `build_model`. The signal is in the units of its flat field.
        key: Seeds the photons.
        photons: Histories in each view. As an array it is traced, so that a new number compiles nothing.
        cells: The rows and columns of the cells that tile the panel.
        batches: The sizes of its steps; by default the first device's.
    """
    body, photons = enclose(red, grid), jnp.float32(photons) if is_traced(photons) else float(photons)
    geometry, model = single_precision((geometry, model))
    keys = jax.random.split(key, geometry.views)
    return lax.map(
        lambda each: transport_view(body, each[0], model, each[1], photons, cells, batches), (geometry, keys)
    )
