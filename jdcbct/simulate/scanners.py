"""The paper's scanners."""

import equinox as eqx
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.data.beam import Beam
from jdcbct.geometry.views import Geometry
from jdcbct.physics.spectrum import tube_spectrum


class Scanner(eqx.Module):
    """A tungsten tube and a square, ideal energy-integrating panel on a full circle.

    Attributes:
        source_to_axis: The distance from the source to the rotation axis, in mm.
        source_to_detector: The distance from the source to the panel, in mm.
        filters_mm: The thickness in mm of each filter, by its material's name.
        kvp: The tube voltage in kV.
        panel_mm: The side of the panel in mm.
    """

    source_to_axis: float
    source_to_detector: float
    filters_mm: dict[str, float]
    kvp: float = 120.0
    panel_mm: float = 409.6

    def geometry(self, views: int = 360, pixels: int = 128) -> Geometry:
        """The scanner's orbit and panel. The paper has 720 views of 256 pixels a side.

        Args:
            views: The number of views, evenly spread over 360 degrees.
            pixels: The number of pixels along a side of the panel, at least 8.

        Returns:
            The geometry, with a centred panel.
        """
        if views < 1 or pixels < 8:
            raise InputError(f"a scan needs at least 1 view and 8 pixels a side, not {views} and {pixels}")
        check_scan_size(views, pixels, pixels)
        return Geometry.circular(
            angles_deg=np.arange(views) * 360 / views,
            source_to_axis=self.source_to_axis,
            source_to_detector=self.source_to_detector,
            shape=(pixels, pixels),
            pixel_size=self.panel_mm / pixels,
        )

    def beam(self) -> Beam:
        """The scanner's beam.

        Returns:
            The filtered spectrum on an ideal panel, with no bowtie.
        """
        energy_kev, photon_fraction = tube_spectrum(self.kvp, self.filters_mm)
        return Beam(energy_kev, photon_fraction)


SCANNERS = {
    "gammex": Scanner(source_to_axis=800.0, source_to_detector=1100.0, filters_mm={"Al": 1.0}),
    "head": Scanner(source_to_axis=800.0, source_to_detector=1100.0, filters_mm={"Al": 6.0}),
    "yinyang": Scanner(source_to_axis=885.0, source_to_detector=1400.0, filters_mm={"Al": 1.0}),
    "knee": Scanner(source_to_axis=1150.0, source_to_detector=1400.0, filters_mm={"Al": 1.0}),
}
"""The paper's scanners, each named after the phantom that it scans."""


def scanner_for(phantom_name: str) -> Scanner:
    """The scanner that goes with a phantom.

    Args:
        phantom_name: The phantom's name.

    Returns:
        The paper's scanner for one of its phantoms, and the head's for any other.
    """
    return SCANNERS.get(phantom_name, SCANNERS["head"])
