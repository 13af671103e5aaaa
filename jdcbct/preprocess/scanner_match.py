"""Whether a scan is from a commissioned scanner, and the scan with that scanner's physics."""

import dataclasses
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float
from scipy.interpolate import RegularGridInterpolator

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.nodes import shrink
from jdcbct._util.validation import validated
from jdcbct.data.beam import Beam
from jdcbct.data.doubts import Doubt
from jdcbct.data.scan import Scan
from jdcbct.data.scanner import CommissionedScanner
from jdcbct.geometry.views import Geometry
from jdcbct.physics.flat_field import pixel_gain
from jdcbct.physics.materials import material
from jdcbct.physics.panel_effects import flat_after
from jdcbct.physics.tabulate import behind_grid, ideal_flat, in_field, outer_effects
from jdcbct.preprocess.inspection import usable_pixels

_FLAT_CELLS = (16, 48)
_SAME = 0.015  # the share by which energies and distances may differ
_FLEX_MM = 8.0
_CROPPED = 0.85  # of the panel's height
_SAME_FLAT = 0.1
_SAME_BOWTIE_MM = 1.0


def coarse_flat(scan: Scan) -> Float[np.ndarray, "r c"]:
    """The flat field in coarse cells; NaN in those that are not wholly lit."""
    usable, cells = usable_pixels(scan), np.minimum(scan.geometry.shape, _FLAT_CELLS).tolist()
    lit = shrink(np.float32(usable), cells)
    return shrink(np.where(usable, scan.flat, 0), cells) / np.where(lit > 0.9, lit, np.nan)


def _centres(geometry: Geometry, shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.mean(geometry.resampled(shape).pixel_offsets(axis), 0, float) for axis in (0, 1)]


def beam_quality(beam: Beam) -> np.ndarray:
    """Top energy, mean energy, and the mean as the panel weights it."""
    signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
    top = beam.energy_kev[beam.photon_fraction > 1e-6 * beam.photon_fraction.max()].max()
    return np.array([top, beam.photon_fraction @ beam.energy_kev, signal @ beam.energy_kev / signal.sum()])


def _beam_differences(scan: Scan, scanner: CommissionedScanner) -> Iterator[str]:
    # A scan that was simulated from the scanner states the fitted beam.
    found, stated, fitted = map(beam_quality, (scan.beam, scanner.stated_beam, scanner.beam))
    if np.allclose(found, fitted, _SAME / 10):
        return
    apart = np.abs(found / stated - 1) > _SAME
    if apart[0]:
        yield f"another voltage (its spectrum ends at {found[0]:g} keV, not {stated[0]:g})"
    elif apart[1]:
        yield f"another filtration (a mean energy of {found[1]:.1f} keV, not {stated[1]:.1f})"
    elif apart[2]:
        yield "a panel with another response"
    here, there = scan.beam, dataclasses.replace(scanner, beam=scanner.stated_beam).beam_for(scan.geometry)
    if (
        here.bowtie_mm is not None
        and scanner.beam.bowtie_mm is None
        and np.ptp(here.bowtie_mm) > _SAME_BOWTIE_MM
    ):
        yield "a bowtie, where the scanner had none"
    elif here.bowtie_mm is not None and there.bowtie_mm is not None:
        other = material(here.bowtie_material).composition != material(there.bowtie_material).composition
        if other or np.median(np.abs(here.bowtie_mm - there.bowtie_mm)) > _SAME_BOWTIE_MM:
            yield "another stated bowtie"


