"""The coarse search for a layout's inserts, over every plane of the body and every turn.

Each hole adds a bounded amount to a trial's score. So the two densest or lightest inserts cannot outvote the
rest, and a plug in the wrong hole costs no more than its own vote.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.jobs.qa.discs import FAINTEST_RED
from jdcbct.jobs.qa.pose import LayoutPose, diameters_of, places_of
from jdcbct.jobs.qa.sampling import BodyCylinder, MaskedVolume
from jdcbct.jobs.qa.section import BodyPlanes, CrossSection, cross_section, planes_across
from jdcbct.simulate.layout import Insert, Layout

_STEPS_PER_DIAMETER = 8  # between two turns of the search, no insert moves by more than this part of one
_MOST_TURNS = 1440
_SMOOTHING_DIAMETERS = 1 / 6
_SMOOTHING_PLANES = 3  # so that a thin feature of another module counts for little

# A scanner that reads far off should fail the check, and not lose the phantom. These run from 0.5 to 1.5.
_GAINS = 1.04 ** np.arange(-17, 11)
_SAME_GAIN = 0.1
_GAIN_PENALTY = 1.0  # in votes for each unit of |ln gain|, so that few inserts prefer a sound scanner
_CONTRAST_SLACK = 0.2  # the share of its contrast by which a reading may be off and still earn half a vote
_HALF_VOTE_STEEPNESS = 2.0  # in contrasts for each diameter; a disc's edge has about 5
_BODY_VOTES = 2.0
_FILLED_HOLE_VOTES = 0.7  # for a hole that reads unlike the body, whatever is in it


class ExpectedRed(NamedTuple):
    """Roughly what a phantom's parts read on a sound scanner. It is NaN for an unknown material."""

    body: float
    inserts: Float[np.ndarray, " _"]


class RoughMatch(NamedTuple):
    """The best trial: the stretch that holds the inserts, their pose, and the factor on all readings."""

    section: CrossSection
    pose: LayoutPose
    gain: float


def landmarks_of(layout: Layout, expected: ExpectedRed) -> Bool[np.ndarray, " n"]:
    """Which inserts of the `layout` must be there, and have a known reading in `expected`."""
    return np.isfinite(expected.inserts) & [not insert.optional for insert in layout.inserts]


def search(volume: MaskedVolume, body: BodyCylinder, layout: Layout, expected: ExpectedRed) -> RoughMatch:
    """Try every plane, turn and gain, mirrored or not.

    Args:
        volume: The image.
        body: The phantom's body in it.
        layout: The phantom's description.
        expected: What its parts read.
    """
    planes = planes_across(volume, body)
    poses = _trial_poses(layout.inserts)
    readings, slopes_per_mm = _trial_readings(planes, volume.pixel_mm, poses, layout.inserts)
    body_red = planes.body_red[:, None, None]
    contrasts = np.nan_to_num(readings - body_red)
    is_landmark = landmarks_of(layout, expected)
    # The edge of a disc passes through other inserts' readings, so votes count only where the image is flat.
    steepness = slopes_per_mm * diameters_of(layout.inserts) / (np.abs(contrasts) + FAINTEST_RED)
    flatness = np.nan_to_num(_agreement(steepness, 0, _HALF_VOTE_STEEPNESS))

    scores = np.full(readings.shape[:2], -np.inf)
    gains = np.ones(readings.shape[:2])
    for gain in _GAINS:
        wanted_red = gain * expected.inserts[is_landmark]
        each_votes = _insert_votes(readings[..., is_landmark], wanted_red, body_red, layout, is_landmark)
        votes = (flatness[..., is_landmark] * each_votes).sum(-1)
        body_agreement = _agreement(planes.body_red, gain * expected.body, FAINTEST_RED)
        votes += _BODY_VOTES * np.nan_to_num(body_agreement)[:, None]
        votes -= _GAIN_PENALTY * abs(np.log(gain))
        gains[votes > scores] = gain
        scores = np.maximum(scores, votes)
    filled = np.sqrt(np.minimum(np.abs(contrasts), 1))
    scores += _FILLED_HOLE_VOTES * (flatness * filled).sum(-1)
    scores = ndimage.uniform_filter1d(scores, _SMOOTHING_PLANES, axis=0)
    best_plane, best_pose = np.unravel_index(scores.argmax(), scores.shape)

    in_stretch = _stretch_around(int(best_plane), contrasts[:, best_pose, is_landmark])
    section = cross_section(volume, body, planes.along_mm[in_stretch])
    gain = float(gains[best_plane, best_pose])
    body_gain = section.body_red / expected.body
    if abs(body_gain - gain) < _SAME_GAIN:  # the body then tells it more finely than the trials
        gain = body_gain
    return RoughMatch(section, poses[best_pose], gain)


