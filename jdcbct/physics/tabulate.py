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
from jdcbct.data.beam import Beam, Screen
from jdcbct.data.panel_effect import PanelEffect
from jdcbct.data.scan import AntiScatterGrid, Panel, require_coherent_scatter
from jdcbct.geometry.grid import centred
from jdcbct.geometry.views import Geometry
from jdcbct.physics.curve import Curve, tissue_curve
from jdcbct.physics.lookup import CUTOFF_KEV, ENERGIES_KEV
from jdcbct.physics.materials import Material, material
from jdcbct.physics.matter import Matter, channels_needed, tabulate_matter
from jdcbct.physics.model import Model
from jdcbct.physics.panel_effects import Background, Glare, GlareTail, Lag, PixelGain, flat_before
from jdcbct.physics.quadrature import gauss_energies
from jdcbct.physics.source import SOURCE_CELLS, Filter, Lines, Source, heel_mm
from jdcbct.physics.strips import Strips

_PRIMARY_ENERGIES = 12
_SCATTER_ENERGIES = 3
_PHOTON_ENERGIES = 2048
_HEAVIEST_WITHOUT_EDGE = 30  # the K edges of lighter elements lie below any useful spectrum
_DEEPEST_FILLING = 30  # an optical depth that keeps the response above zero at every energy
_ENDLESS_MM = 1e6
_FIELD_TOLERANCE = 0.001  # in pixels, so that rounding drops no pixel that ends at the field's edge


def filters_mm(beam: Beam, geometry: Geometry) -> list[tuple[Material, np.ndarray]]:
    """What shapes the spectrum over the panel: the bowtie, of no thickness if there is none, and the heel."""
    bowtie_mm = np.zeros(geometry.shape[1]) if beam.bowtie_mm is None else beam.bowtie_mm
    filters = [(material(beam.bowtie_material), bowtie_mm)]
    heel = beam.heel
    if heel is not None:
        tungsten_mm = heel_mm(heel.depth_mm, heel.anode_angle_deg, heel.anode_side, geometry)
        filters.append((material("W"), tungsten_mm))
    return filters


def behind_grid(beam: Beam, grid: AntiScatterGrid | None) -> Beam:
    """The beam with the response that the panel has behind the grid's filling."""
    if grid is None or grid.filling is None:
        return beam
    energy_kev = np.union1d(ENERGIES_KEV, beam.energy_kev)
    optical_depth = material(grid.filling).attenuation_per_mm(energy_kev) * grid.height_mm
    response = beam.signal_per_photon(energy_kev) * np.exp(-np.minimum(optical_depth, _DEEPEST_FILLING))
    return dataclasses.replace(beam, detector_energy_kev=energy_kev, detector_response=response)


def relative_solid_angle(geometry: Geometry) -> Float[np.ndarray, "rows columns"]:
    """The solid angle of each pixel, over that of one on the panel's normal: cos³ of the ray's angle."""
    view = geometry[0]
    row_tangent = np.asarray(view.pixel_offsets(0) / view.source_to_detector, float)
    column_tangent = np.asarray(view.pixel_offsets(1) / view.source_to_detector, float)
    return (1 + row_tangent[:, None] ** 2 + column_tangent**2) ** -1.5


def ideal_flat(beam: Beam, geometry: Geometry, counts: float = 1.0) -> Float[np.ndarray, "rows columns"]:
    """The open signal behind the bowtie and the heel, with `counts` in the brightest pixel."""
    signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
    detected = (signal > 0) & (beam.energy_kev >= CUTOFF_KEV)
    energy_kev = beam.energy_kev[detected]
    # Each filter varies along one axis only, so the transmission is a product of two tables.
    by_row = np.ones((len(energy_kev), geometry.shape[0]))
    by_column = np.ones((len(energy_kev), geometry.shape[1]))
    for matter, thickness_mm in filters_mm(beam, geometry):
        transmission = np.exp(-np.outer(matter.attenuation_per_mm(energy_kev), thickness_mm))
        if np.atleast_2d(thickness_mm).shape[0] == 1:
            by_column *= transmission
        else:
            by_row *= transmission
    flat = relative_solid_angle(geometry) * ((by_row.T * signal[detected]) @ by_column)
    return (counts * flat / flat.max()).astype(np.float32)


def bowtie_transmission(beam: Beam, energy_kev: Float[np.ndarray, " e"]) -> Float[np.ndarray, "e _"]:
    """The bowtie's transmission by energy and column. One column stands for all if there is no bowtie."""
    if beam.bowtie_mm is None:
        return np.ones((len(energy_kev), 1))
    attenuation_per_mm = material(beam.bowtie_material).attenuation_per_mm(energy_kev)
    return np.exp(-np.outer(attenuation_per_mm, beam.bowtie_mm))


def _k_edges_kev(curve: Curve, beam: Beam) -> tuple[float, ...]:
    """The absorption edges that the primary meets, in the object and in the anode."""
    elements = {z for matter in curve.materials for z, _ in matter.composition}
    if beam.heel is not None:
        elements.add(xraylib.SymbolToAtomicNumber("W"))
    edges_kev = [xraylib.EdgeEnergy(z, xraylib.K_SHELL) for z in elements if z > _HEAVIEST_WITHOUT_EDGE]
    return tuple(sorted(edges_kev))


