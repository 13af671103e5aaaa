"""A bowtie's thickness, read from the flat field."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jdcbct._util.validation import validated
from jdcbct.data.scan import Scan
from jdcbct.physics.flat_field import smooth_profile
from jdcbct.physics.materials import material
from jdcbct.physics.tabulate import behind_grid, ideal_flat, in_field

_DIMMEST_LIT_PIXEL = 0.01  # as a share of the brightest; dimmer pixels lie behind a collimator
_BOWTIE_DIP = 0.7  # no heel effect takes a tenth of the columns below this share of the peak
_DEEPEST_BOWTIE = 10  # in mean free paths of the most penetrating photons


def _flat_profile(scan: Scan) -> Float[np.ndarray, " columns"]:
    """The flat field by column over that of a tube without a bowtie, smoothed, with a peak of one."""
    without_bowtie = ideal_flat(dataclasses.replace(scan.beam, bowtie_mm=None), scan.geometry)
    flat = np.nan_to_num(scan.flat, posinf=0)
    lit = in_field(scan.geometry, scan.field_mm) & (flat > _DIMMEST_LIT_PIXEL * np.percentile(flat, 99))
    ratio = np.ma.masked_array(flat / without_bowtie, ~lit)
    profile = np.ma.median(ratio, 0).filled(1)
    profile = np.exp(smooth_profile(np.log(profile), lit.any(0)))
    return profile / profile.max()


def shows_a_bowtie(scan: Scan) -> bool:
    """Whether the flat field dips more than any heel effect would make it."""
    return bool(np.percentile(_flat_profile(scan), 10) < _BOWTIE_DIP)


def hides_a_bowtie(scan: Scan) -> bool:
    """Whether the flat field shows a bowtie that the scan does not state."""
    return scan.beam.bowtie_mm is None and shows_a_bowtie(scan)


@validated
def infer_bowtie(scan: Scan, bowtie_material: str = "Al", thinnest_mm: float = 0.0) -> Scan:
    """The scan with the bowtie that explains its flat field, which must not have been gain-corrected away.

    Args:
        scan: A scan whose flat field was taken with the bowtie in place.
        bowtie_material: The bowtie's material, by name.
        thinnest_mm: Its least thickness, in mm. A flat field shows only differences of thickness, so give
            this, or count it in the spectrum.
    """
    beam = behind_grid(scan.beam, scan.panel.grid)
    attenuation_per_mm = material(bowtie_material).attenuation_per_mm(beam.energy_kev)
    signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
    # A table of the line integral by thickness, which is densest where the beam hardens fastest.
    thickness_mm = thinnest_mm + np.linspace(0, 1, 512) ** 2 * _DEEPEST_BOWTIE / attenuation_per_mm.min()
    transmission = np.exp(-np.outer(thickness_mm, attenuation_per_mm))
    line_integral = -np.log(transmission @ signal)
    by_column = line_integral[0] - np.log(_flat_profile(scan))
    bowtie_mm = np.interp(by_column, line_integral, thickness_mm)
    with_bowtie = dataclasses.replace(scan.beam, bowtie_mm=bowtie_mm, bowtie_material=bowtie_material)
    return dataclasses.replace(scan, beam=with_bowtie)
