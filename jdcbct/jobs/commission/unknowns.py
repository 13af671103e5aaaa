"""What is fitted, how far each may stray from the data sheet, and the beam and panel that it stands for.

Every unknown is held as a deviation: its distance from its prior, in the prior's standard deviations.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import expit
from jaxtyping import Array, Float

from jdcbct.data.beam import Beam, Heel, Screen
from jdcbct.data.scan import AntiScatterGrid, Panel
from jdcbct.geometry.views import Geometry
from jdcbct.physics.materials import material
from jdcbct.physics.panel_effects import GlareTail
from jdcbct.physics.screen import escaping_share
from jdcbct.physics.tabulate import glare_tail

# The priors, which docs/commissioning.md lists. A spread is the standard deviation of the logarithm.
_VOLTAGE_SPREAD = 0.03
_THICKNESS_SPREAD = 0.2  # of the screen and of the grid's strips
_MOST_HEEL_UM = 90  # a `Heel` must stay under 100 µm
_ODDS_AGAINST_HEEL = 20  # which puts the prior at 4.3 µm
_HEEL_SPREAD = 1.5
_USUAL_ANODE_DEG = 12
_ANODE_SPREAD = 0.25
MOST_BACKGROUND = 0.3
_BACKGROUND_SPREAD = 3
_USUAL_GLARE = 0.08  # in all, as measured on a Varian panel (PMC3443192)
_MOST_GLARE = 0.3
_ALL_GLARE_SPREAD = 0.8
_GLARE_TERM_SPREAD = 0.7
_FAR_GLARE_TERMS = 3

# The label and the unit of each of `DataSheet.values`.
LABELS = {
    "kvp": ("tube voltage", "kV"),
    "filter": ("added aluminium", "mm"),
    "screen": ("screen thickness", "mm"),
    "strip": ("grid's strip thickness", "mm"),
    "heel": ("tungsten on the central ray (heel)", "µm"),
    "anode": ("anode angle", "degrees"),
    "background": ("additive level", "% of the open beam"),
    "glare": ("glare", "%"),
    "far glare": ("glare wider than a tenth of the panel", "%"),
}

Deviations = dict[str, Any]
"""The scanner's unknowns by name. What is not among them stays as the data sheet states it."""

_AT_PRIOR = np.float32(0)


class Placement(NamedTuple):
    """How one cylinder differs from where its shadows first put it.

    Attributes:
        x, y: The shift of its axis.
        low_end, high_end: The shift of each end.
        tilt_x, tilt_y: The lean of its axis.
        shadow_width: The width of its shadow, over what the diameter and the distances give.
        column_offset: The shift of the panel along its rows.
        length: How far it goes on past the beam. This changes only the scatter.
    """

    x: Any = _AT_PRIOR
    y: Any = _AT_PRIOR
    low_end: Any = _AT_PRIOR
    high_end: Any = _AT_PRIOR
    tilt_x: Any = _AT_PRIOR
    tilt_y: Any = _AT_PRIOR
    shadow_width: Any = _AT_PRIOR
    column_offset: Any = _AT_PRIOR
    length: Any = _AT_PRIOR


class EdgeExposure(NamedTuple):
    """The edge image's own unknowns: the tube's output, and what leaks through the lead."""

    output: Any = _AT_PRIOR
    leak: Any = _AT_PRIOR


class Unknowns(NamedTuple):
    """All that one fit finds."""

    scanner: Deviations
    placements: tuple[Placement, ...]
    edge: EdgeExposure