def _importance(beam: Beam, energy_kev: np.ndarray, water_mm: float) -> np.ndarray:
    """What a tube photon adds to the signal behind some water and the thinnest part of the bowtie."""
    through_water = np.exp(-material("water").attenuation_per_mm(energy_kev) * water_mm)
    transmission = bowtie_transmission(beam, energy_kev).max(1) * through_water
    signal = np.maximum(transmission * beam.signal_per_photon(energy_kev), 1e-30)
    return np.where(energy_kev >= CUTOFF_KEV, signal, 0)


def _typical_path_mm(geometry: Geometry) -> float:
    """A modest path through an object that suits this panel: a sixth of the field of view."""
    return geometry.panel_size[1] * geometry.scale_at_axis / 6


def _gauss_lines(beam: Beam, count: int, water_mm: float, edges_kev: tuple[float, ...]) -> Lines:
    """The lines of a Gauss rule. The response has edges, so it goes into the rule's weight."""
    weight = beam.photon_fraction * _importance(beam, beam.energy_kev, water_mm)
    detected = weight > 0
    energy_kev, signal = gauss_energies(beam.energy_kev[detected], weight[detected], count, edges_kev)
    return Lines(energy_kev, signal / _importance(beam, energy_kev, water_mm))


def _primary_lines(beam: Beam, curve: Curve) -> Lines:
    lines = _gauss_lines(beam, _PRIMARY_ENERGIES, 0.0, _k_edges_kev(curve, beam))
    # Beside an absorption edge of the screen the model's table is not exact; the signal of each line must be.
    response_table = beam.signal_per_photon(ENERGIES_KEV)
    tabulated = np.interp(np.log(lines.energy_kev), np.log(ENERGIES_KEV), response_table)
    exact = beam.signal_per_photon(lines.energy_kev)
    return Lines(lines.energy_kev, lines.photons * exact / np.maximum(tabulated, 1e-30))


def _photon_lines(beam: Beam, water_mm: float) -> Lines:
    """The Monte Carlo's starting energies, each of which adds the same to the signal."""
    importance = _importance(beam, beam.energy_kev, water_mm)
    cumulative = np.cumsum(beam.photon_fraction * importance)
    quantiles = (np.arange(_PHOTON_ENERGIES) + 0.5) / _PHOTON_ENERGIES
    bins = np.searchsorted(cumulative, quantiles * cumulative[-1])
    return Lines(beam.energy_kev[bins], cumulative[-1] / importance[bins])


def tabulate_curves(
    beam: Beam, geometry: Geometry, *curves: Curve, coherent_scatter: str = "molecular"
) -> list[Matter]:
    """Each curve's tables for this beam, all with the same number of channels."""
    signal = beam.photon_fraction * _importance(beam, beam.energy_kev, 2 * _typical_path_mm(geometry))
    channels = max(channels_needed(curve, beam.energy_kev, signal) for curve in curves)
    return [tabulate_matter(curve, beam.energy_kev, signal, channels, coherent_scatter) for curve in curves]


def field_edges_mm(geometry: Geometry, field_mm: Any) -> Float[np.ndarray, "2 2"]:
    """The field's low and high edge, of rows then columns. Without a stated field, they are the panel's."""
    if field_mm is None:
        return np.outer(geometry.panel_size, [-0.5, 0.5])
    return np.array(field_mm, float).reshape(2, 2)


def in_field(geometry: Geometry, field_mm: Any) -> Bool[np.ndarray, "rows columns"]:
    """The pixels that lie wholly in the collimated field."""
    if field_mm is None:
        return np.ones(geometry.shape, bool)
    inside = []
    for axis, (low_mm, high_mm) in enumerate(np.reshape(field_mm, (2, 2))):
        pitch_mm = geometry.pixel_size[axis]
        from_middle_mm = np.abs(centred(geometry.shape[axis], pitch_mm) - (low_mm + high_mm) / 2)
        inside.append(from_middle_mm <= (high_mm - low_mm - (1 - _FIELD_TOLERANCE) * pitch_mm) / 2)
    return np.outer(inside[0], inside[1])


def beyond_panel_mm(geometry: Geometry, field_mm: Any) -> tuple[float, ...]:
    """How far the field passes each side of the stored panel, in the order of `field_mm`."""
    past_edges_mm = field_edges_mm(geometry, field_mm) - field_edges_mm(geometry, None)
    outward_mm = past_edges_mm * [-1, 1]
    return tuple(np.where(outward_mm > 0, outward_mm, 0.0).ravel().tolist())


def inner_effects(beam: Beam, panel: Panel, geometry: Geometry) -> tuple[PanelEffect, ...]:
    """The effects that act first. They are cheap, and the solver removes them as it reads each view."""
    background = Background(as_float32(beam.background_fraction))
    if not panel.glare_fraction:
        return (background,)
    glare = Glare(as_float32(panel.glare_fraction), as_float32(panel.glare_sigma_mm), geometry.pixel_size)
    return background, glare


