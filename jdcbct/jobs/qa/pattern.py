"""Where a layout's inserts lie in the body: how far along it, how turned, and whether mirrored.

A coarse search tries every plane and turn. The inserts are then assigned to their holes, and the turn and
the scale are refined on the centres of the discs that the image shows.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy import ndimage, optimize

from jdcbct._util.errors import InputError
from jdcbct.data.tolerances import PhantomTolerances
from jdcbct.jobs.qa.sampling import BodyCylinder, MaskedVolume
from jdcbct.jobs.qa.section import INTERIOR_RADII, BodyPlanes, CrossSection, cross_section, planes_across
from jdcbct.simulate.layout import Insert, Layout

# An insert should stand out if its contrast with the body exceeds both of these.
_FAINTEST_RED = 0.03
_FAINTEST_SHARE = 0.1  # of the highest contrast of any insert

# A disc in the image is taken for an insert if it has these shares of the expected contrast and diameter.
_CONTRAST_RANGE = (0.4, 2.5)
_DIAMETER_RANGE = (0.75, 1.35)
# How far it may lie from its place, in diameters, in each round. The last keeps the core inside the insert.
_PLACE_SLACKS = (0.3, 0.15)

_STEPS_PER_DIAMETER = 8  # between two turns of the search, no insert moves by more than this part of one
_MOST_TURNS = 1440
_SMOOTHING_DIAMETERS = 1 / 6
_SMOOTHING_PLANES = 3  # so that a thin feature of another module counts for little
_SAME_PLACE = 1e-3  # as a share of the outermost insert's distance from the axis


class LayoutPose(eqx.Module):
    """The map from places in a phantom's description to places in the image.

    Attributes:
        turn: The complex factor that turns, and also scales.
        mirrored: Whether v changes its sign before that.
    """

    turn: complex = 1 + 0j
    mirrored: bool = False

    def __call__(self, place_mm: Any) -> Any:
        return self.turn * (np.conj(place_mm) if self.mirrored else place_mm)


class FoundPhantom(eqx.Module):
    """A phantom as it lies in the image.

    Attributes:
        section: The mean image across the stretch that is read.
        pose: How the description maps to it.
        inserts: Those that are present, each with its place in the section.
        misplaced: Those that should stand out, but that the image does not show at their places.
        moved: How many inserts are in other holes than described.
    """

    section: CrossSection
    pose: LayoutPose = LayoutPose()
    inserts: tuple[Insert, ...] = ()
    misplaced: tuple[Insert, ...] = ()
    moved: int = 0


class _Arrangement(NamedTuple):
    """A pose, and the index of the hole that each insert is in."""

    pose: LayoutPose
    holes: Int[np.ndarray, " _"]

    @property
    def moved(self) -> int:
        return int((self.holes != np.arange(len(self.holes))).sum())


def find_inserts(
    volume: MaskedVolume, body: BodyCylinder, layout: Layout, expected_red: Float[np.ndarray, " n"]
) -> FoundPhantom:
    """Find a layout's inserts in a body.

    Args:
        volume: The image.
        body: The phantom's body in it.
        layout: The phantom's description.
        expected_red: Roughly what each insert reads, or NaN if that is unknown.
    """
    # The search relies on the landmarks: the inserts that must be there, and whose readings are known.
    is_landmark = np.isfinite(expected_red) & [not insert.optional for insert in layout.inserts]
    if not is_landmark.any():
        raise InputError("it needs an insert of a known material that is not optional")
    landmarks = list(itertools.compress(layout.inserts, is_landmark))
    section, rough_pose = _search(volume, body, landmarks, expected_red[is_landmark], layout.movable)
    arrangement = _simplest_arrangement(section, rough_pose, layout, expected_red, is_landmark)
    holes = [layout.inserts[index] for index in arrangement.holes]

    body_red = section.median_in_ring(0j, 0, INTERIOR_RADII * body.radius_mm)
    contrast = np.nan_to_num(np.where(is_landmark, np.abs(expected_red - body_red), 0))
    stands_out = contrast > max(_FAINTEST_RED, _FAINTEST_SHARE * contrast.max())
    pose, is_in_place = _refined_pose(section, arrangement.pose, holes, expected_red, stands_out)

    inserts = []
    for insert, place_mm in zip(layout.inserts, pose(_places_mm(holes)).tolist(), strict=True):
        inserts.append(dataclasses.replace(insert, place_mm=place_mm))
    is_present = [_is_present(section, *pair) for pair in zip(inserts, expected_red, strict=True)]
    return FoundPhantom(
        section=section,
        pose=pose,
        inserts=tuple(itertools.compress(inserts, is_present)),
        misplaced=tuple(itertools.compress(inserts, stands_out & ~is_in_place)),
        moved=arrangement.moved,
    )


def _places_mm(inserts: Sequence[Insert]) -> Complex[np.ndarray, " n"]:
    return np.array([insert.place_mm for insert in inserts])


def _diameters_mm(inserts: Sequence[Insert]) -> Float[np.ndarray, " n"]:
    return np.array([insert.diameter_mm for insert in inserts])


def _search(
    volume: MaskedVolume,
    body: BodyCylinder,
    inserts: list[Insert],
    expected_red: Float[np.ndarray, " n"],
    movable: bool,
) -> tuple[CrossSection, LayoutPose]:
    """Try every plane and turn, mirrored or not, for the least squared misfit of the inserts' readings."""
    planes = planes_across(volume, body)
    poses = _trial_poses(inserts)
    readings = _trial_readings(planes, volume.pixel_mm, poses, inserts)
    wanted = np.tile(expected_red, (len(readings), len(poses), 1))
    if movable:
        # Among inserts of one size, the best assignment pairs the expected and the read values in order.
        diameters_mm = _diameters_mm(inserts)
        for diameter_mm in np.unique(diameters_mm):
            same_size = diameters_mm == diameter_mm
            ranks = readings[..., same_size].argsort().argsort()
            wanted[..., same_size] = np.sort(expected_red[same_size])[ranks]

    # The score is the part of the misfit to a plain body that the inserts explain.
    contrasts = readings - planes.body_red[:, None, None]
    scores = np.nan_to_num(contrasts**2 - (readings - wanted) ** 2).sum(2)
    scores = ndimage.uniform_filter1d(scores, _SMOOTHING_PLANES, axis=0)
    best_plane, best_pose = np.unravel_index(scores.argmax(), scores.shape)

    # The inserts reach as far along the axis as their pattern keeps half of its strength.
    patterns = np.nan_to_num(contrasts[:, best_pose])
    strength = patterns @ patterns[best_plane]
    stretch_labels, _ = ndimage.label(strength >= strength[best_plane] / 2)
    in_stretch = stretch_labels == stretch_labels[best_plane]
    return cross_section(volume, body, planes.along_mm[in_stretch]), poses[best_pose]


