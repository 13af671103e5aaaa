"""From a stated beam and panel to a `Model`: the host's work, done once, before `jit`."""

import dataclasses
from typing import Any

import jax
import numpy as np
import xraylib
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import shrink
from jdcbct._util.precision import as_float32, is_traced, single_precision
from jdcbct._util.validation import require_real, validated
from jdcbct.data.beam import Beam
from jdcbct.data.panel_effect import PanelEffect
from jdcbct.data.scan import AntiScatterGrid, Panel, require_coherent_scatter
from jdcbct.geometry.grid import centred
from jdcbct.geometry.views import Geometry
from jdcbct.physics.curve import Curve, tissue_curve
from jdcbct.physics.flat_panel import GlareTail, Lag, PixelGain
from jdcbct.physics.lookup import CUTOFF_KEV, ENERGIES_KEV
from jdcbct.physics.materials import Material, material
from jdcbct.physics.matter import Matter, channels_needed, tabulate_matter
from jdcbct.physics.model import Model
from jdcbct.physics.panel_effects import Background, Glare, flat_before
from jdcbct.physics.quadrature import gauss_energies
from jdcbct.physics.source import SOURCE_CELLS, Filter, Lines, Source, heel_mm
from jdcbct.physics.strips import Strips

_PRIMARY_ENERGIES = 12
_SCATTER_ENERGIES = 3
_PHOTON_ENERGIES = 2048


def filters_mm(beam: Beam, geometry: Geometry) -> list[tuple[Material, np.ndarray]]:
    """What shapes the spectrum over the panel: the bowtie, of no thickness if there is none, and the heel."""
    bowtie = np.zeros(geometry.shape[1]) if beam.bowtie_mm is None else beam.bowtie_mm
    filters = [(material(beam.bowtie_material), bowtie)]
    if (heel := beam.heel) is not None:
        filters.append(
            (material("W"), heel_mm(heel.depth_mm, heel.anode_angle_deg, heel.anode_side, geometry))
        )
    return filters


def behind_grid(beam: Beam, grid: AntiScatterGrid | None) -> Beam:
    """The beam with the response that the panel has behind the grid's filling."""
    if grid is None or grid.filling is None:
        return beam
    energy = np.union1d(ENERGIES_KEV, beam.energy_kev)
    depth = np.minimum(material(grid.filling).attenuation_per_mm(energy) * grid.height_mm, 30)
    response = beam.signal_per_photon(energy) * np.exp(-depth)
    return dataclasses.replace(beam, detector_energy_kev=energy, detector_response=response)


def spread_of(geometry: Geometry) -> Float[np.ndarray, "rows columns"]:
    """The solid angle of each pixel, over that of one on the panel's normal."""
    view = geometry[0]
    v, u = (np.asarray(view.pixel_offsets(axis) / view.source_to_detector, float) for axis in (0, 1))
    return (1 + v[:, None] ** 2 + u**2) ** -1.5


def ideal_flat(beam: Beam, geometry: Geometry, counts: float = 1.0) -> Float[np.ndarray, "rows columns"]:
    """The open signal behind the bowtie and the heel, with `counts` in the brightest pixel."""
    signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev) * (beam.energy_kev >= CUTOFF_KEV)
    energy, passed = beam.energy_kev[signal > 0], [np.ones(((signal > 0).sum(), n)) for n in geometry.shape]
    for matter, thickness in filters_mm(beam, geometry):
        along_columns = np.atleast_2d(thickness).shape[0] == 1
        passed[along_columns] *= np.exp(-np.outer(matter.attenuation_per_mm(energy), thickness))
    flat = spread_of(geometry) * ((passed[0].T * signal[signal > 0]) @ passed[1])
    return (counts * flat / flat.max()).astype(np.float32)


def bowtie_transmission(beam: Beam, energy_kev: Float[np.ndarray, " e"]) -> Float[np.ndarray, "e _"]:
    """By energy and column; one column stands for all if there is no bowtie."""
    if beam.bowtie_mm is None:
        return np.ones((len(energy_kev), 1))
    return np.exp(-np.outer(material(beam.bowtie_material).attenuation_per_mm(energy_kev), beam.bowtie_mm))


def _edges_kev(curve: Curve, beam: Beam) -> tuple[float, ...]:
    heavy = {z for m in curve.materials for z, _ in m.composition if z > 30}
    heavy |= set() if beam.heel is None else {xraylib.SymbolToAtomicNumber("W")}
    return tuple(sorted(xraylib.EdgeEnergy(z, xraylib.K_SHELL) for z in heavy))


def _importance(beam: Beam, energy_kev: np.ndarray, water_mm: float) -> np.ndarray:
    """What a tube photon adds to the signal behind some water and the thinnest part of the bowtie."""
    behind = np.exp(-material("water").attenuation_per_mm(energy_kev) * water_mm)
    passed = bowtie_transmission(beam, energy_kev).max(1) * behind
    return np.maximum(passed * beam.signal_per_photon(energy_kev), 1e-30) * (energy_kev >= CUTOFF_KEV)