def glare_tail(terms: Any, geometry: Geometry, field_mm: Any) -> GlareTail:
    """The effect of `terms`, which are pairs of a share and a σ in mm, on this panel in this field."""
    share, sigma_mm = as_float32(terms).T
    beyond_mm = np.minimum(beyond_panel_mm(geometry, field_mm), _ENDLESS_MM)
    if geometry.shape[0] == 1:
        # A single row is all but always cut from a tall panel, and says nothing of the others.
        beyond_mm[:2] = _ENDLESS_MM
    return GlareTail(share, sigma_mm, geometry.pixel_size, beyond_mm.tolist())


def outer_effects(panel: Panel, geometry: Geometry, field_mm: Any) -> tuple[PanelEffect, ...]:
    """The effects that act after the inner ones, in order. They are removed once, before all else."""
    effects: list[PanelEffect] = []
    if panel.glare_tail:
        effects.append(glare_tail(panel.glare_tail, geometry, field_mm))
    if panel.lag:
        share, frames = as_float32(panel.lag).T
        effects.append(Lag(share, frames))
    if panel.gain is not None:
        effects.append(PixelGain(as_float32(panel.gain)))
    return (*effects, *single_precision(panel.effects))


def fill_from_nearest(image: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The image with each pixel that is not `good` replaced by the nearest that is."""
    nearest = ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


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
    if curve is None:
        curve = tissue_curve()
    if panel is None:
        panel = Panel()
    if is_traced((beam, geometry, flat, panel, field_mm)):
        raise InputError(
            "build_model reads tables on the host; call it outside jit and grad, and differentiate in the "
            "model's source, strips or effects"
        )
    columns = geometry.shape[1]
    if beam.bowtie_mm is not None and beam.bowtie_mm.shape != (columns,):
        raise InputError(f"the bowtie has {beam.bowtie_mm.size} thicknesses but the panel {columns} columns")
    if panel.gain is not None and np.shape(panel.gain) != geometry.shape:
        raise InputError(f"the gain has shape {np.shape(panel.gain)} but the panel {geometry.shape}")
    beam = behind_grid(beam, panel.grid)
    if flat is None:
        flat = ideal_flat(beam, geometry)
    field = in_field(geometry, field_mm)
    effects = (*inner_effects(beam, panel, geometry), *outer_effects(panel, geometry, field_mm))
    open_beam = _open_beam(flat, field, effects, geometry.views)

    filters = tuple(
        Filter(thickness_mm, matter.attenuation_per_mm(ENERGIES_KEV))
        for matter, thickness_mm in filters_mm(beam, geometry)
    )
    path_mm = _typical_path_mm(geometry)
    lead_edge_kev = xraylib.EdgeEnergy(xraylib.SymbolToAtomicNumber("Pb"), xraylib.K_SHELL)
    scatter_edges_kev = () if panel.grid is None else (lead_edge_kev,)
    source = Source(
        open_signal=open_beam * field,
        open_cells=shrink(open_beam, SOURCE_CELLS),
        field_mm=field_edges_mm(geometry, field_mm),
        filters=filters,
        primary_lines=_primary_lines(beam, curve),
        scatter_lines=_gauss_lines(beam, _SCATTER_ENERGIES, path_mm, scatter_edges_kev),
        photon_lines=_photon_lines(beam, path_mm / 2),
    )
    [matter] = tabulate_curves(beam, geometry, curve, coherent_scatter=coherent_scatter)
    model = Model(
        matter=matter,
        source=source,
        response=beam.signal_per_photon(ENERGIES_KEV),
        strips=None if panel.grid is None else _strips(panel.grid),
        effects=effects,
        screen_depth=None if beam.screen is None else _screen_depth(beam.screen),
    )
    return single_precision(model)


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
    recorded = fill_from_nearest(flat, good) * field
    with jax.ensure_compile_time_eval():
        flat = np.asarray(flat_before(effects, recorded, views))
    if not np.isfinite(flat[field]).all():
        raise InputError(
            "the flat field is not finite once the panel's effects are removed; check their `remove`"
        )
    return fill_from_nearest(flat, field)


def _screen_depth(screen: Screen) -> Float[np.ndarray, " energies"]:
    return material(screen.material).attenuation_per_mm(ENERGIES_KEV) * screen.thickness_mm


def _strips(grid: AntiScatterGrid) -> Strips:
    filling_per_mm = None
    if grid.filling is not None:
        filling_per_mm = as_float32(material(grid.filling).attenuation_per_mm(ENERGIES_KEV))
    return Strips(
        height=as_float32(grid.height_mm),
        period=as_float32(10 / grid.lines_per_cm),
        thickness=as_float32(grid.strip_mm),
        lead_per_mm=as_float32(material("Pb").attenuation_per_mm(ENERGIES_KEV)),
        axis=1 if grid.strips_along == "z" else 0,
        filling_per_mm=filling_per_mm,
    )