def _trial_poses(inserts: list[Insert]) -> list[LayoutPose]:
    circumference_mm = 2 * np.pi * np.abs(_places_mm(inserts)).max()
    steps = _STEPS_PER_DIAMETER * circumference_mm / _diameters_mm(inserts).min()
    count = int(np.clip(steps, 1, _MOST_TURNS))
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    return [LayoutPose(complex(turn), mirrored) for mirrored in (False, True) for turn in turns]


def _trial_readings(
    planes: BodyPlanes, pixel_mm: float, poses: list[LayoutPose], inserts: list[Insert]
) -> Float[np.ndarray, "planes poses inserts"]:
    """The smoothed RED where each insert would be."""
    sigma_pixels = _SMOOTHING_DIAMETERS * _diameters_mm(inserts).min() / pixel_mm
    smooth = ndimage.gaussian_filter(planes.red, (0, sigma_pixels, sigma_pixels), truncate=2)
    described_mm = _places_mm(inserts)
    places_mm = np.array([pose(described_mm) for pose in poses])
    axis_index = smooth.shape[1] // 2
    rows = axis_index + places_mm.imag / pixel_mm
    columns = axis_index + places_mm.real / pixel_mm
    return np.stack([ndimage.map_coordinates(plane, [rows, columns], order=1) for plane in smooth])


def _simplest_arrangement(
    section: CrossSection,
    pose: LayoutPose,
    layout: Layout,
    expected_red: Float[np.ndarray, " n"],
    is_landmark: Bool[np.ndarray, " n"],
) -> _Arrangement:
    """Assign the inserts to holes, in the pose that moves the fewest and turns the least.

    A symmetric layout fits in several poses. This choice keeps the inserts' names from scan to scan.
    """
    places_mm = _places_mm(layout.inserts)
    diameters_mm = _diameters_mm(layout.inserts)
    may_fill = _possible_holes(layout, expected_red, is_landmark)
    cost_of_moving = np.where(np.eye(len(places_mm), dtype=bool), 0, _FAINTEST_RED**2)
    arrangements = []
    for candidate in _equivalent_poses(pose, places_mm, may_fill):
        holes = zip(candidate(places_mm), diameters_mm, strict=True)
        hole_red = np.array([section.core_red(place_mm, diameter_mm) for place_mm, diameter_mm in holes])
        misfit = np.where(is_landmark, (expected_red[:, None] - hole_red) ** 2, 0)
        cost = np.where(may_fill, np.nan_to_num(misfit) + cost_of_moving, np.inf)
        _, hole_indices = optimize.linear_sum_assignment(cost)
        arrangements.append(_Arrangement(candidate, hole_indices))

    def complexity(arrangement: _Arrangement) -> tuple[int, bool, float]:
        return arrangement.moved, arrangement.pose.mirrored, float(abs(np.angle(arrangement.pose.turn)))

    return min(arrangements, key=complexity)