def _panel_differences(scan: Scan, scanner: CommissionedScanner) -> Iterator[str]:
    here, there = scan.geometry, scanner.geometry
    sdd, known_sdd = (float(np.mean(g.source_to_detector)) for g in (here, there))
    if abs(sdd / known_sdd - 1) > _SAME:
        yield f"a panel {sdd:.0f} mm from the source, not {known_sdd:.0f}"
    # Binning makes the ratio of the pitches one of small whole numbers.
    ratio = np.arange(1, 5)[:, None] * np.divide(*np.sort([here.pixel_size, there.pixel_size], 0)[::-1])
    if not (np.abs(ratio - ratio.round()) < 1e-3 * ratio).any(0).all():
        yield f"another panel (pixels of {here.pixel_size[1]:g} mm, not {there.pixel_size[1]:g})"
    apart = np.abs(np.subtract(_centres(here, (1, 1)), _centres(there, (1, 1))))[:, 0]
    if (apart + np.subtract(here.panel_size, there.panel_size) / 2 > _FLEX_MM).any():
        yield "pixels beyond the commissioned panel, as with another offset"
    grids = [g and (g.ratio, g.lines_per_cm, g.strips_along) for g in (scan.panel.grid, scanner.panel.grid)]
    if grids[0] != grids[1]:
        yield "no anti-scatter grid" if grids[0] is None else "another anti-scatter grid"


def _flat_differences(scan: Scan, scanner: CommissionedScanner) -> Iterator[str]:
    flat, known = coarse_flat(scan), scanner.flat_profile
    axes, wanted = _centres(scanner.geometry, known.shape), _centres(scan.geometry, flat.shape)
    wanted = [np.clip(at, axis[0], axis[-1]) for at, axis in zip(wanted, axes, strict=True)]
    ratio = flat / RegularGridInterpolator(axes, known, "linear", False)(
        tuple(np.meshgrid(*wanted, indexing="ij"))
    )
    if np.isfinite(ratio).any() and (apart := np.ptp(np.nanpercentile(np.log(ratio), [3, 97]))) > _SAME_FLAT:
        yield f"another bowtie or filter (the flat field's shape differs by {np.expm1(apart):.0%})"


def differences(scan: Scan, scanner: CommissionedScanner) -> list[str]:
    """What the scan has that the scanner did not."""
    found = [*_beam_differences(scan, scanner), *_panel_differences(scan, scanner)]
    return found or list(_flat_differences(scan, scanner))


@validated
def with_scanner(scan: Scan, scanner: CommissionedScanner) -> Scan:
    """The scan with a commissioned scanner's beam and panel in place of its data sheet's.

    The scan may be binned or cropped. Doubts about the scanner's fit are raised again, as `DataWarning`s.

    Args:
        scan: From that scanner, at the voltage and with the bowtie at which it was commissioned.
        scanner: From `commission` or `read_scanner`.

    Raises:
        InputError: The scan has another voltage, filtration, panel, grid or bowtie.
    """
    if found := differences(scan, scanner):
        raise InputError(
            f"the scanner file does not suit this scan, which has {'; '.join(found)}. Commission the "
            "scanner with the scan's own settings"
        )
    doubts = [Doubt("scanner", f"when the scanner was commissioned, {d.message}") for d in scanner.warnings]
    for doubt in doubts:
        warnings.warn(doubt.message, DataWarning, stacklevel=3)
    if scan.field_mm is None and scan.geometry.panel_size[0] < _CROPPED * scanner.geometry.panel_size[0]:
        message = (
            "the rows were cropped from the commissioned panel, and the beam is taken to end at them; state "
            "its size as geometry/field_mm (`jdcbct convert --field`), or densities may be far too low"
        )
        doubts.append(Doubt("field", message))
    beam, geometry = scanner.beam_for(scan.geometry), scan.geometry
    lit = ideal_flat(behind_grid(beam, scanner.panel.grid), geometry) * in_field(geometry, scan.field_mm)
    with jax.ensure_compile_time_eval():
        profile = np.asarray(flat_after(outer_effects(scanner.panel, geometry, scan.field_mm), lit, 1))
    gain = pixel_gain(scan, usable_pixels(scan), profile)
    panel = dataclasses.replace(scanner.panel, gain=gain, effects=scan.panel.effects)
    return dataclasses.replace(
        scan, beam=beam, panel=panel, commissioned=True, doubts=(*scan.doubts, *doubts)
    )
