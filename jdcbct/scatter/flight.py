"""What happens to the Monte Carlo's photons: launch, flight through the body, and collision.

Every flight is forced to end in a collision, and the photon's weight pays for it. Russian roulette
ends photons whose weight has become small. Each array holds one entry for each lane: a place in which
one photon after another is followed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdcbct._util.fusion import materialise, take
from jdcbct.geometry.views import Geometry
from jdcbct.physics import lookup
from jdcbct.physics.matter import DEFLECTION_ENERGIES, DEFLECTION_QUANTILES, Matter
from jdcbct.physics.model import Model
from jdcbct.scatter.body import Body, Emission, Vectors

# The samples of the volume along each flight.
_SAMPLES = 32
# The chance that a collision is taken as Rayleigh. It is above the natural share, since only the flights
# that follow such a collision score Rayleigh scatter.
_RAYLEIGH_CHANCE = 0.2
# A photon of less weight is either ended or raised to this weight.
_ROULETTE_WEIGHT = 0.7
# Sampling favours the panel in two ways, and the weights undo both. Together they cut the variance about
# threefold. Flights toward the panel meet this much less attenuation, and those away from it more:
_PATH_STRETCHING = 0.5
# The quantile of a Compton angle is drawn as r · (1 - b + b · r) from a uniform r, with this b:
_FORWARD_BIAS = 0.5
# Attenuation is held above this, and a site that has no more is vacuum.
_VACUUM_PER_MM = 1e-12


class Photons(NamedTuple):
    """The photons in flight. The statistical weight of each is `scale` × `weight`."""

    position: Vectors
    direction: Vectors
    energy_kev: Array
    scale: Array
    """The factor for the source's strength and for biased sampling. Roulette ignores it."""
    weight: Array
    """The factor that says how much the photon still matters. It is zero in an empty lane."""
    collisions: Array
    after_rayleigh: Array
    """Whether the last collision was Rayleigh."""


class FlightPath(NamedTuple):
    """Evenly spaced samples of the body along each ray."""

    first_mm: Array
    """The distance to the first sample."""
    spacing_mm: Array
    depths: Float[Array, "samples lanes"]
    """The optical depth of the step that each sample stands for."""


class Site(NamedTuple):
    """The matter at each collision: a blend of the materials at two neighbouring knots of the curve."""

    lower_knot: Array
    upper_share: Array
    mu_per_mm: Array

    def parts(self, table: Float[Array, "knots n"], column: Array) -> tuple[Array, Array]:
        """What the lower and the upper knot each add to the blend of a table's column."""
        width = table.shape[1]
        entry = self.lower_knot * width + column
        lower = (1 - self.upper_share) * take(table.ravel(), entry)
        upper = self.upper_share * take(table.ravel(), entry + width)
        return lower, upper


def launch(view: Geometry, model: Model, emission: Emission, window: Array, random: Array) -> Photons:
    """New photons at the source, aimed evenly at `window`. `random` is for v, u and the energy."""
    source, across, normal = view.frame()
    to_detector_mm = view.source_to_detector
    v = window[0, 0] + random[0] * (window[0, 1] - window[0, 0])
    u = window[1, 0] + random[1] * (window[1, 1] - window[1, 0])
    x = to_detector_mm * normal[0] + u * across[0]
    y = to_detector_mm * normal[1] + u * across[1]
    direction = jnp.stack([x, y, v]) * lax.rsqrt(to_detector_mm**2 + u**2 + v**2)

    lines = model.source.photon_lines
    line_count = len(lines.photons)
    line = jnp.minimum((random[2] * line_count).astype(jnp.int32), line_count - 1)
    energy_kev = take(lines.energy_kev, line)
    photons_per_mm2 = take(lines.photons, line) * emission.toward(view, v, u, lookup.energy_index(energy_kev))
    window_mm2 = jnp.diff(window).prod()
    return Photons(
        position=jnp.broadcast_to(source[:, None], direction.shape),
        direction=direction,
        energy_kev=energy_kev,
        scale=photons_per_mm2 * window_mm2,
        weight=jnp.ones_like(u),
        collisions=jnp.zeros(u.shape, jnp.int32),
        after_rayleigh=jnp.zeros(u.shape, bool),
    )


