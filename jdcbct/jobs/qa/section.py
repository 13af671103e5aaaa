"""Planes across a phantom's body, and their mean over the stretch of its length that is read."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct.jobs.qa.sampling import BodyCylinder, MaskedVolume, determined_median

# The body's own RED is the median within this share of its radius, clear of any housing.
_INTERIOR_RADII = 0.75
_EDGE_BLUR_PIXELS = 3  # of a cross-section, whose pixels are half a voxel wide

# These decide whether a plane of a plain cylinder holds an insert.
_SMOOTHING_PIXELS = 1.5
_SEARCHED_RADII = 0.8
_OUTLIER_CONTRAST = 0.1  # as a share of the body's RED
_MOST_OUTLIER_SHARE = 0.003  # of the plane's pixels
_FULL_PLANE_SHARE = 0.8  # of the highest RED of any plane; below it lie the blurred ends
_UNIFORM_SHARE = 0.7  # of a plain cylinder's length; its ends may hold caps and plugs


class CrossSection(eqx.Module):
    """The mean image across a stretch of the body.

    Attributes:
        body: The body, with its centre in the middle of the stretch.
        length_mm: The stretch's length.
        places_mm: The place of each pixel.
        red: The mean RED at each pixel.
        pixel_mm: The pitch of the pixels.
        in_body: Which pixels lie in the body.
        body_red: The median RED of its interior.
    """

    body: BodyCylinder
    length_mm: float
    places_mm: Complex[np.ndarray, "n n"]
    red: Float[np.ndarray, "n n"]
    pixel_mm: float
    in_body: Bool[np.ndarray, "n n"]
    body_red: float

    @property
    def blur_mm(self) -> float:
        """How far the blur of an edge reaches."""
        return _EDGE_BLUR_PIXELS * self.pixel_mm

    def at(self, places_mm: Complex[np.ndarray, "*places"]) -> Float[np.ndarray, "*places"]:
        """The RED at `places_mm`, interpolated linearly."""
        indices = len(self.red) // 2 + np.stack([places_mm.imag, places_mm.real]) / self.pixel_mm
        return ndimage.map_coordinates(self.red, indices, order=1, cval=np.nan)

    def median_in_ring(self, place_mm: complex, inner_mm: float, outer_mm: float) -> float:
        """The median RED between two radii about a place, as far as that ring is inside the body."""
        distance_mm = np.abs(self.places_mm - place_mm)
        in_ring = (distance_mm >= inner_mm) & (distance_mm <= outer_mm)
        return determined_median(self.red[in_ring & self.in_body])

    def core_red(self, place_mm: complex, diameter_mm: float) -> float:
        """The RED in the middle half of an insert's diameter."""
        return self.median_in_ring(place_mm, 0, diameter_mm / 4)

    def surrounding_red(self, place_mm: complex, diameter_mm: float) -> float:
        """The RED around an insert, just beyond the blur of its edge."""
        inner_mm = diameter_mm / 2 + self.blur_mm
        return self.median_in_ring(place_mm, inner_mm, inner_mm + self.blur_mm)


class BodyPlanes(eqx.Module):
    """Planes across the body, one for each slice of the volume.

    Attributes:
        along_mm: How far each is along the axis from the body's centre.
        red: Their RED, on the body's lattice at the volume's pitch.
        body_red: The median RED of the body's interior in each.
    """

    along_mm: Float[np.ndarray, " n"]
    red: Float[np.ndarray, "n v u"]
    body_red: Float[np.ndarray, " n"]


def planes_across(volume: MaskedVolume, body: BodyCylinder) -> BodyPlanes:
    """Resample the whole volume in the body's frame."""
    along_mm = (volume.grid.coordinates(0) - body.center_mm[2]) / body.axis[2]
    places_mm = body.lattice_mm(volume.pixel_mm)
    red = np.stack([volume.at(body.points_mm(places_mm, mm)) for mm in along_mm])
    interior = body.outline.relative_radius(places_mm) < _INTERIOR_RADII
    body_red = np.array([determined_median(plane[interior]) for plane in red])
    return BodyPlanes(along_mm=along_mm, red=red, body_red=body_red)


def cross_section(
    volume: MaskedVolume, body: BodyCylinder, along_mm: Float[np.ndarray, " planes"]
) -> CrossSection:
    """The mean over the middle half of some adjacent planes, away from blurred ends and cone artefacts."""
    slice_mm = volume.grid.voxel_size[0]
    whole_length_mm = float(np.ptp(along_mm) + slice_mm)
    length_mm = max(whole_length_mm / 2, slice_mm)
    body = dataclasses.replace(body, center_mm=body.points_mm(0, along_mm.mean()))
    pixel_mm = volume.pixel_mm / 2
    places_mm = body.lattice_mm(pixel_mm)
    red = volume.mean_along(body, places_mm, length_mm)
    relative_radii = body.outline.relative_radius(places_mm)
    return CrossSection(
        body=body,
        length_mm=length_mm,
        places_mm=places_mm,
        red=red,
        pixel_mm=pixel_mm,
        in_body=relative_radii < 1,
        body_red=determined_median(red[relative_radii < _INTERIOR_RADII]),
    )


def uniform_section(volume: MaskedVolume, body: BodyCylinder) -> CrossSection:
    """The cross-section of the longest stretch that holds no insert, which must be most of the body."""
    planes = planes_across(volume, body)
    body_red = np.nan_to_num(planes.body_red)
    is_full = body_red > _FULL_PLANE_SHARE * body_red.max()
    has_no_insert = _outlier_shares(planes, body, volume.pixel_mm) < _MOST_OUTLIER_SHARE
    stretch_labels, _ = ndimage.label(is_full & has_no_insert)
    stretch_lengths = np.bincount(stretch_labels, minlength=2)[1:]
    if stretch_lengths.max() <= _UNIFORM_SHARE * is_full.sum():
        raise InputError(
            "the cylinder in the image is not uniform: it holds inserts, or is another phantom; name that one"
        )
    in_longest = stretch_labels == 1 + stretch_lengths.argmax()
    return cross_section(volume, body, planes.along_mm[in_longest])


def _outlier_shares(planes: BodyPlanes, body: BodyCylinder, pixel_mm: float) -> Float[np.ndarray, " n"]:
    """In each plane, the share of the pixels that stand out from the others at their radius.

    Cupping and ring artefacts are a scan's faults, which are to be measured, so they must not count.
    """
    radii_mm = body.outline.radius_mm * body.outline.relative_radius(body.lattice_mm(pixel_mm))
    rings = np.round(radii_mm / pixel_mm)
    smooth = ndimage.gaussian_filter(planes.red, (0, _SMOOTHING_PIXELS, _SMOOTHING_PIXELS), truncate=2)
    least_contrast = _OUTLIER_CONTRAST * np.nan_to_num(planes.body_red)[:, None]
    outliers = np.zeros(len(planes.along_mm))
    for ring in np.unique(rings[radii_mm < _SEARCHED_RADII * body.outline.radius_mm]):
        red = np.ma.masked_invalid(smooth[:, rings == ring])
        contrast = np.abs(red - np.ma.median(red, 1, keepdims=True)).filled(0)
        outliers += (contrast > least_contrast).sum(1)
    return outliers / radii_mm.size
