"""Where a layout's inserts lie in a cylinder: how far along it, how turned, and whether mirrored."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy import ndimage, optimize

from jdcbct._util.errors import InputError
from jdcbct.geometry.grid import centred
from jdcbct.jobs.qa.sampling import Cylinder, Volume, seen_median
from jdcbct.simulate.layout import Insert, Layout

_FAINTEST = 0.03  # of an insert's contrast, in RED
_UNIFORM_SHARE = 0.7  # of a plain cylinder's length; its ends may hold caps and plugs
_FOUND_SHARE = 2 / 3  # of the evident inserts; the rest are reported as wrong


class Section(eqx.Module):
    """The mean image across a stretch of a cylinder, about its centre."""

    cylinder: Cylinder
    length_mm: float
    places_mm: Complex[np.ndarray, "n n"]
    red: Float[np.ndarray, "n n"]
    pixel_mm: float

    def ring(self, place_mm: complex, inner_mm: float, outer_mm: float) -> float:
        """The median between two radii, as far as that is inside the cylinder."""
        apart = np.abs(self.places_mm - place_mm)
        inside = np.abs(self.places_mm) < self.cylinder.radius_mm
        return seen_median(self.red[inside & (apart >= inner_mm) & (apart <= outer_mm)])

    def levels(self, place_mm: complex, diameter_mm: float) -> tuple[float, float]:
        """The RED in the core of an insert and around it."""
        blur_mm = 3 * self.pixel_mm
        core = self.ring(place_mm, 0, diameter_mm / 4)
        return core, self.ring(place_mm, diameter_mm / 2 + blur_mm, diameter_mm / 2 + 2 * blur_mm)


class Pose(eqx.Module):
    """From a layout to a section: mirror in u if need be, then multiply by `turn`, which also scales."""

    turn: complex = 1 + 0j
    mirrored: bool = False

    def __call__(self, place_mm: Any) -> Any:
        return self.turn * (np.conj(place_mm) if self.mirrored else place_mm)


class Match(eqx.Module):
    """A layout as found: each insert at its place in the section, and which are not as described."""

    section: Section
    pose: Pose = Pose()
    inserts: tuple[Insert, ...] = ()
    amiss: tuple[Insert, ...] = ()
    moved: int = 0


def _places_and_sizes(inserts: Sequence[Insert]) -> tuple[Complex[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    return np.array([each.place_mm for each in inserts]), np.array([each.diameter_mm for each in inserts])


def _planes(volume: Volume, cylinder: Cylinder) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n v u"]]:
    """Planes across the cylinder through the whole volume, and how far along it each is."""
    along = (volume.grid.coordinates(0) - cylinder.center_mm[2]) / cylinder.axis[2]
    places = cylinder.places_mm(volume.pixel_mm)
    return along, np.stack([volume.at(cylinder.points_mm(places, mm)) for mm in along])


def _body_levels(
    volume: Volume, cylinder: Cylinder, planes: Float[np.ndarray, "n v u"]
) -> Float[np.ndarray, " n"]:
    inner = np.abs(cylinder.places_mm(volume.pixel_mm)) < 0.75 * cylinder.radius_mm
    return np.array([seen_median(plane[inner]) for plane in planes])


def _section(volume: Volume, cylinder: Cylinder, along: Float[np.ndarray, " run"]) -> Section:
    """Across the middle half of a run of planes, away from blurred ends and the cone's artefacts."""
    step = volume.grid.voxel_size[0]
    length = max(float(np.ptp(along) + step) / 2, step)
    cylinder = dataclasses.replace(cylinder, center_mm=cylinder.points_mm(0, along.mean()))
    places = cylinder.places_mm(volume.pixel_mm / 2)
    red = np.mean([volume.at(cylinder.points_mm(places, mm)) for mm in centred(int(length / step), step)], 0)
    return Section(cylinder, length, places, red, volume.pixel_mm / 2)


def _run_about(good: Bool[np.ndarray, " n"], index: Any) -> Bool[np.ndarray, " n"]:
    labels = ndimage.label(good)[0]
    return labels == labels[index]