def sample_path(
    body: Body, matter: Matter, start: Vectors, direction: Vectors, energy_kev: Array, jitter: Array
) -> FlightPath:
    """Sample the body along each ray. `jitter`, in [0, 1), is where in its step each sample lies."""
    enters_mm, length_mm = body.chord(start, direction)
    spacing_mm = length_mm / _SAMPLES
    first_mm = enters_mm + jitter * spacing_mm
    basis = take(matter.basis_per_mm, lookup.energy_index(energy_kev), 1) * spacing_mm
    origin, stride, basis = materialise((start + first_mm * direction, spacing_mm * direction, basis))
    numbers = jnp.arange(_SAMPLES, dtype=jnp.float32)[:, None]
    red = body.at([origin[axis] + numbers * stride[axis] for axis in range(3)])
    depths = sum(
        factor * lookup.piecewise(red, matter.red, values)
        for factor, values in zip(basis, matter.channel_values, strict=True)
    )
    return FlightPath(first_mm, spacing_mm, materialise(jnp.maximum(depths, 0)))


def force_collision(
    photons: Photons, path: FlightPath, reached: Array, normal: Array, random: Array
) -> Photons:
    """Move each photon to a collision inside the body. `reached` is the optical depth up to each sample.

    With attenuation scaled by 1 - s, the chance of colliding within the whole depth τ is
    P = 1 - exp(-(1 - s) τ). The depth of the collision is drawn as t = -ln(1 - random · P) / (1 - s), and
    the statistical weight is multiplied by P · exp(-s t) / (1 - s).
    """
    whole_depth = reached[-1]
    toward_panel = normal[0] * photons.direction[0] + normal[1] * photons.direction[1]
    stretch = _PATH_STRETCHING * toward_panel
    chance = -jnp.expm1((stretch - 1) * whole_depth)
    depth = -jnp.log1p(-random * chance) / (1 - stretch)
    depth = materialise(jnp.minimum(depth, whole_depth * (1 - 1e-6)))
    samples_passed = materialise((reached[:-1] <= depth).astype(jnp.float32)).sum(0)
    distance_mm = path.first_mm + samples_passed * path.spacing_mm
    collided = photons._replace(
        position=photons.position + distance_mm * photons.direction,
        weight=photons.weight * chance / (1 - stretch),
        scale=photons.scale * jnp.exp(-stretch * depth),
    )
    return materialise(collided)


def site_of(photons: Photons, body: Body, matter: Matter) -> Site:
    """The matter in which each photon stands."""
    red = body.at(photons.position)
    knot = matter.segment_of(red)
    lower_red = take(matter.red, knot)
    upper_red = take(matter.red, knot + 1)
    mu_per_mm = matter.attenuation_per_mm(red, lookup.energy_index(photons.energy_kev))
    site = Site(
        lower_knot=knot,
        upper_share=(red - lower_red) / (upper_red - lower_red),
        mu_per_mm=jnp.maximum(mu_per_mm, _VACUUM_PER_MM),
    )
    return materialise(site)


def weigh_within_step(photons: Photons, site: Site, path: FlightPath, jitter: Array) -> Photons:
    """Correct for the sample lying evenly in its step, although collisions come more often early in it.

    For a step of optical depth d the factor is exp(d · (½ - jitter)), over its mean of about 1 + d² / 24.
    """
    step_depth = jnp.minimum(site.mu_per_mm * path.spacing_mm, 1)
    factor = jnp.exp(step_depth * (0.5 - jitter)) / (1 + step_depth**2 / 24)
    # A collision that rounding has put in vacuum is dropped.
    return photons._replace(weight=jnp.where(site.mu_per_mm > _VACUUM_PER_MM, photons.weight * factor, 0))


