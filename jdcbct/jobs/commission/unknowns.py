"""What is fitted, how far each may stray from the data sheet, and the beam and panel that it stands for."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import expit
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline
from scipy.special import logit

from jdcbct._util.precision import as_float32
from jdcbct.data.beam import Beam, Heel, Screen
from jdcbct.data.scan import AntiScatterGrid, Panel, Scan
from jdcbct.physics.lookup import CUTOFF_KEV, ENERGIES_KEV
from jdcbct.physics.materials import material
from jdcbct.physics.screen import escaping_share, recognise_screen
from jdcbct.physics.tabulate import behind_grid, relative_solid_angle
from jdcbct.preprocess.scanner_match import coarse_flat

GLARE_TERMS = 8
_LINES = 24
_MOST_BACKGROUND = 0.3
_FEWEST_BINS = 20  # fewer are lines, not a tube's spectrum
LABELS = {
    "kvp": ("tube voltage", "kV"),
    "filter_mm": ("added aluminium", "mm"),
    "screen_mm": ("screen thickness", "mm"),
    "strip_mm": ("grid's strip thickness", "mm"),
    "heel_um": ("tungsten on the central ray (heel)", "µm"),
    "anode_deg": ("anode angle", "degrees"),
    "background": ("additive level", "% of the open beam"),
    "glare": ("glare", "%"),
    "far_glare": ("glare wider than a tenth of the panel", "%"),
}


class DataSheet(eqx.Module):
    """The stated scanner, in the tables that the unknowns act on."""

    energy_kev: Float[Any, " bins"]
    photons: Float[Any, " bins"]
    per_kv: Float[Any, " bins"]
    """By Kramers' law, a bin's photons go with the voltage's excess over its energy."""
    response: Float[Any, " bins"]
    aluminium_per_mm: Float[Any, " bins"]
    screen_per_mm: Float[Any, " bins"]
    lines_kev: Float[Any, " lines"]
    to_lines: Float[Any, "lines bins"]
    tungsten_per_mm: Float[Any, " energies"]
    glare_sigma_mm: Float[Any, " k"]
    kvp: Float[Any, ""]
    background_odds: Float[Any, ""]
    screen: Screen | None = eqx.field(static=True)
    grid: AntiScatterGrid | None = eqx.field(static=True)
    anode_side: str | None = eqx.field(static=True)

    def start(self) -> dict[str, Any]:
        scalars = ("kvp", "filter", "screen", "strip", "heel", "anode", "background", "all glare")
        return {name: np.float32(0) for name in scalars} | {"glare": np.zeros(GLARE_TERMS, np.float32)}

    def glare_shares(self, z: dict[str, Any]) -> Float[Array, " k"]:
        """Near 8% in all, as measured on a Varian panel (PMC3443192), and spread evenly over the octaves."""
        shares = 0.08 / GLARE_TERMS * jnp.exp(0.8 * z["all glare"] + 0.7 * z["glare"])
        return shares / (1 + (shares.sum() / 0.3) ** 4) ** 0.25

    def values(self, z: dict[str, Any]) -> dict[str, Any]:
        """Each unknown in its unit, from its distance to the data sheet in standard deviations."""
        glare = 100 * self.glare_shares(z)
        found = {"filter_mm": 3.0 * z["filter"], "glare": glare.sum(), "far_glare": glare[-3:].sum()}
        found["background"] = 100 * _MOST_BACKGROUND * expit(self.background_odds + 3 * z["background"])
        if self.energy_kev.size >= _FEWEST_BINS:
            found["kvp"] = self.kvp * (1 + 0.03 * z["kvp"])
        if self.screen is not None:
            found["screen_mm"] = self.screen.thickness_mm * jnp.exp(0.2 * z["screen"])
        if self.grid is not None:
            found["strip_mm"] = self.grid.strip_mm * jnp.exp(0.2 * z["strip"])
        if self.anode_side is not None:
            found["heel_um"] = 90 / (1 + 20 * jnp.exp(-1.5 * z["heel"]))
            found["anode_deg"] = 12 * jnp.exp(0.25 * z["anode"])
        return found

    def spectrum(self, values: dict[str, Any]) -> Float[Array, " bins"]:
        kvp = values.get("kvp", self.kvp)
        excess = jnp.maximum(kvp - self.energy_kev, 0) - jnp.maximum(self.kvp - self.energy_kev, 0)
        photons = jnp.where(self.energy_kev < kvp, jnp.maximum(self.photons + self.per_kv * excess, 0), 0)
        return photons * jnp.exp(jnp.minimum(-values["filter_mm"] * self.aluminium_per_mm, 30))

    def signal_by_line(self, values: dict[str, Any]) -> Float[Array, " lines"]:
        """The detected spectrum on a few lines: a spline through them gives any smooth transmission."""
        signal = self.spectrum(values) * self.response
        if self.screen is not None:
            stopped, stated = (
                jnp.expm1(-self.screen_per_mm * mm) for mm in (values["screen_mm"], self.screen.thickness_mm)
            )
            signal = signal * stopped / stated
        return jnp.matmul(self.to_lines, signal / signal.sum(), precision="highest")

    def fitted(self, z: dict[str, Any], beam: Beam, panel: Panel) -> tuple[Beam, Panel]:
        """The stated `beam` and `panel` with these unknowns."""
        values = {name: float(value) for name, value in self.values(z).items()}
        changes: dict[str, Any] = {}
        if self.screen is not None:
            screen = Screen(self.screen.material, values["screen_mm"])
            changes = {"screen": screen, **_response(beam, self.screen, screen)}
        if self.anode_side is not None:
            changes["heel"] = Heel(values["heel_um"] / 1e3, values["anode_deg"], self.anode_side)
        photons = np.asarray(self.spectrum(values), float)
        beam = dataclasses.replace(
            beam,
            energy_kev=self.energy_kev[photons > 0],
            photon_fraction=photons[photons > 0],
            background_fraction=values["background"] / 100,
            **changes,
        )
        grid = self.grid and dataclasses.replace(self.grid, strip_mm=values["strip_mm"])
        tail = np.column_stack([self.glare_shares(z), self.glare_sigma_mm])
        return beam, Panel(grid, glare_tail=tail, lag=panel.lag)


