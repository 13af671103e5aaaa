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
        unit: The unit of the value, the uncertainty and the expected value.
    """

    name: str = eqx.field(static=True)
    value: float
    uncertainty: float
    expected: float
    unit: str = eqx.field(static=True)


class CommissionedScanner(eqx.Module):
    """One scanner at one protocol. Get one from `commission` or `read_scanner`, and use `with_scanner`.

    Attributes:
        beam: The fitted beam. Its bowtie is given for the columns of `geometry`.
        panel: The fitted panel.
        geometry: One view, with the panel's pixels as they were stored.
        stated_beam: The data sheet's beam, by which the scanner's scans are recognised.
        flat_profile: Those scans' flat field in coarse cells that tile the panel, in any scale. It is NaN
            outside the collimated field.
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
        """Return the beam, with its bowtie at the columns of a panel that is binned or cropped.

        Args:
            geometry: That panel.
        """
        if self.beam.bowtie_mm is None:
            return self.beam
        wanted_mm = np.mean(geometry.pixel_offsets(1), 0)
        fitted_mm = np.mean(self.geometry.pixel_offsets(1), 0)
        bowtie_mm = np.interp(wanted_mm, fitted_mm, self.beam.bowtie_mm)
        return dataclasses.replace(self.beam, bowtie_mm=bowtie_mm)


class Curves(NamedTuple):
    """A measurement and the fitted model's prediction of it, along some axis."""

    name: str
    at: Float[np.ndarray, " n"]
    measured: Float[np.ndarray, " n"]
    predicted: Float[np.ndarray, " n"]

    def misfit_by_band(self, bands: int = 10) -> dict[float, float]:
        """Return the mean of predicted minus measured in equal bands of `at`, by each band's start."""
        width = self.at.max() / bands * (1 + 1e-6)  # the largest value stays in the last band
        band = self.at // width
        misfit = self.predicted - self.measured
        return {float(number * width): float(misfit[band == number].mean()) for number in np.unique(band)}


class Commissioning(eqx.Module):
    """What `commission` returns.

    Attributes:
        scanner: The fitted scanner.
        cylinders: For each cylinder, its rays' line integrals by chord in mm; see their `misfit_by_band`.
        misfit_maps: For each cylinder, predicted minus measured line integrals in one view. They are NaN
            where they were not fitted.
        edge: The edge image over the flat field, by distance from the edge in mm, if there was one.
        step: The step response by frame, if there was one.
    """

    scanner: CommissionedScanner
    cylinders: tuple[Curves, ...]
    misfit_maps: tuple[Float[np.ndarray, "_ _"], ...]
    edge: Curves | None = None
    step: Curves | None = None