def _possible_holes(
    layout: Layout, expected_red: Float[np.ndarray, " n"], is_landmark: Bool[np.ndarray, " n"]
) -> Bool[np.ndarray, "n n"]:
    """Whether an insert may be in a hole, as `[insert, hole]`. It may always be in its own."""
    diameters_mm = _diameters_mm(layout.inserts)
    same_size = diameters_mm[:, None] == diameters_mm
    interchangeable = (expected_red[:, None] == expected_red) | layout.movable
    both_landmarks = np.outer(is_landmark, is_landmark)
    neither_landmark = np.outer(~is_landmark, ~is_landmark)
    may_swap = same_size & ((both_landmarks & interchangeable) | neither_landmark)
    return may_swap | np.eye(len(diameters_mm), dtype=bool)


def _equivalent_poses(
    pose: LayoutPose, places_mm: Complex[np.ndarray, " n"], may_fill: Bool[np.ndarray, "n n"]
) -> Iterator[LayoutPose]:
    """This pose, and the others that put each insert where this one has a hole that it may fill."""
    yield pose
    outermost_mm = places_mm[np.abs(places_mm).argmax()]
    if outermost_mm == 0:
        return
    holes_mm = pose(places_mm)
    for mirrored, hole_mm in itertools.product((False, True), holes_mm):
        # Turn the outermost insert towards that hole, and see where the others land.
        angle = np.angle(hole_mm / LayoutPose(mirrored=mirrored)(outermost_mm))
        other = LayoutPose(complex(abs(pose.turn) * np.exp(1j * angle)), mirrored)
        lands_in = np.abs(other(places_mm)[:, None] - holes_mm) < _SAME_PLACE * abs(outermost_mm)
        if (may_fill & lands_in).any(1).all():
            yield other


def _refined_pose(
    section: CrossSection,
    pose: LayoutPose,
    holes: list[Insert],
    expected_red: Float[np.ndarray, " n"],
    stands_out: Bool[np.ndarray, " n"],
) -> tuple[LayoutPose, Bool[np.ndarray, " n"]]:
    """Fit the turn and the scale to the discs that the image shows, and say which inserts are in place."""
    described_mm = _places_mm(holes)
    diameters_mm = _diameters_mm(holes)
    for slack in _PLACE_SLACKS:
        places_mm = pose(described_mm)
        discs = zip(places_mm, diameters_mm, expected_red, strict=True)
        centers_mm = np.array([_disc_center(section, *disc) for disc in discs])
        is_in_place = stands_out & (np.abs(centers_mm - places_mm) < slack * diameters_mm)
        if is_in_place.sum() < max(PhantomTolerances.min_found_share * stands_out.sum(), 1):
            raise InputError(
                f"only {is_in_place.sum()} of the {stands_out.sum()} inserts that should stand out are in "
                "place, at any turn. They may lie outside the beam, or this is another phantom"
            )
        before_mm = places_mm[is_in_place]
        if before_mm.any():  # an insert on the axis tells nothing of the turn
            factor = np.vdot(before_mm, centers_mm[is_in_place]) / np.vdot(before_mm, before_mm)
            pose = LayoutPose(complex(pose.turn * factor), pose.mirrored)
    return pose, is_in_place


def _disc_center(
    section: CrossSection, place_mm: complex, diameter_mm: float, expected_red: float
) -> complex:
    """The centre of a disc of about this size and RED at about this place. It is NaN if there is none."""
    surrounding_red = section.surrounding_red(place_mm, diameter_mm)
    contrast = section.core_red(place_mm, diameter_mm) - surrounding_red
    expected_contrast = expected_red - surrounding_red
    if expected_contrast == 0 or not _CONTRAST_RANGE[0] < contrast / expected_contrast < _CONTRAST_RANGE[1]:
        return complex(np.nan)
    distance_mm = np.abs(section.places_mm - place_mm)
    over_half_contrast = (section.red - surrounding_red) / contrast > 0.5
    labels, _ = ndimage.label(over_half_contrast & (distance_mm < diameter_mm))
    disc_mm = section.places_mm[labels == labels.flat[distance_mm.argmin()]]
    width_mm = 2 * np.sqrt(len(disc_mm) / np.pi) * section.pixel_mm
    if not _DIAMETER_RANGE[0] < width_mm / diameter_mm < _DIAMETER_RANGE[1]:
        return complex(np.nan)
    return complex(disc_mm.mean())


def _is_present(section: CrossSection, insert: Insert, expected_red: float) -> bool:
    """An optional insert is there if its place reads more like it than like the body.

    One of unknown material is there if its place reads clearly unlike the body.
    """
    if not insert.optional:
        return True
    core_red = section.core_red(insert.place_mm, insert.diameter_mm)
    contrast = abs(core_red - section.surrounding_red(insert.place_mm, insert.diameter_mm))
    if np.isnan(expected_red):
        return bool(contrast > 2 * _FAINTEST_RED)
    return bool(contrast > abs(core_red - expected_red))