def find_uniform(volume: Volume, cylinder: Cylinder) -> Section:
    """The middle of the stretch that holds no insert, which must be most of the cylinder."""
    along, planes = _planes(volume, cylinder)
    levels = np.nan_to_num(_body_levels(volume, cylinder, planes))
    radius = np.abs(cylinder.places_mm(volume.pixel_mm))
    smooth = ndimage.gaussian_filter(planes, (0, 1.5, 1.5), truncate=2)
    # Cupping and rings are a scan's faults, to be measured; so each ring is compared with itself.
    rings = np.round(radius / volume.pixel_mm)
    odd = np.zeros(len(along))
    for ring in np.unique(rings[radius < 0.8 * cylinder.radius_mm]):
        values = np.nan_to_num(smooth[:, rings == ring])
        odd += (np.abs(values - np.median(values, 1, keepdims=True)) > 0.1 * levels[:, None]).sum(1)
    solid = levels > 0.8 * levels.max()
    labels = ndimage.label(solid & (odd < 0.003 * radius.size))[0]
    lengths = np.bincount(labels, minlength=2)[1:]
    if lengths.max() <= _UNIFORM_SHARE * solid.sum():
        raise InputError(
            "the cylinder in the image is not uniform: it holds inserts, or is another phantom; name that one"
        )
    return _section(volume, cylinder, along[labels == 1 + lengths.argmax()])


