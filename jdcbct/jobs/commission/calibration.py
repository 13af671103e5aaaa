"""`calibrate`: the commissioning's fit, with one cylinder's middle rows and only two of the unknowns."""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jdcbct._util.errors import InputError
from jdcbct._util.precision import as_float32
from jdcbct._util.validation import validated
from jdcbct.data.beam import Beam
from jdcbct.data.doubts import warn, warn_of
from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import CommissioningTolerances
from jdcbct.forward.counts import restore
from jdcbct.geometry.grid import centred
from jdcbct.geometry.views import Geometry
from jdcbct.jobs.commission.cylinder import OUTWARD, Cylinder, distance_from_axis_mm, find_cylinder
from jdcbct.jobs.commission.data_sheets import calibration_sheet
from jdcbct.jobs.commission.fit import fit_scanner
from jdcbct.jobs.commission.measurements import UNMONITORED_OUTPUT_ERROR, MeasuredCylinder
from jdcbct.physics.bowtie import hides_a_bowtie
from jdcbct.physics.materials import Material, as_material
from jdcbct.physics.tabulate import build_model, field_edges_mm
from jdcbct.preprocess.outer_effects import without_outer_effects

_MOST_VIEWS = 90
_FEWEST_RAYS = 10
_OVERHANG_MM = 100.0  # how far an end that is off the panel is taken to lie past the beam
# Near the rim a pixel's width and blur matter more than the spectrum does, so these margins are left out.
_INNER_RIM = 0.97  # in radii
_INNER_RIM_PIXELS = 3
_OUTER_RIM = 1.02  # in radii
_OUTER_RIM_PIXELS = 2


class Calibration(eqx.Module):
    """The fitted beam, and the line integral that it predicts for each ray, scatter included.

    Attributes:
        beam: The stated beam, with the fitted filtration and background.
        added_filter_mm: The filtration that was added, in mm; negative if the beam is softer than stated.
        chord_mm: Each ray's path through the cylinder, in mm.
        measured: Each ray's measured line integral.
        predicted: Each ray's line integral in the fitted model.
    """

    beam: Beam
    added_filter_mm: float
    chord_mm: Float[np.ndarray, " rays"]
    measured: Float[np.ndarray, " rays"]
    predicted: Float[np.ndarray, " rays"]

    def band_errors(self, width_mm: float = 5.0) -> dict[float, float]:
        """The mean predicted minus measured line integral in bands of chords, by each band's shortest chord.

        Args:
            width_mm: The width of each band, in mm.
        """
        # A chord at the end of a band, such as the diameter itself, belongs to that band.
        band_mm = (np.ceil(self.chord_mm / width_mm - 1e-6) - 1) * width_mm
        error = self.predicted - self.measured
        return {float(start): float(error[band_mm == start].mean()) for start in np.unique(band_mm)}


def worst_band_error(calibration: Calibration, diameter_mm: float) -> float:
    """The largest error of the line integrals in any tenth of the diameter."""
    return max(map(abs, calibration.band_errors(diameter_mm / 10).values()))


def _transmission(scan: Scan) -> Float[np.ndarray, "views rows columns"]:
    """The transmission without the stated glare; NaN where invalid. The background stays, to be fitted."""
    beam = dataclasses.replace(scan.beam, background_fraction=0.0)
    model = build_model(beam, scan.geometry, scan.flat, panel=scan.panel, field_mm=scan.field_mm)
    open_signal = model.source.open_signal
    counts = as_float32(scan.data)
    valid = (counts > 0) & np.isfinite(counts) & (scan.flat > 0) & (open_signal > 0)
    signal = np.asarray(restore(np.where(valid, counts, 0), model, scan.tube_output))
    return np.where(valid & (signal > 0), signal / np.maximum(open_signal, 1e-20), np.nan)


def _as_one_row(scan: Scan, rows: slice) -> tuple[Geometry, Float[np.ndarray, " 4"]]:
    """The geometry of a panel of one row that covers these rows, and the whole field as seen from it."""
    geometry = scan.geometry
    row_pitch_mm, column_pitch_mm = geometry.pixel_size
    row_mm = centred(geometry.shape[0], row_pitch_mm)[rows]
    shift_mm = as_float32([row_mm.mean(), 0])
    one_row = dataclasses.replace(
        geometry,
        shape=(1, geometry.shape[1]),
        pixel_size=(len(row_mm) * row_pitch_mm, column_pitch_mm),
        detector_offset=geometry.detector_offset + shift_mm,
    )
    field_mm = field_edges_mm(geometry, scan.field_mm) - shift_mm[:, None]
    return one_row, field_mm.ravel()


def _rays_clear_of_the_rim(
    cylinder: Cylinder, geometry: Geometry
) -> tuple[Bool[np.ndarray, "views 1 columns"], Bool[np.ndarray, "views 1 columns"]]:
    """The rays through the cylinder, and the outer half of those in the air, which give the tube's output."""
    in_radii = distance_from_axis_mm(cylinder, geometry)[:, None] / (cylinder.diameter_mm / 2)
    pixel_in_radii = np.abs(np.diff(in_radii)).max()
    inner_limit = min(_INNER_RIM, 1 - _INNER_RIM_PIXELS * pixel_in_radii)
    outer_limit = max(_OUTER_RIM + _OUTER_RIM_PIXELS * pixel_in_radii, (1 + in_radii.max()) / 2)
    return in_radii < inner_limit, in_radii > outer_limit