def _turned(direction: Vectors, half_sine: Array, azimuth: Array) -> Vectors:
    """The directions after a deflection by θ, where `half_sine` is sin(θ/2)."""
    cosine = 1 - 2 * half_sine**2
    sine = 2 * half_sine * jnp.sqrt(jnp.maximum(1 - half_sine**2, 0))
    # An orthonormal frame with no singular direction (Duff et al. 2017).
    x, y, z = direction
    sign = jnp.where(z >= 0, 1.0, -1.0)
    a = -1 / (sign + z)
    first_axis = jnp.stack([1 + sign * x * x * a, sign * x * y * a, -sign * x])
    second_axis = jnp.stack([x * y * a, sign + y * y * a, -y])
    along_first, along_second = materialise((sine * jnp.cos(azimuth), sine * jnp.sin(azimuth)))
    return cosine * direction + along_first * first_axis + along_second * second_axis


def _half_sine(matter: Matter, material_row: Array, energy_kev: Array, quantile: Array) -> Array:
    """sin(θ/2) at a quantile of the deflection. The rows are Compton's knots, and then Rayleigh's."""
    row = material_row * DEFLECTION_ENERGIES + lookup.energy_index(energy_kev, DEFLECTION_ENERGIES)
    position = quantile * (DEFLECTION_QUANTILES - 1)
    column = jnp.minimum(position.astype(jnp.int32), DEFLECTION_QUANTILES - 2)
    entry = row * DEFLECTION_QUANTILES + column
    table = matter.deflection.ravel()
    below = take(table, entry)
    above = take(table, entry + 1)
    return below + (position - column.astype(position.dtype)) * (above - below)


def _roulette(weight: Array, energy_kev: Array, is_rayleigh: Array, random: Array) -> Array:
    """The weights after Russian roulette, which keeps their mean. Photons below the cut-off energy end."""
    # After a Rayleigh collision a photon weighs little but is about to score, so its threshold is lower.
    threshold = jnp.where(is_rayleigh, _ROULETTE_WEIGHT / 3, _ROULETTE_WEIGHT)
    survives = (random * threshold < weight) & (energy_kev > lookup.CUTOFF_KEV)
    return jnp.where(survives, jnp.maximum(weight, threshold), 0)


def collide(photons: Photons, site: Site, matter: Matter, random: Array) -> Photons:
    """Scatter each photon. Absorption only lowers its weight.

    The five rows of `random` are for the process, the material, the deflection, roulette and the azimuth.
    """
    is_rayleigh = random[0] < _RAYLEIGH_CHANCE
    process_chance = jnp.where(is_rayleigh, _RAYLEIGH_CHANCE, 1 - _RAYLEIGH_CHANCE)

    # In these tables Rayleigh's knots follow Compton's.
    knots = len(matter.red)
    by_process = site._replace(lower_knot=site.lower_knot + jnp.where(is_rayleigh, knots, 0))
    scatter_table = matter.scatter_per_mm.reshape(2 * knots, -1)
    lower_per_mm, upper_per_mm = by_process.parts(scatter_table, lookup.energy_index(photons.energy_kev))
    scatter_per_mm = jnp.maximum(lower_per_mm + upper_per_mm, 0)
    weight = photons.weight * scatter_per_mm / site.mu_per_mm / process_chance
    in_upper_material = random[1] * scatter_per_mm < upper_per_mm
    material_row = by_process.lower_knot + jnp.where(in_upper_material, 1, 0)

    # Compton is drawn forward more often than it goes, as such photons are likelier to reach the panel.
    bias = jnp.where(is_rayleigh, 0, _FORWARD_BIAS)
    quantile = random[2] * (1 - bias + bias * random[2])
    scale = photons.scale * (1 - bias + 2 * bias * random[2])
    half_sine = _half_sine(matter, material_row, photons.energy_kev, quantile)
    weight, half_sine = materialise((weight, half_sine))

    compton_kev = photons.energy_kev * lookup.compton_ratio(photons.energy_kev, 1 - 2 * half_sine**2)
    energy_kev = jnp.where(is_rayleigh, photons.energy_kev, compton_kev)
    return Photons(
        position=photons.position,
        direction=_turned(photons.direction, half_sine, 2 * jnp.pi * random[4]),
        energy_kev=energy_kev,
        scale=scale,
        weight=_roulette(weight, energy_kev, is_rayleigh, random[3]),
        collisions=photons.collisions + 1,
        after_rayleigh=is_rayleigh,
    )