class DataSheet(eqx.Module):
    """The stated scanner, in the tables that the unknowns act on, with the choice of those unknowns.

    Attributes:
        free: The names of the unknowns. The glare's are "all glare" and, for its single terms, "glare".
        energy_kev: The bins of the spectrum, which go on past the stated voltage if that is free.
        photons: The stated photons in each bin.
        photons_per_kv: Their change with the voltage. By Kramers' law they go with kVp - energy.
        response: The signal of a photon in each bin.
        filter_per_mm: The attenuation coefficient of the added filtration.
        filter_spread_mm: The standard deviation of the prior on its thickness.
        screen_per_mm: The attenuation coefficient of the scintillator.
        lines_kev: The few energies at which the primary is computed.
        to_lines: Takes the bins' signal to those energies, so that a spline gives any smooth transmission.
        tungsten_per_mm: The attenuation coefficient of the anode, at the energies of a model's tables.
        glare_sigma_mm: The width of each Gaussian of the glare.
        kvp: The stated voltage.
        background_log_odds: The prior of the background, as a share of the most that it may be.
        shadow_spread: The standard deviation of the prior on the relative width of a cylinder's shadow.
        screen: The stated scintillator, if it is known.
        grid: The stated anti-scatter grid, if there is one.
        anode_side: The side of the anode, if the flat field shows one.
    """

    free: tuple[str, ...] = eqx.field(static=True)
    energy_kev: Float[Any, " bins"]
    photons: Float[Any, " bins"]
    photons_per_kv: Float[Any, " bins"]
    response: Float[Any, " bins"]
    filter_per_mm: Float[Any, " bins"]
    filter_spread_mm: Float[Any, ""]
    screen_per_mm: Float[Any, " bins"]
    lines_kev: Float[Any, " lines"]
    to_lines: Float[Any, "lines bins"]
    tungsten_per_mm: Float[Any, " energies"]
    glare_sigma_mm: Float[Any, " k"]
    kvp: Float[Any, ""]
    background_log_odds: Float[Any, ""]
    shadow_spread: Float[Any, ""]
    screen: Screen | None = eqx.field(static=True)
    grid: AntiScatterGrid | None = eqx.field(static=True)
    anode_side: str | None = eqx.field(static=True)

    def prior(self) -> Deviations:
        """The unknowns at their priors."""
        deviations: Deviations = dict.fromkeys(self.free, _AT_PRIOR)
        if "glare" in self.free:
            deviations["glare"] = np.zeros_like(self.glare_sigma_mm)
        return deviations

    def glare_shares(self, deviations: Deviations) -> Float[Array, " k"]:
        """The share of the signal in each Gaussian. The prior spreads it evenly over the octaves."""
        log_factor = _ALL_GLARE_SPREAD * deviations["all glare"] + _GLARE_TERM_SPREAD * deviations["glare"]
        shares = _USUAL_GLARE / len(self.glare_sigma_mm) * jnp.exp(log_factor)
        smooth_limit = (1 + (shares.sum() / _MOST_GLARE) ** 4) ** 0.25
        return shares / smooth_limit

    def glare_on(self, geometry: Geometry, field_mm: Any) -> GlareTail:
        """The glare's Gaussians on one panel, with no share of the signal yet."""
        terms = np.column_stack([np.zeros_like(self.glare_sigma_mm), self.glare_sigma_mm])
        return glare_tail(terms, geometry, field_mm)

    def values(self, deviations: Deviations) -> dict[str, Any]:
        """What the unknowns stand for, in the units that `LABELS` gives."""
        log_odds = self.background_log_odds + _BACKGROUND_SPREAD * deviations["background"]
        values = {
            "filter": self.filter_spread_mm * deviations["filter"],
            "background": 100 * MOST_BACKGROUND * expit(log_odds),
        }
        if "kvp" in self.free:
            values["kvp"] = self.kvp * (1 + _VOLTAGE_SPREAD * deviations["kvp"])
        if "screen" in self.free:
            assert self.screen is not None
            values["screen"] = self.screen.thickness_mm * jnp.exp(_THICKNESS_SPREAD * deviations["screen"])
        if "strip" in self.free:
            assert self.grid is not None
            values["strip"] = self.grid.strip_mm * jnp.exp(_THICKNESS_SPREAD * deviations["strip"])
        if "heel" in self.free:
            odds_against = _ODDS_AGAINST_HEEL * jnp.exp(-_HEEL_SPREAD * deviations["heel"])
            values["heel"] = _MOST_HEEL_UM / (1 + odds_against)
            values["anode"] = _USUAL_ANODE_DEG * jnp.exp(_ANODE_SPREAD * deviations["anode"])
        if "glare" in self.free:
            percent = 100 * self.glare_shares(deviations)
            values["glare"] = percent.sum()
            values["far glare"] = percent[-_FAR_GLARE_TERMS:].sum()
        return values

    def spectrum(self, values: dict[str, Any]) -> Float[Array, " bins"]:
        """The photons in each bin at this voltage and behind this added filtration."""
        photons = self.photons
        if "kvp" in self.free:
            excess_kv = jnp.maximum(values["kvp"] - self.energy_kev, 0)
            stated_excess_kv = jnp.maximum(self.kvp - self.energy_kev, 0)
            photons = jnp.maximum(photons + self.photons_per_kv * (excess_kv - stated_excess_kv), 0)
            photons = jnp.where(excess_kv > 0, photons, 0)
        # A negative thickness amplifies the softest bins, which must not overflow.
        return photons * jnp.exp(jnp.minimum(-values["filter"] * self.filter_per_mm, 30))

    def signal_by_line(self, values: dict[str, Any]) -> Float[Array, " lines"]:
        """The detected spectrum at `lines_kev`, with a sum of one."""
        signal = self.spectrum(values) * self.response
        if "screen" in self.free:
            assert self.screen is not None
            stopped = -jnp.expm1(-self.screen_per_mm * values["screen"])
            stopped_as_stated = -jnp.expm1(-self.screen_per_mm * self.screen.thickness_mm)
            signal = signal * stopped / stopped_as_stated
        return jnp.matmul(self.to_lines, signal / signal.sum(), precision="highest")

    def beam_at(self, deviations: Deviations, stated: Beam) -> Beam:
        """The `stated` beam with these unknowns."""
        values = {name: float(value) for name, value in self.values(deviations).items()}
        beam = stated
        if "screen" in self.free:
            assert self.screen is not None
            beam = with_screen(beam, self.screen, values["screen"])
        if "heel" in self.free:
            assert self.anode_side is not None
            heel = Heel(values["heel"] / 1e3, values["anode"], self.anode_side)
            beam = dataclasses.replace(beam, heel=heel)
        photons = np.asarray(self.spectrum(values), float)
        return dataclasses.replace(
            beam,
            energy_kev=self.energy_kev[photons > 0],
            photon_fraction=photons[photons > 0],
            background_fraction=values["background"] / 100,
        )

    def panel_at(self, deviations: Deviations) -> Panel:
        """The panel with these unknowns: its grid and its glare."""
        grid = self.grid
        if "strip" in self.free:
            assert grid is not None
            grid = dataclasses.replace(grid, strip_mm=float(self.values(deviations)["strip"]))
        if "glare" not in self.free:
            return Panel(grid)
        return Panel(grid, glare_tail=np.column_stack([self.glare_shares(deviations), self.glare_sigma_mm]))


def with_screen(beam: Beam, stated: Screen, thickness_mm: float) -> Beam:
    """The beam with another thickness of screen. A bare formula's response also loses the fluorescence."""
    energy_kev = np.union1d(beam.detector_energy_kev, np.arange(1.0, 1.2 * beam.energy_kev[-1], 0.5))
    per_mm = material(stated.material).attenuation_per_mm(energy_kev)
    more_stopped = np.expm1(-per_mm * thickness_mm) / np.expm1(-per_mm * stated.thickness_mm)
    response = beam.signal_per_photon(energy_kev) * more_stopped
    if beam.screen is None:
        response = response * (1 - escaping_share(stated, energy_kev))
    return dataclasses.replace(
        beam,
        detector_energy_kev=energy_kev,
        detector_response=response,
        screen=Screen(stated.material, thickness_mm),
    )
