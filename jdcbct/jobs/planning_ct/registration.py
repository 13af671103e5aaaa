"""The rigid pose of a reconstructed image in a planning CT, by SimpleITK.

Both images are reduced to their detail, so that shading, a CT's table and a wrong scale do not count. It is
brought to one contrast everywhere, or a few strong edges would set the pose of a body that has bent. Every
shift is tried at once by Fourier transforms, and the best few are refined in all six degrees of freedom.
"""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.spatial.transform import Rotation

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import PlanningCt, Registration
from jdcbct.geometry.grid import Grid
from jdcbct.jobs.planning_ct.placed import Affine, Placed, composed, voxels_to_mm
from jdcbct.physics.hounsfield import red_of

_CELLS = 28  # across what the scan sees, in the search
_FINER = 3.0
_DETAIL = (0.7, 3.0)  # the Gaussians whose difference is kept, in voxels
_SOLID_RED, _BONE_RED, _FAINT_RED, _GRAIN_RED = 0.4, 2.0, 0.03, 0.002
_CANDIDATES, _SAMPLES, _LEAST_OVERLAP = 3, 20_000, 0.4
_SOUND, _POOR, _CLEARLY_BETTER = 0.7, 0.5, 0.05  # agreements
_LEAST_FALL = 0.03  # of the agreement, when the pose is moved by a voxel of the search
_WIDEST_TURN_DEG = 15.0
# Head or feet first; supine, prone or on either side.
_LYING = Rotation.from_euler("yz", [(y, z) for y in (0, 180) for z in (0, 180, 90, 270)], degrees=True)
_MIRROR = np.diag([-1.0, 1, 1])
_BY_AGREEMENT = operator.attrgetter("agreement")


class _Detail(NamedTuple):
    """An image's detail on a grid along the axes, and where it counts."""

    image: Any
    mask: Any


class _Fit(NamedTuple):
    agreement: float
    pose: Affine


def _detail(image: Placed, seen: Placed | None, voxel_mm: float) -> _Detail:
    """With no `seen`, all of it counts. Else the body does, but for its rim where the view ends."""
    grid = image.bounding_grid(voxel_mm)
    values = np.clip(image.on(grid, None), 0, _BONE_RED)
    known = (seen or Placed(np.ones_like(image.values), image.to_mm)).on(grid) > 0.5
    sharp, soft = (
        ndimage.gaussian_filter(values * known, width)
        / (ndimage.gaussian_filter(np.float32(known), width) + 1e-6)
        for width in _DETAIL
    )
    if seen is not None:
        body = ndimage.binary_dilation(known & (soft > _SOLID_RED), iterations=2)
        known = body & ndimage.minimum_filter(known, (1, 5, 5), mode="constant")
    # Where an image is quite flat, as in a CT's air, a correlation would be one of rounding errors.
    grain = np.random.default_rng(0).standard_normal(grid.shape, np.float32) * np.float32(_GRAIN_RED)
    detail = sharp - soft + grain
    detail /= np.sqrt(ndimage.gaussian_filter(detail**2, _DETAIL[1]) + _FAINT_RED**2)
    images = [sitk.GetImageFromArray(a) for a in (detail, known.astype(np.uint8))]
    for each in images:
        each.SetSpacing(grid.voxel_size[::-1])
        each.SetOrigin([float(mm) for mm in grid.origin[::-1]])
    return _Detail(*images)


def _points_mm(scan: _Detail) -> Float[np.ndarray, "n 3"]:
    voxels = np.argwhere(sitk.GetArrayViewFromImage(scan.mask))[:, ::-1]
    return voxels * scan.mask.GetSpacing() + scan.mask.GetOrigin()


def _transform(pose: Affine, centre: np.ndarray) -> Any:
    transform = sitk.VersorRigid3DTransform()
    transform.SetCenter(centre.tolist())
    transform.SetRotation(Rotation.from_matrix(pose[:, :3]).as_quat(canonical=True).tolist())
    transform.SetTranslation((pose @ [*centre, 1] - centre).tolist())
    return transform


def _agreement(scan: _Detail, ct: _Detail, pose: Affine) -> float:
    """The correlation where both are known; zero if that is too little of the scan."""
    transform, counts = _transform(pose, np.zeros(3)), sitk.GetArrayViewFromImage(scan.mask) > 0
    theirs, known = (sitk.GetArrayFromImage(sitk.Resample(a, scan.image, transform))[counts] for a in ct)
    if known.sum() < max(_LEAST_OVERLAP * len(known), 2):
        return 0.0
    ours, theirs = (a[known > 0] for a in (sitk.GetArrayViewFromImage(scan.image)[counts], theirs))
    return float(np.corrcoef(ours, theirs)[0, 1]) if ours.std() * theirs.std() > 1e-8 else 0.0