def _typical_mm(geometry: Geometry) -> float:
    """A modest path through an object that suits this panel."""
    return float(geometry.panel_size[1] * np.mean(geometry.source_to_axis / geometry.source_to_detector) / 6)


def _lines(
    beam: Beam, count: int, water_mm: float, edges: tuple[float, ...] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss energies and their photons. The response has edges, so it goes into the rule's weight."""
    weight = beam.photon_fraction * _importance(beam, beam.energy_kev, water_mm)
    lit = weight > 0
    energy, share = gauss_energies(beam.energy_kev[lit], weight[lit], count, edges)
    return energy, share / _importance(beam, energy, water_mm)


def _photon_lines(beam: Beam, water_mm: float) -> tuple[np.ndarray, np.ndarray]:
    importance = _importance(beam, beam.energy_kev, water_mm)
    cumulative = np.cumsum(beam.photon_fraction * importance)
    chosen = np.searchsorted(
        cumulative, (np.arange(_PHOTON_ENERGIES) + 0.5) / _PHOTON_ENERGIES * cumulative[-1]
    )
    return beam.energy_kev[chosen], cumulative[-1] / importance[chosen]


def tabulate_curves(
    beam: Beam, geometry: Geometry, *curves: Curve, coherent_scatter: str = "molecular"
) -> list[Matter]:
    """Tables for this beam, all with the same number of channels."""
    signal = beam.photon_fraction * _importance(beam, beam.energy_kev, 2 * _typical_mm(geometry))
    channels = max(channels_needed(curve, beam.energy_kev, signal) for curve in curves)
    molecular = coherent_scatter == "molecular"
    return [tabulate_matter(curve, beam.energy_kev, signal, channels, molecular) for curve in curves]


def in_field(geometry: Geometry, field_mm: Any) -> Bool[np.ndarray, "rows columns"]:
    """The pixels that lie wholly in the collimated field."""
    if field_mm is None:
        return np.ones(geometry.shape, bool)
    rows, columns = (
        np.abs(centred(n, pitch) - (low + high) / 2) <= (high - low - 0.999 * pitch) / 2
        for n, pitch, (low, high) in zip(
            geometry.shape, geometry.pixel_size, np.reshape(field_mm, (2, 2)), strict=True
        )
    )
    return np.outer(rows, columns)


def inner_effects(beam: Beam, panel: Panel, geometry: Geometry) -> tuple[PanelEffect, ...]:
    """The effects that act first. They are cheap, and the solver removes them as it reads each view."""
    glare = Glare(as_float32(panel.glare_fraction), as_float32(panel.glare_sigma_mm), geometry.pixel_size)
    return (Background(as_float32(beam.background_fraction)), *([glare] if panel.glare_fraction else []))


def beyond_panel_mm(geometry: Geometry, field_mm: Any) -> tuple[float, ...]:
    """How far the field passes each side of the stored panel, in the order of `field_mm`."""
    half = np.repeat(geometry.panel_size, 2) / 2
    return tuple(
        np.maximum((half if field_mm is None else np.multiply(field_mm, [-1, 1, -1, 1])) - half, 0).tolist()
    )


def glare_tail(terms: Any, geometry: Geometry, field_mm: Any) -> GlareTail:
    (share, sigma_mm), beyond = as_float32(terms).T, beyond_panel_mm(geometry, field_mm)
    # A single row is all but always cut from a tall panel, and says nothing of the others.
    beyond = (np.inf, np.inf, *beyond[2:]) if geometry.shape[0] == 1 else beyond
    return GlareTail(share, sigma_mm, geometry.pixel_size, np.minimum(beyond, 1e6).tolist())


def outer_effects(panel: Panel, geometry: Geometry, field_mm: Any) -> tuple[PanelEffect, ...]:
    """The effects that act after those, in order. They are removed once, before all else."""
    effects = (
        glare_tail(panel.glare_tail, geometry, field_mm) if panel.glare_tail else None,
        Lag(*as_float32(panel.lag).T) if panel.lag else None,
        None if panel.gain is None else PixelGain(as_float32(panel.gain)),
    )
    return (*(each for each in effects if each is not None), *single_precision(panel.effects))


def fill_from_nearest(image: np.ndarray, good: np.ndarray) -> np.ndarray:
    return image[tuple(ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True))]


