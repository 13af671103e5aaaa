"""Photon transport through voxels, scoring what each collision is expected to send to the panel.

Compton scatter is scored by aiming from each collision at a random point of the panel. Rayleigh scatter
is too narrow for that, so it is scored when a photon that it deflected heads for the panel. Photons are
followed side by side in lanes, and a new photon takes the lane of one that has ended. `flight.py` moves them.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Shaped

from jdcbct._util.batches import Batches
from jdcbct._util.fusion import dot, materialise
from jdcbct._util.gradients import no_gradient
from jdcbct._util.precision import is_traced, single_precision
from jdcbct._util.validation import validated
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics import lookup
from jdcbct.physics.model import Model
from jdcbct.scatter import flight
from jdcbct.scatter.body import Body, emission_of, enclose, running_sum
from jdcbct.scatter.draws import uniform
from jdcbct.scatter.flight import Photons, Site
from jdcbct.scatter.panel import panel_centre_mm, panel_points

CELLS = (16, 16)
# With `Batches.fixed_trips`: the flights allowed for each photon, and those after the last is launched.
_FLIGHTS_PER_PHOTON = 4
_LAST_FLIGHTS = 32
# The lanes are split into independent groups, whose spread gives the standard error.
_GROUPS = 16
# The kinds of scatter that are tallied.
_KINDS = 3
_COMPTON, _RAYLEIGH, _MULTIPLE = range(_KINDS)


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
        """The scatter of all orders."""
        return self.compton + self.rayleigh + self.multiple


class _Draws(NamedTuple):
    """The uniform random numbers of one flight, by their use."""

    launch: Float[Array, "3 lanes"]
    jitter: Float[Array, " lanes"]
    collision_depth: Float[Array, " lanes"]
    compton_score: Float[Array, "3 lanes"]
    collision: Float[Array, "5 lanes"]


def _draws(key: PRNGKeyArray, flight_number: Array, lanes: int) -> _Draws:
    random = uniform(key, flight_number, (13, lanes))
    return _Draws(
        launch=random[:3],
        jitter=random[3],
        collision_depth=random[4],
        compton_score=random[5:8],
        collision=random[8:],
    )


class _Transport(NamedTuple):
    """The state of the loop over flights."""

    flights: Array
    photons: Photons
    launched: Int[Array, " lanes"]
    """How many photons each lane has had."""
    sums: Float[Array, " bins"]
    """The signal so far, by group, kind and cell."""

    def histories(self) -> Array:
        return self.launched.astype(jnp.float32).sum()


class _Score(NamedTuple):
    """The signal that each lane adds, and the cell of the panel that gets it."""

    cell: Int[Array, " lanes"]
    signal: Float[Array, " lanes"]


def _cell(fractions: Any, cells: tuple[int, ...]) -> Int[Array, " n"]:
    """The flat index of the cell at these fractions of the panel's height and width."""
    row, column = (
        jnp.clip(fraction * count, 0, count - 1).astype(jnp.int32)
        for fraction, count in zip(fractions, cells, strict=True)
    )
    return row * cells[1] + column


def _score_rayleigh(
    photons: Photons, depth: Array, view: Geometry, model: Model, cells: tuple[int, ...]
) -> _Score:
    """The signal of photons that fly straight to the panel after a Rayleigh collision, through `depth`."""
    source, across, normal = view.frame()
    from_source = photons.position - source[:, None]
    toward_panel = dot(normal, photons.direction)
    distance_mm = (view.source_to_detector - dot(normal, from_source)) / jnp.maximum(toward_panel, 1e-6)
    hit = from_source + distance_mm * photons.direction
    v = hit[2]
    u = dot(across, hit)
    centre_mm = panel_centre_mm(view)
    height_fraction = (v - centre_mm[0]) / view.panel_size[0] + 0.5
    width_fraction = (u - centre_mm[1]) / view.panel_size[1] + 0.5

    lands = photons.after_rayleigh & (toward_panel > 1e-6)
    for fraction in (height_fraction, width_fraction):
        lands = lands & (fraction >= 0) & (fraction < 1)
    signal = model.detected(photons.energy_kev, photons.direction, (v, u), view) * jnp.exp(-depth)
    signal = jnp.where(lands, signal * photons.weight * photons.scale, 0)
    return _Score(_cell((height_fraction, width_fraction), cells), signal)


def _score_compton(
    photons: Photons,
    site: Site,
    body: Body,
    view: Geometry,
    model: Model,
    cells: tuple[int, ...],
    random: Array,
) -> _Score:
    """The expected signal of Compton scatter toward a random point that stands for the whole panel.

    The chance of arriving is (dμ/dΩ) / μ · ΔΩ · exp(-τ), where τ is the optical depth on the way out.
    `random` is for the point's v and u, and for the jitter of the samples on the way.
    """
    frame = view.frame()
    normal = frame[2]
    centre_mm = panel_centre_mm(view)
    panel_mm = view.panel_size
    v = centre_mm[0] + (random[0] - 0.5) * panel_mm[0]
    u = centre_mm[1] + (random[1] - 0.5) * panel_mm[1]
    to_target = panel_points(view, frame, v, u) - photons.position
    squared_mm2 = dot(to_target, to_target)
    direction = materialise(to_target * lax.rsqrt(squared_mm2))
    solid_angle = panel_mm[0] * panel_mm[1] * jnp.maximum(dot(normal, direction), 0) / squared_mm2

    cosine = dot(direction, photons.direction)
    energy_kev = photons.energy_kev
    scattered_kev = energy_kev * lookup.compton_ratio(energy_kev, cosine)
    way_out = flight.sample_path(body, model.matter, photons.position, direction, scattered_kev, random[2])
    transmission = jnp.exp(-way_out.depths.sum(0))

    lower, upper = site.parts(model.matter.form_per_mm[_COMPTON], lookup.momentum_index(energy_kev, cosine))
    form_per_mm = jnp.maximum(lower + upper, 0)
    per_steradian = lookup.klein_nishina(energy_kev, cosine) * form_per_mm / site.mu_per_mm
    chance = per_steradian * solid_angle * transmission
    detected = model.detected(scattered_kev, direction, (v, u), view)
    return _Score(_cell(random[:2], cells), photons.weight * photons.scale * chance * detected)