def _agreement(
    red: Float[np.ndarray, "..."], wanted_red: Float[np.ndarray, "..."] | float, slack_red: np.ndarray | float
) -> Float[np.ndarray, "..."]:
    """It is 1 for the wanted RED, a half at the slack from it, and falls to 0."""
    return 1 / (1 + ((red - wanted_red) / slack_red) ** 2)


def _insert_votes(
    readings: Float[np.ndarray, "planes poses landmarks"],
    wanted_red: Float[np.ndarray, " landmarks"],
    body_red: Float[np.ndarray, "planes 1 1"],
    layout: Layout,
    is_landmark: Bool[np.ndarray, " n"],
) -> Float[np.ndarray, "planes poses landmarks"]:
    """How much better each hole agrees with its insert than a plain body would."""
    if layout.movable:
        wanted_red = _nearest_of_same_size(readings, wanted_red, diameters_of(layout.inserts)[is_landmark])
    slack_red = FAINTEST_RED + _CONTRAST_SLACK * np.abs(wanted_red - body_red)
    votes = _agreement(readings, wanted_red, slack_red) - _agreement(body_red, wanted_red, slack_red)
    return np.nan_to_num(votes)


def _nearest_of_same_size(
    readings: Float[np.ndarray, "planes poses n"],
    wanted_red: Float[np.ndarray, " n"],
    diameters_mm: Float[np.ndarray, " n"],
) -> Float[np.ndarray, "planes poses n"]:
    """For each hole's reading, the nearest RED of any insert that fits the hole."""
    nearest_red = np.empty(readings.shape)
    for diameter_mm in np.unique(diameters_mm):
        fits = diameters_mm == diameter_mm
        choices = np.unique(wanted_red[fits])
        midpoints = (choices[:-1] + choices[1:]) / 2
        nearest_red[..., fits] = choices[np.searchsorted(midpoints, readings[..., fits])]
    return nearest_red


def _stretch_around(plane: int, contrasts: Float[np.ndarray, "planes n"]) -> Bool[np.ndarray, " planes"]:
    """The inserts reach as far along the axis as their pattern keeps half of its strength."""
    strength = contrasts @ contrasts[plane]
    labels, _ = ndimage.label(strength >= strength[plane] / 2)
    return labels == labels[plane]


def _trial_poses(inserts: tuple[Insert, ...]) -> list[LayoutPose]:
    circumference_mm = 2 * np.pi * np.abs(places_of(inserts)).max()
    steps = _STEPS_PER_DIAMETER * circumference_mm / diameters_of(inserts).min()
    count = int(np.clip(steps, 1, _MOST_TURNS))
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    return [LayoutPose(complex(turn), mirrored) for mirrored in (False, True) for turn in turns]


def _trial_readings(
    planes: BodyPlanes, pixel_mm: float, poses: list[LayoutPose], inserts: tuple[Insert, ...]
) -> tuple[Float[np.ndarray, "planes poses inserts"], Float[np.ndarray, "planes poses inserts"]]:
    """The smoothed RED where each insert would be, and the size of its gradient there."""
    sigma_pixels = _SMOOTHING_DIAMETERS * diameters_of(inserts).min() / pixel_mm
    smooth = ndimage.gaussian_filter(planes.red, (0, sigma_pixels, sigma_pixels), truncate=2)
    described_mm = places_of(inserts)
    places_mm = np.array([pose(described_mm) for pose in poses])
    axis_index = smooth.shape[1] // 2
    rows = axis_index + places_mm.imag / pixel_mm
    columns = axis_index + places_mm.real / pixel_mm

    def sampled(images: Float[np.ndarray, "planes v u"]) -> Float[np.ndarray, "planes poses inserts"]:
        return np.stack([ndimage.map_coordinates(image, [rows, columns], order=1) for image in images])

    return sampled(smooth), sampled(np.hypot(*np.gradient(smooth, pixel_mm, axis=(1, 2))))
