"""A bowtie's thickness, read from the flat field."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jdcbct._util.validation import validated
from jdcbct.data.scan import Scan
from jdcbct.physics.flat_field import smooth_profile
from jdcbct.physics.materials import material
from jdcbct.physics.tabulate import behind_grid, ideal_flat, in_field


def flat_profile(scan: Scan) -> Float[np.ndarray, " columns"]:
    """The flat field by column over that of a bare tube, smoothed, with a peak of one."""
    bare = ideal_flat(dataclasses.replace(scan.beam, bowtie_mm=None), scan.geometry)
    flat = np.nan_to_num(scan.flat, posinf=0)
    lit = in_field(scan.geometry, scan.field_mm) & (flat > 0.01 * np.percentile(flat, 99))
    profile = np.ma.median(np.ma.masked_array(flat / bare, ~lit), 0).filled(1)
    profile = np.exp(smooth_profile(np.log(profile), lit.any(0)))
    return profile / profile.max()


def shows_a_bowtie(scan: Scan) -> bool:
    """Whether the flat field dips more than any heel effect."""
    return bool(np.percentile(flat_profile(scan), 10) < 0.7)


def hides_a_bowtie(scan: Scan) -> bool:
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
    mu = material(bowtie_material).attenuation_per_mm(beam.energy_kev)
    signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
    thickness = thinnest_mm + np.linspace(0, 1, 512) ** 2 * 10 / mu.min()
    loss = -np.log(np.exp(-np.outer(thickness, mu)) @ signal)
    bowtie = np.interp(loss[0] - np.log(flat_profile(scan)), loss, thickness)
    return dataclasses.replace(
        scan, beam=dataclasses.replace(scan.beam, bowtie_mm=bowtie, bowtie_material=bowtie_material)
    )