def _search(
    volume: Volume,
    cylinder: Cylinder,
    inserts: list[Insert],
    expected: Float[np.ndarray, " n"],
    movable: bool,
) -> tuple[Section, Pose]:
    """Try every plane, turn and hand, for the least squared misfit of the inserts' readings."""
    places, sizes = _places_and_sizes(inserts)
    smallest = sizes.min()
    along, planes = _planes(volume, cylinder)
    body = _body_levels(volume, cylinder, planes)[:, None, None]
    count = int(np.clip(16 * np.pi * np.abs(places).max() / smallest, 1, 1440))
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    poses = [Pose(complex(turn), mirrored) for mirrored in (False, True) for turn in turns]
    at = np.array([pose(places) for pose in poses]) / volume.pixel_mm + (1 + 1j) * (planes.shape[1] // 2)
    sigma = smallest / 6 / volume.pixel_mm
    smooth = ndimage.gaussian_filter(planes, (0, sigma, sigma), truncate=2)
    read = np.stack([ndimage.map_coordinates(plane, [at.imag, at.real], order=1) for plane in smooth])
    wanted = np.tile(expected, (*read.shape[:2], 1))
    for alike in (sizes == size for size in np.unique(sizes) if movable):
        wanted[..., alike] = np.sort(expected[alike])[read[..., alike].argsort().argsort()]
    # What the inserts explain, beyond a plain body. A thin feature of another module counts for little.
    gain = np.nan_to_num((read - body) ** 2 - (read - wanted) ** 2).sum(2)
    plane, best = np.unravel_index(ndimage.uniform_filter1d(gain, 3, 0).argmax(), gain.shape)
    contrast = np.nan_to_num(read[:, best] - body[:, 0])
    likeness = contrast @ contrast[plane]
    return _section(volume, cylinder, along[_run_about(likeness >= likeness[plane] / 2, plane)]), poses[best]


def _center_of(section: Section, place_mm: complex, diameter_mm: float, expected: float) -> complex:
    """The centre of a disc of about this size and RED at about this place; NaN if there is none."""
    core, around = section.levels(place_mm, diameter_mm)
    contrast = expected - around
    if not 0.4 * contrast**2 < (core - around) * contrast < 2.5 * contrast**2:
        return complex(np.nan)
    apart = np.abs(section.places_mm - place_mm)
    labels = ndimage.label(((section.red - around) / (core - around) > 0.5) & (apart < diameter_mm))[0]
    disc = section.places_mm[labels == labels.flat[apart.argmin()]]
    width_mm = 2 * np.sqrt(len(disc) / np.pi) * section.pixel_mm
    return complex(disc.mean() if 0.75 < width_mm / diameter_mm < 1.35 else np.nan)


def _equal_poses(
    pose: Pose, places: Complex[np.ndarray, " n"], fits: Bool[np.ndarray, "n n"]
) -> Iterator[Pose]:
    """Those that a symmetric layout cannot tell from this one. `fits` is by insert and hole."""
    yield pose
    outermost = places[np.abs(places).argmax()]
    for mirrored, target in itertools.product((False, True), pose(places) if outermost else ()):
        angle = np.angle(target / Pose(mirrored=mirrored)(outermost))
        other = Pose(complex(abs(pose.turn) * np.exp(1j * angle)), mirrored)
        if (fits & (np.abs(other(places)[:, None] - pose(places)) < 1e-3 * abs(outermost))).any(1).all():
            yield other


def _arranged(
    section: Section,
    pose: Pose,
    layout: Layout,
    expected: Float[np.ndarray, " n"],
    sure: Bool[np.ndarray, " n"],
) -> tuple[Pose, Int[np.ndarray, " n"]]:
    """Each insert's hole, in the pose that moves the fewest and turns the least, so that names stay put."""
    (places, sizes), own = _places_and_sizes(layout.inserts), np.arange(len(expected))
    alike = (expected[:, None] == expected) | layout.movable
    fits = (own[:, None] == own) | (alike & (sizes[:, None] == sizes) & np.outer(sure, sure))
    fits |= (sizes[:, None] == sizes) & np.outer(~sure, ~sure)
    choices = []
    for each in _equal_poses(pose, places, fits):
        cores = [section.ring(at, 0, size / 4) for at, size in zip(each(places), sizes, strict=True)]
        misfit = np.nan_to_num((expected[:, None] - cores) ** 2 * sure) + _FAINTEST**2 * (own[:, None] != own)
        choices.append((each, optimize.linear_sum_assignment(np.where(fits, misfit, np.inf))[1]))
    return min(choices, key=lambda c: ((c[1] != own).sum(), c[0].mirrored, abs(np.angle(c[0].turn))))


def _is_present(section: Section, insert: Insert, expected: float) -> bool:
    """An optional insert is there if its place is more like it, or for an unknown one unlike the body."""
    core, around = section.levels(insert.place_mm, insert.diameter_mm)
    least = 2 * _FAINTEST if np.isnan(expected) else abs(core - expected)
    return not insert.optional or bool(abs(core - around) > least)


def find_inserts(
    volume: Volume, cylinder: Cylinder, layout: Layout, expected: Float[np.ndarray, " n"]
) -> Match:
    """`expected` is roughly what each insert reads, or NaN if that is unknown."""
    sure = np.isfinite(expected) & [not each.optional for each in layout.inserts]
    if not sure.any():
        raise InputError("it needs an insert of a known material that is not optional")
    guides = list(itertools.compress(layout.inserts, sure))
    section, pose = _search(volume, cylinder, guides, expected[sure], layout.movable)
    pose, holes = _arranged(section, pose, layout, expected, sure)
    places, sizes = _places_and_sizes([layout.inserts[hole] for hole in holes])
    contrast = np.nan_to_num(np.abs(expected - section.ring(0j, 0, 0.75 * cylinder.radius_mm)) * sure)
    evident = contrast > max(_FAINTEST, 0.1 * contrast.max())
    for slack in (0.3, 0.15):  # of a diameter; the second keeps an insert's core inside it
        centers = np.array([_center_of(section, *a) for a in zip(pose(places), sizes, expected, strict=True)])
        found = evident & (np.abs(centers - pose(places)) < slack * sizes)
        if found.sum() < max(_FOUND_SHARE * evident.sum(), 1):
            raise InputError(
                f"only {found.sum()} of the {evident.sum()} inserts that should stand out are in place, at "
                "any turn. They may lie outside the beam, or this is another phantom"
            )
        if (start := pose(places[found])).any():
            change = np.vdot(start, centers[found]) / np.vdot(start, start)
            pose = Pose(complex(pose.turn * change), pose.mirrored)
    pairs = zip(layout.inserts, pose(places).tolist(), strict=True)
    inserts = [dataclasses.replace(each, place_mm=place) for each, place in pairs]
    held = tuple(each for each, red in zip(inserts, expected, strict=True) if _is_present(section, each, red))
    amiss = tuple(itertools.compress(inserts, evident & ~found))
    return Match(section, pose, held, amiss, int((holes != np.arange(len(holes))).sum()))