def _in_units(image: Any, unit_mm: float) -> Any:
    image = sitk.Image(image)
    image.SetSpacing([mm / unit_mm for mm in image.GetSpacing()])
    image.SetOrigin([mm / unit_mm for mm in image.GetOrigin()])
    return image


def _refined(scan: _Detail, ct: _Detail, start: Affine) -> _Fit:
    points, method = _points_mm(scan), sitk.ImageRegistrationMethod()
    # The optimiser's steps have one length in all parameters, so a shift must count as much as a turn.
    unit_mm = 2 * float(points.std(0).max())
    fixed, fixed_mask, moving, moving_mask = (_in_units(each, unit_mm) for each in (*scan, *ct))
    # A small turn after the start's, which keeps the optimiser far from a half turn.
    step = _transform(np.eye(3, 4), points.mean(0) / unit_mm)
    method.SetMovingInitialTransform(_transform(start / [1, 1, 1, unit_mm], np.zeros(3)))
    method.SetInitialTransform(step)
    method.SetMetricAsCorrelation()
    method.SetMetricFixedMask(fixed_mask)
    method.SetMetricMovingMask(moving_mask)
    method.SetMetricSamplingStrategy(method.REGULAR)
    method.SetMetricSamplingPercentage(min(_SAMPLES / len(points), 1.0), seed=1)
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetInterpolator(sitk.sitkLinear)
    method.SetNumberOfWorkUnits(2)  # sums in one order, on any machine
    voxel = fixed.GetSpacing()[0]
    method.SetOptimizerAsRegularStepGradientDescent(voxel / 2, voxel / 100, 100, 0.6, 1e-12)
    talks = sitk.ProcessObject.GetGlobalWarningDisplay()
    try:
        sitk.ProcessObject.SetGlobalWarningDisplay(False)
        method.Execute(fixed, moving)
    except RuntimeError:  # it slid off the CT
        return _Fit(0.0, start)
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(talks)
    turn = np.reshape(step.GetMatrix(), (3, 3))
    pose = composed(start, np.column_stack([turn, unit_mm * np.array(step.TransformPoint([0.0] * 3))]))
    return _Fit(_agreement(scan, ct, pose), pose)


def _likely_shifts(scan: _Detail, ct: _Detail) -> list[Affine]:
    """The highest peaks of the correlation over all shifts."""
    fewest = int(_LEAST_OVERLAP * sitk.GetArrayViewFromImage(scan.mask).sum())
    at_origin = [sitk.Cast(a, sitk.sitkFloat32) for a in (ct.image, scan.image, ct.mask, scan.mask)]
    for each in at_origin:
        each.SetOrigin([0.0] * 3)
    correlation = sitk.MaskedFFTNormalizedCorrelationImageFilter()
    correlation.SetRequiredNumberOfOverlappingPixels(fewest)
    score = sitk.GetArrayFromImage(correlation.Execute(*at_origin))
    peaks = np.where(score == ndimage.maximum_filter(score, 5), score, -1)
    best = np.column_stack(np.unravel_index(np.argsort(-peaks, None)[:_CANDIDATES], score.shape))[:, ::-1]
    shifts = (best + 1 - scan.image.GetSize()) * ct.image.GetSpacing() + ct.image.GetOrigin()
    return [np.column_stack([np.eye(3), shift - scan.image.GetOrigin()]) for shift in shifts]


def _loose_motions(scan: _Detail, ct: _Detail, fit: _Fit, step_mm: float) -> Iterator[str]:
    """The shifts and turns, in the scan's axes, that hardly lower the agreement."""
    points = _points_mm(scan)
    centre = points.mean(0)

    def agreement_after(shift: np.ndarray, angles: np.ndarray) -> float:
        turn = Rotation.from_rotvec(angles).as_matrix()
        return _agreement(scan, ct, composed(fit.pose, np.c_[turn, centre - turn @ centre + shift]))

    for name, axis in zip("xyz", np.eye(3), strict=True):
        arm_mm = np.linalg.norm(np.cross(points - centre, axis), axis=1).mean()
        for motion, shift, angle in (("shift along", step_mm, 0), ("turn about", 0, step_mm / arm_mm)):
            moved = max(agreement_after(way * shift * axis, way * angle * axis) for way in (-1, 1))
            if moved > (1 - _LEAST_FALL) * fit.agreement:
                yield f"{motion} {name}"


def _doubts(fit: _Fit, lying: Affine, loose: list[str], name: str) -> Iterator[Doubt]:
    if fit.agreement < _SOUND:
        yield Doubt(
            "registration",
            f"the scan's detail agrees with the CT {name} by only {fit.agreement:.2f}, where {_SOUND} or "
            "more is usual; the anatomy may have changed, or the pose be wrong. Look at the overlay",
        )
    if loose:
        yield Doubt(
            "registration",
            f"the scan has too little detail to fix its pose in the CT {name}: a {' or '.join(loose)} fits "
            "as well. Look at the overlay",
        )
    turn_deg = np.rad2deg(Rotation.from_matrix(fit.pose[:, :3] @ lying[:, :3].T).magnitude())
    if turn_deg > _WIDEST_TURN_DEG:
        yield Doubt(
            "registration",
            f"the scan fits the CT {name} only when turned by {turn_deg:.0f}°, and is used so. Check how "
            "the patient lay in each, and the scan's angles",
        )