@validated
def build_model(
    beam: Beam,
    geometry: Geometry,
    flat: Any = None,
    curve: Curve | None = None,
    panel: Panel | None = None,
    field_mm: Any = None,
    coherent_scatter: str = "molecular",
) -> Model:
    """Tabulate the physics of a scan, for the forward model and the scatter models. Call it outside `jit`.

    Args:
        beam: The spectrum, the detector response and the bowtie.
        geometry: Source and panel at each view.
        flat: The flat field as recorded, [row, column]. Signals come out in its units. By default an ideal
            one that peaks at 1.
        curve: The matter that each RED stands for; by default `tissue_curve()`.
        panel: The anti-scatter grid, glare and other panel effects; by default none.
        field_mm: The collimated field, in mm as in `Scan`; by default the panel.
        coherent_scatter: "molecular", as in real matter, or "free-atom", as in many simulations.
    """
    require_coherent_scatter(coherent_scatter)
    curve, panel, columns = curve or tissue_curve(), panel or Panel(), geometry.shape[1]
    if is_traced((beam, geometry, flat, panel, field_mm)):
        raise InputError(
            "build_model reads tables on the host; call it outside jit and grad, and differentiate in the "
            "model's source, strips or effects"
        )
    if beam.bowtie_mm is not None and beam.bowtie_mm.shape != (columns,):
        raise InputError(f"the bowtie has {beam.bowtie_mm.size} thicknesses but the panel {columns} columns")
    if panel.gain is not None and np.shape(panel.gain) != geometry.shape:
        raise InputError(f"the gain has shape {np.shape(panel.gain)} but the panel {geometry.shape}")
    beam, field = behind_grid(beam, panel.grid), in_field(geometry, field_mm)
    effects = (*inner_effects(beam, panel, geometry), *outer_effects(panel, geometry, field_mm))
    flat = _open_beam(ideal_flat(beam, geometry) if flat is None else flat, field, effects, geometry.views)

    typical, response = _typical_mm(geometry), beam.signal_per_photon(ENERGIES_KEV)
    lead_edge = () if panel.grid is None else (xraylib.EdgeEnergy(82, xraylib.K_SHELL),)
    energy, photons = _lines(beam, _PRIMARY_ENERGIES, 0.0, _edges_kev(curve, beam))
    # Beside an absorption edge of the screen the table is not exact; the signal of each line must be.
    tabulated = np.interp(np.log(energy), np.log(ENERGIES_KEV), response)
    photons = photons * beam.signal_per_photon(energy) / np.maximum(tabulated, 1e-30)
    half = np.array(geometry.panel_size)[:, None] * [-0.5, 0.5]
    source = Source(
        flat * field,
        shrink(flat, SOURCE_CELLS),
        half if field_mm is None else np.reshape(np.asarray(field_mm, float), (2, 2)),
        tuple(Filter(mm, m.attenuation_per_mm(ENERGIES_KEV)) for m, mm in filters_mm(beam, geometry)),
        Lines(energy, photons),
        Lines(*_lines(beam, _SCATTER_ENERGIES, typical, lead_edge)),
        Lines(*_photon_lines(beam, typical / 2)),
    )
    matter = tabulate_curves(beam, geometry, curve, coherent_scatter=coherent_scatter)[0]
    screen = (
        beam.screen
        and material(beam.screen.material).attenuation_per_mm(ENERGIES_KEV) * beam.screen.thickness_mm
    )
    return single_precision(
        Model(
            matter,
            source=source,
            response=response,
            strips=strips_of(panel.grid),
            effects=effects,
            screen_depth=screen,
        )
    )


def _open_beam(flat: Any, field: np.ndarray, effects: tuple[PanelEffect, ...], views: int) -> np.ndarray:
    """The flat field without the panel's effects, continued over bad pixels and past the field."""
    require_real(flat, "flat")
    try:
        flat = np.broadcast_to(np.asarray(flat, np.float32), field.shape)
    except ValueError:
        raise InputError(f"the flat field has shape {np.shape(flat)} but the panel {field.shape}") from None
    good = field & np.isfinite(flat) & (flat > 0)
    if not good.any():
        raise InputError("no pixel inside the field has a positive flat field; check the flat and field_mm")
    with jax.ensure_compile_time_eval():
        flat = np.asarray(flat_before(effects, fill_from_nearest(flat, good) * field, views))
    if not np.isfinite(flat[field]).all():
        raise InputError(
            "the flat field is not finite once the panel's effects are removed; check their `remove`"
        )
    return fill_from_nearest(flat, field)


def strips_of(grid: AntiScatterGrid | None) -> Strips | None:
    if grid is None:
        return None
    lead = material("Pb").attenuation_per_mm(ENERGIES_KEV)
    height, period, strip, lead = map(
        as_float32, (grid.height_mm, 10 / grid.lines_per_cm, grid.strip_mm, lead)
    )
    filling = (
        None if grid.filling is None else as_float32(material(grid.filling).attenuation_per_mm(ENERGIES_KEV))
    )
    return Strips(height, period, strip, lead, int(grid.strips_along == "z"), filling)
