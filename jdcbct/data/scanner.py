"""A commissioned scanner as plain data, and the record of how it was fitted."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jdcbct.data.beam import Beam
from jdcbct.data.doubts import Doubt
from jdcbct.data.scan import Panel
from jdcbct.geometry.views import Geometry


class Estimate(eqx.Module):
    """One fitted number.

    Attributes:
        name: What it is.
        value: The best fit.
        uncertainty: Its standard deviation, with all the other numbers free.
        expected: What the data sheet, or failing that a usual scanner, would give.
        unit: Of all three.
    """

    name: str = eqx.field(static=True)
    value: float
    uncertainty: float
    expected: float
    unit: str = eqx.field(static=True)


class CommissionedScanner(eqx.Module):
    """One scanner at one protocol. Get one from `commission` or `read_scanner`, and use `with_scanner`.

    Attributes:
        beam: As fitted. Its bowtie is by the columns of `geometry`.
        panel: As fitted.
        geometry: One view, with the panel's pixels as they were stored.
        stated_beam: The data sheet's, by which the scanner's scans are known.
        flat_profile: Their flat field in coarse cells that tile the panel, in any scale; NaN where unlit.
        estimates: The fitted numbers.
        warnings: Reasons to doubt the fit. Each reconstruction repeats them.
    """

    beam: Beam
    panel: Panel
    geometry: Geometry
    stated_beam: Beam
    flat_profile: Float[np.ndarray, "r c"]
    estimates: tuple[Estimate, ...] = ()
    warnings: tuple[Doubt, ...] = ()

    def beam_for(self, geometry: Geometry) -> Beam:
        """The beam, with its bowtie at the columns of a panel that is binned or cropped.

        Args:
            geometry: That panel.
        """
        if self.beam.bowtie_mm is None:
            return self.beam
        wanted, known = (np.mean(g.pixel_offsets(1), 0) for g in (geometry, self.geometry))
        return dataclasses.replace(self.beam, bowtie_mm=np.interp(wanted, known, self.beam.bowtie_mm))


class Curves(NamedTuple):
    """A measurement and the fitted model's prediction of it, along some axis."""

    name: str
    at: Float[np.ndarray, " n"]
    measured: Float[np.ndarray, " n"]
    predicted: Float[np.ndarray, " n"]

    def misfit_by_band(self, bands: int = 10) -> dict[float, float]:
        """Mean predicted minus measured, by the start of each band of `at`, from zero up."""
        width = self.at.max() / bands * (1 + 1e-6)
        band, miss = self.at // width, self.predicted - self.measured
        return {float(b * width): float(miss[band == b].mean()) for b in np.unique(band)}


class Commissioning(eqx.Module):
    """What `commission` returns.

    Attributes:
        scanner: The fitted scanner.
        cylinders: For each, the line integral of its rays by chord in mm; see their `misfit_by_band`.
        misfit_maps: For each, predicted minus measured line integrals in one view; NaN where not fitted.
        edge: The edge image over the flat field, by distance from the edge in mm; or None.
        step: The step response by frame; or None.
    """

    scanner: CommissionedScanner
    cylinders: tuple[Curves, ...]
    misfit_maps: tuple[Float[np.ndarray, "_ _"], ...]
    edge: Curves | None = None
    step: Curves | None = None