def _response(beam: Beam, stated: Screen, screen: Screen) -> dict[str, Any]:
    """The table for another thickness. One that was a bare formula also loses the fluorescence."""
    energy = np.union1d(beam.detector_energy_kev, np.arange(1.0, 1.2 * beam.energy_kev[-1], 0.5))
    per_mm = material(screen.material).attenuation_per_mm(energy)
    thicker = np.expm1(-per_mm * screen.thickness_mm) / np.expm1(-per_mm * stated.thickness_mm)
    kept = 1 - escaping_share(stated, energy) if beam.screen is None else 1
    return {
        "detector_energy_kev": energy,
        "detector_response": beam.signal_per_photon(energy) * thicker * kept,
    }


def _anode_side(scan: Scan, has_bowtie: bool) -> str | None:
    """The side toward which the flat field falls most. A bowtie takes up any heel along the rows."""
    flat = coarse_flat(scan)
    level = np.ma.masked_invalid(np.log(flat / relative_solid_angle(scan.geometry.resampled(flat.shape))))
    tilts = {}
    for axis, name in enumerate("z" if has_bowtie else "zu"):
        if (
            len(profile := (level - level.mean(axis, keepdims=True)).mean(1 - axis).compressed()) >= 4
            and len(flat) > 1
        ):
            tilts[name] = profile[-1] - profile[0]
    if not tilts:
        return None
    name = max(tilts, key=lambda each: abs(tilts[each]))
    return ("-" if tilts[name] > 0 else "+") + name


def data_sheet(scan: Scan, has_bowtie: bool) -> DataSheet:
    beam, grid, screen = scan.beam, scan.panel.grid, scan.beam.screen or recognise_screen(scan.beam)
    lit = np.flatnonzero(
        (beam.photon_fraction > 1e-9 * beam.photon_fraction.max()) & (beam.energy_kev >= CUTOFF_KEV)
    )
    energy, photons = (a[lit[0] : lit[-1] + 1] for a in (beam.energy_kev, beam.photon_fraction))
    step = energy[-1] - energy[-2] if len(energy) >= _FEWEST_BINS else 1.0
    kvp, per_kv = energy[-1] + step / 2, 0 * photons
    if len(energy) >= _FEWEST_BINS:
        energy = np.append(energy, np.arange(energy[-1] + step, 1.15 * kvp, step))
        photons, sure = np.pad(photons, (0, len(energy) - len(photons))), energy < 0.95 * kvp
        per_kv = np.interp(energy, energy[sure], photons[sure] / (kvp - energy[sure]))
    if grid is not None and grid.filling is None:
        grid = dataclasses.replace(grid, filling="Al")
    beam = beam if screen is None else dataclasses.replace(beam, **_response(beam, screen, screen))
    response = behind_grid(beam, grid).signal_per_photon(energy)
    lowest = energy[np.argmax(np.cumsum(photons * response) > 1e-5 * (photons @ response))]
    lines = np.geomspace(0.95 * lowest, energy[-1], _LINES)
    return DataSheet(
        energy_kev=as_float32(energy),
        photons=as_float32(photons),
        per_kv=as_float32(per_kv),
        response=as_float32(response / response.max()),
        aluminium_per_mm=as_float32(material("Al").attenuation_per_mm(energy)),
        screen_per_mm=as_float32(material(screen.material if screen else "CsI").attenuation_per_mm(energy)),
        lines_kev=as_float32(lines),
        to_lines=as_float32(
            CubicSpline(np.log(lines), np.eye(_LINES))(np.log(np.maximum(energy, lines[0]))).T
        ),
        tungsten_per_mm=as_float32(material("W").attenuation_per_mm(ENERGIES_KEV)),
        glare_sigma_mm=as_float32(0.8 * max(scan.geometry.panel_size) / 2.0 ** np.arange(GLARE_TERMS)[::-1]),
        kvp=as_float32(kvp),
        background_odds=as_float32(logit(np.clip(beam.background_fraction / _MOST_BACKGROUND, 1e-4, 0.9))),
        screen=screen,
        grid=grid,
        anode_side=_anode_side(scan, has_bowtie),
    )
