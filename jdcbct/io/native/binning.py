"""Binning a scan as it is read, so that its projections are never held at full size.

A bin is a square block of pixels. Leftover rows and columns are dropped at the far end of the panel.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jdcbct.data.scan import FlatFields, Scan
from jdcbct.geometry.views import Geometry, with_panel

_MOST_SATURATED_SHARE = 0.25  # a bin with more saturated pixels counts as saturated itself


def no_projections(geometry: Geometry) -> Float[np.ndarray, "views rows columns"]:
    """Zeros that take no memory, to stand in for projections that are not yet read."""
    return np.broadcast_to(np.float32(0), (geometry.views, *geometry.shape))


def bin_sums(
    images: Shaped[np.ndarray, "*views rows columns"], binning: int
) -> Float[np.ndarray, "*views binned_rows binned_columns"]:
    """The sum over each bin of `binning` × `binning` pixels, in float32."""
    rows = images.shape[-2] // binning
    columns = images.shape[-1] // binning
    cropped = images[..., : rows * binning, : columns * binning]
    row_sums = cropped.reshape(*images.shape[:-2], rows, binning, -1).sum(-2, dtype=np.float32)
    return np.asarray(sum(row_sums[..., first::binning] for first in range(binning)))


def binned_description(scan: Scan, binning: int) -> Scan:
    """The scan's geometry, flat field, beam and panel after binning, with `no_projections`."""
    if binning == 1:
        return scan
    stored = scan.geometry
    shape = tuple(count // binning for count in stored.shape)
    pixel_size_mm = [size * binning for size in stored.pixel_size]
    # Dropping the leftover rows and columns moves the panel's centre.
    centre_shift_mm = -np.mod(stored.shape, binning) * np.array(stored.pixel_size) / 2
    geometry = with_panel(stored, shape, pixel_size_mm, stored.detector_offset + centre_shift_mm)
    field_mm = None if scan.field_mm is None else scan.field_mm - np.repeat(centre_shift_mm, 2)

    with np.errstate(invalid="ignore"):
        flat = bin_sums(np.nan_to_num(scan.flat), binning) / bin_sums(np.isfinite(scan.flat), binning)
    beam = scan.beam
    if beam.bowtie_mm is not None:
        bowtie_mm = beam.bowtie_mm[: shape[1] * binning].reshape(-1, binning).mean(1)
        beam = dataclasses.replace(beam, bowtie_mm=bowtie_mm)
    panel = scan.panel
    if panel.gain is not None:
        panel = dataclasses.replace(panel, gain=bin_sums(panel.gain, binning) / binning**2)
    by_angle = scan.flats_by_angle
    if by_angle is not None:
        by_angle = FlatFields(by_angle.angles_deg, bin_sums(by_angle.ratio, binning) / binning**2)
    return dataclasses.replace(
        scan,
        data=no_projections(geometry),
        flat=flat,
        geometry=geometry,
        beam=beam,
        panel=panel,
        field_mm=field_mm,
        stored_shape=stored.shape,
        flats_by_angle=by_angle,
    )


class ProjectionBinner:
    """Bins projections so that each bin keeps the transmission of its good pixels.

    binned counts = (sum of counts) / (sum of flat) × binned flat, with both sums over the good pixels.

    Args:
        flat: The flat field at full size, with NaN in bad pixels.
        binned_flat: The flat field of `binned_description`.
        binning: The pixels along a side of a bin.
    """

    def __init__(self, flat: np.ndarray, binned_flat: np.ndarray, binning: int):
        self._flat = flat
        self._binned_flat = binned_flat
        self._binning = binning
        self._flat_sums = bin_sums(flat, binning)
        self._alive = np.isfinite(flat)
        self._all_alive = bool(self._alive.all())

    def __call__(
        self,
        counts: Float[np.ndarray, "views rows columns"],
        saturated: Bool[np.ndarray, "views rows columns"],
    ) -> Float[np.ndarray, "views binned_rows binned_columns"]:
        """The binned counts, with +inf in saturated bins and NaN in those with no good pixel."""
        binning = self._binning
        with np.errstate(invalid="ignore", divide="ignore"):
            if self._all_alive and counts.min() > 0 and not saturated.any():  # the usual case, and quicker
                return bin_sums(counts, binning) / self._flat_sums * self._binned_flat
            good = (counts > 0) & ~saturated & self._alive
            count_sums = bin_sums(np.where(good, counts, 0), binning)
            flat_sums = bin_sums(np.where(good, self._flat, 0), binning)
            binned = count_sums / flat_sums * self._binned_flat
        binned[bin_sums(saturated, binning) > _MOST_SATURATED_SHARE * binning**2] = np.inf
        return binned