def _measure_middle_rows(
    scan: Scan, material: Material, diameter_mm: float, height_mm: float | None, longest_chord_mm: float
) -> tuple[MeasuredCylinder, Bool[np.ndarray, "views 1 columns"]]:
    """The mean of the shadow's middle rows as a fan beam, and which of its rays cross the cylinder.

    The heel effect and the cylinder's ends, which a calibration does not fit well, matter least there.
    """
    transmission = _transmission(scan)
    shadow = find_cylinder(
        transmission, scan.geometry, diameter_mm, height_mm, min(_OVERHANG_MM, diameter_mm)
    )
    geometry, field_mm = _as_one_row(scan, shadow.middle_rows)
    known = np.isfinite(transmission[:, shadow.middle_rows]).any(1, keepdims=True)
    in_cylinder, in_air = _rays_clear_of_the_rim(shadow.cylinder, geometry)
    distance_mm = distance_from_axis_mm(shadow.cylinder, geometry)[:, None]
    chord_mm = np.sqrt(np.maximum(diameter_mm**2 - 4 * distance_mm**2, 0))
    crossing = known & in_cylinder
    short_enough = crossing & (chord_mm < longest_chord_mm)
    if short_enough.sum() < _FEWEST_RAYS:
        raise InputError("too few rays cross the cylinder; scan a wider one, or allow longer chords")
    measured = MeasuredCylinder(
        geometry=geometry,
        transmission=np.where(known, shadow.middle_transmission[:, None], np.nan),
        variance=np.zeros(known.shape),  # over so many rays, noise is small beside the model's own errors
        fitted=short_enough | (known & in_air),
        flat=as_float32(known.any(0)),
        output_error=UNMONITORED_OUTPUT_ERROR,
        field_mm=field_mm,
        coherent_scatter=scan.coherent_scatter,
        cylinder=shadow.cylinder,
        material=material,
        surely_reaches_mm=OUTWARD * np.inf,
    )
    return measured, crossing


def _on_stated_bins(fitted: Beam, stated: Beam) -> Beam:
    """The fitted beam with the stated one's bins, among which are the empty ones that the fit dropped."""
    photons = np.zeros_like(stated.photon_fraction)
    bins = np.searchsorted(as_float32(stated.energy_kev), fitted.energy_kev)
    np.add.at(photons, bins, fitted.photon_fraction)
    return dataclasses.replace(fitted, energy_kev=stated.energy_kev, photon_fraction=photons)


@validated
def calibrate(
    scan: Scan,
    material: Material | str,
    diameter_mm: float,
    *,
    filter_material: Material | str = "Al",
    height_mm: float | None = None,
    longest_chord_mm: float = np.inf,
    key: PRNGKeyArray | None = None,
) -> Calibration:
    """Fit two numbers to a scan of an upright uniform cylinder: added filtration, and the background.

    This is the fit of `commission`, with all else held as the scan states it. The cylinder's place and its
    magnification come from its shadows.

    Args:
        scan: The scan of the cylinder, with the beam as far as it is known.
        material: The cylinder's material, or its name.
        diameter_mm: The cylinder's diameter, in mm.
        filter_material: What the added filtration is made of.
        height_mm: The cylinder's height, in mm; by default it comes from the shadows.
        longest_chord_mm: Longer chords, in mm, are left out of the fit, so that they can test it.
        key: Seeds the simulated scatter; by default `jax.random.key(0)`.
    """
    if not diameter_mm > 0 or not (height_mm is None or height_mm > 0):
        raise InputError("the cylinder's diameter and height must be positive, in mm")
    scan, doubts = without_outer_effects(scan)
    warn_of(doubts)
    if hides_a_bowtie(scan):
        raise InputError(
            "the flat field shows a bowtie that the scan does not state; give its material with --bowtie"
        )
    stride = math.ceil(scan.geometry.views / _MOST_VIEWS)
    scan = scan.select_views(slice(None, None, stride))
    measured, crossing = _measure_middle_rows(
        scan, as_material(material), diameter_mm, height_mm, longest_chord_mm
    )
    sheet = calibration_sheet(scan, as_material(filter_material))

    scanner, fit, [predicted] = fit_scanner(scan, sheet, [measured], key=key)

    calibration = Calibration(
        beam=_on_stated_bins(scanner.beam, scan.beam),
        added_filter_mm=float(sheet.values(fit.unknowns.scanner)["filter"]),
        chord_mm=predicted.chords_mm[crossing],
        measured=-np.log(measured.transmission[crossing]),
        predicted=predicted.line_integrals[crossing],
    )
    [placement] = fit.unknowns.placements
    excess_width = float(sheet.shadow_spread * placement.shadow_width)
    if abs(excess_width) > CommissioningTolerances.max_shadow_width_error:
        warn("size", f"the shadow is {excess_width:+.1%} off the stated diameter; check it and the distances")
    worst = worst_band_error(calibration, diameter_mm)
    if worst > CommissioningTolerances.max_calibration_misfit:
        warn(
            "misfit", f"the fitted beam misses line integrals by {worst:.3f}; check the material and the kVp"
        )
    return calibration