def _tally(final: _Transport, view: Geometry, cells: tuple[int, ...]) -> Tally:
    """The signal for each history and mm², as the mean and the standard error over the groups."""
    histories = final.launched.reshape(-1, _GROUPS).astype(jnp.float32).sum(0)
    histories = jnp.maximum(histories, 1)[:, None, None, None]
    cell_mm2 = view.panel_size[0] * view.panel_size[1] / math.prod(cells)
    by_group = final.sums.reshape(_GROUPS, _KINDS, *cells) / (histories * cell_mm2)
    compton, rayleigh, multiple = by_group.mean(0)
    compton_error, rayleigh_error, multiple_error = by_group.std(0, ddof=1) / _GROUPS**0.5
    return Tally(
        compton=compton,
        rayleigh=rayleigh,
        multiple=multiple,
        compton_error=compton_error,
        rayleigh_error=rayleigh_error,
        multiple_error=multiple_error,
    )


def _launching_flights(photons: Any, lanes: int) -> Any:
    """With fixed trips, new photons are launched during this many flights. It is whole, or a traced float."""
    flights = photons * _FLIGHTS_PER_PHOTON / lanes
    return jnp.ceil(flights) if is_traced(photons) else math.ceil(flights)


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
    """The scatter of one view, from about `photons` histories aimed at the body. `photons` may be traced."""
    batches = batches or Batches.for_device()
    lanes = _GROUPS * math.ceil(batches.photons / _GROUPS)
    group = jnp.arange(lanes, dtype=jnp.int32) % _GROUPS
    launching_flights = _launching_flights(photons, lanes)
    cell_count = math.prod(cells)
    window = body.lit_window(view, model)
    normal = view.frame()[2]
    emission = emission_of(model)
    matter = model.matter

    def still_launching(state: _Transport) -> Array:
        if batches.fixed_trips:
            return state.flights.astype(jnp.float32) < launching_flights
        return state.histories() < photons

    def add_scores(sums: Array, collisions: Array, rayleigh: _Score, compton: _Score) -> Array:
        """`collisions` counts those before this flight, so it includes the one that Rayleigh scores."""
        rayleigh_kind = jnp.where(collisions == 1, _RAYLEIGH, _MULTIPLE)
        compton_kind = jnp.where(collisions == 0, _COMPTON, _MULTIPLE)
        kinds = jnp.stack([rayleigh_kind, compton_kind])
        bins = (group * _KINDS + kinds) * cell_count + jnp.stack([rayleigh.cell, compton.cell])
        bins, signals = materialise((bins.ravel(), jnp.concatenate([rayleigh.signal, compton.signal])))
        return sums.at[bins].add(signals, mode="promise_in_bounds", wrap_negative_indices=False)

    def one_flight(state: _Transport) -> _Transport:
        random = _draws(key, state.flights, lanes)
        refill = (state.photons.weight <= 0) & still_launching(state)
        new = flight.launch(view, model, emission, window, random.launch)
        flying = materialise(jax.tree.map(functools.partial(jnp.where, refill), new, state.photons))

        path = flight.sample_path(
            body, matter, flying.position, flying.direction, flying.energy_kev, random.jitter
        )
        depth_reached = running_sum(path.depths, 1.0)
        rayleigh = _score_rayleigh(flying, depth_reached[-1], view, model, cells)

        colliding = flight.force_collision(flying, path, depth_reached, normal, random.collision_depth)
        site = flight.site_of(colliding, body, matter)
        colliding = flight.weigh_within_step(colliding, site, path, random.jitter)
        compton = _score_compton(colliding, site, body, view, model, cells, random.compton_score)
        return _Transport(
            flights=state.flights + 1,
            photons=flight.collide(colliding, site, matter, random.collision),
            launched=state.launched + refill.astype(jnp.int32),
            sums=add_scores(state.sums, flying.collisions, rayleigh, compton),
        )

    def unfinished(state: _Transport) -> Array:
        return (state.photons.weight > 0).any() | still_launching(state)

    any_photons = flight.launch(view, model, emission, window, jnp.zeros((3, lanes), jnp.float32))
    start = _Transport(
        flights=jnp.zeros((), jnp.int32),
        photons=any_photons._replace(weight=jnp.zeros(lanes, jnp.float32)),
        launched=jnp.zeros(lanes, jnp.int32),
        sums=jnp.zeros(_GROUPS * _KINDS * cell_count, jnp.float32),
    )
    if batches.fixed_trips:
        trips = launching_flights.astype(jnp.int32) if is_traced(photons) else launching_flights
        final = lax.fori_loop(0, trips + _LAST_FLIGHTS, lambda _, state: one_flight(state), start)
    else:
        final = lax.while_loop(unfinished, one_flight, start)
    return _tally(final, view, cells)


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
    body = enclose(red, grid)
    photons = jnp.float32(photons) if is_traced(photons) else float(photons)
    geometry, model = single_precision((geometry, model))
    keys = jax.random.split(key, geometry.views)

    def one_view(view_and_key: tuple[Geometry, PRNGKeyArray]) -> Tally:
        view, view_key = view_and_key
        return transport_view(body, view, model, view_key, photons, cells, batches)

    return lax.map(one_view, (geometry, keys))