def find_pose(
    red: Float[np.ndarray, "z y x"],
    grid: Grid,
    seen: Bool[np.ndarray, "z y x"] | None,
    ct: PlanningCt,
    lying: Affine,
) -> tuple[Registration, list[Doubt]]:
    """The pose and the doubts about it. One that fails is refused.

    Only the `seen` voxels count. `lying` takes the grid's axes to those that the patient should have.
    """
    known = np.ones(grid.shape, bool) if seen is None else seen
    if not (solid := known & (red > _SOLID_RED)).any():
        raise InputError(f"the scan shows no body to register to the CT {ct.name}; see `jdcbct info`")
    box = ndimage.find_objects(solid.astype(np.int8))[0]
    coarse_mm = (np.array([part.stop - part.start for part in box]) * grid.voxel_size).max() / _CELLS
    fine_mm = max(coarse_mm / _FINER, min(grid.voxel_size))
    ours = [Placed(np.asarray(a, np.float32), voxels_to_mm(grid)).binned(fine_mm) for a in (red, known)]
    theirs = Placed(red_of(ct), ct.to_patient).binned(fine_mm)
    coarse_ct, fine_ct = (_detail(theirs, None, mm) for mm in (coarse_mm, fine_mm))

    def detail(pose: Affine, voxel_mm: float) -> _Detail:
        return _detail(ours[0].moved(pose), ours[1].moved(pose), voxel_mm)

    def search(start: Affine) -> _Fit:
        """From the scan as `start` moves it."""
        if len(_points_mm(scan := detail(start, coarse_mm))) < _CELLS:
            return _Fit(0.0, start)
        shifts = _likely_shifts(scan, coarse_ct)
        best = max((_refined(scan, coarse_ct, each) for each in shifts), key=_BY_AGREEMENT)
        if best.agreement > _POOR - _CLEARLY_BETTER:
            best = _refined(detail(start, fine_mm), fine_ct, best.pose)
        return _Fit(best.agreement, composed(best.pose, start))

    # A mirrored scan of a body fits fairly well too, so that is always tried.
    plain: list[_Fit] = []
    mirrored: list[_Fit] = []
    for turn in _LYING.as_matrix():
        plain.append(search(turn @ lying))
        mirrored.append(search(turn @ _MIRROR @ lying))
        if max(plain[-1].agreement, mirrored[-1].agreement) >= _SOUND:
            break
    fit, rival = (max(fits, key=_BY_AGREEMENT) for fits in (plain, mirrored))
    if rival.agreement > max(fit.agreement + _CLEARLY_BETTER, _POOR):
        raise InputError(
            f"the scan fits the mirror image of the CT {ct.name} better than the CT itself, by "
            f"{rival.agreement:.2f} against {fit.agreement:.2f}; check the scan's left and right with a "
            "marker (docs/your-own-scanner.md), and the directions in the CT's header"
        )
    if fit.agreement < _POOR:
        raise InputError(
            f"the scan cannot be registered to the CT {ct.name}: at best their detail agrees by "
            f"{fit.agreement:.2f}, and {_POOR} is needed. Check that the CT is this patient's and holds "
            "the part that was scanned, or go on without it"
        )
    loose = list(_loose_motions(detail(np.eye(3, 4), fine_mm), fine_ct, fit, coarse_mm))
    registration = Registration(fit.pose, fit.agreement, ct.name, ct.fingerprint())
    return registration, list(_doubts(fit, lying, loose, ct.name))


def small_motion(
    image: Float[np.ndarray, "z y x"],
    twin: Float[np.ndarray, "z y x"],
    counts: Bool[np.ndarray, "z y x"],
    grid: Grid,
) -> Affine:
    """From an image to a twin that nearly lies on it, by the voxels that count. Nil if they are unlike."""
    voxel_mm, places = max(grid.voxel_size), voxels_to_mm(grid)
    ours, theirs = (_detail(Placed(each, places), None, voxel_mm) for each in (image, twin))
    kept = Placed(counts.astype(np.float32), places)
    mask = sitk.GetImageFromArray((kept.on(kept.bounding_grid(voxel_mm)) > 0.5).astype(np.uint8))
    mask.CopyInformation(ours.mask)
    fit = _refined(_Detail(ours.image, mask), theirs, np.eye(3, 4))
    return fit.pose if fit.agreement > _POOR else np.eye(3, 4)
