"""How well two images' detail agrees in a pose, and the poses in which it agrees best, by SimpleITK."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from jdcbct.jobs.planning_ct.detail import Detail
from jdcbct.jobs.planning_ct.placed import Affine, composed, translation

_LEAST_OVERLAP = 0.4  # of the scan's voxels that count; a smaller part can match by chance
_CANDIDATE_SHIFTS = 3
_PEAK_WIDTH_VOXELS = 5
_SAMPLED_VOXELS = 20_000


class PoseFit(NamedTuple):
    """A map from the scan's (x, y, z, 1) to the CT's, and the `agreement` of their detail in it."""

    agreement: float
    pose: Affine


def _as_transform(pose: Affine, centre: np.ndarray) -> Any:
    """The pose as SimpleITK's rigid transform, whose parameters rotate about `centre`."""
    transform = sitk.VersorRigid3DTransform()
    transform.SetCenter(centre.tolist())
    transform.SetRotation(Rotation.from_matrix(pose[:, :3]).as_quat(canonical=True).tolist())
    transform.SetTranslation((pose @ [*centre, 1] - centre).tolist())
    return transform


def agreement(scan: Detail, ct: Detail, pose: Affine) -> float:
    """The correlation of `scan` and `ct` in `pose`, where both count; 0 if that is too little of the scan."""
    transform = _as_transform(pose, np.zeros(3))
    ct_values = sitk.GetArrayFromImage(sitk.Resample(ct.image, scan.image, transform))
    ct_counts = sitk.GetArrayFromImage(sitk.Resample(ct.mask, scan.image, transform)) > 0
    scan_counts = sitk.GetArrayViewFromImage(scan.mask) > 0
    overlap = scan_counts & ct_counts
    if overlap.sum() < max(_LEAST_OVERLAP * scan_counts.sum(), 2):
        return 0.0
    of_scan = sitk.GetArrayViewFromImage(scan.image)[overlap]
    of_ct = ct_values[overlap]
    if not of_scan.std() * of_ct.std() > 1e-8:
        return 0.0
    return float(np.corrcoef(of_scan, of_ct)[0, 1])


def _in_units(image: Any, unit_mm: float) -> Any:
    image = sitk.Image(image)
    image.SetSpacing([mm / unit_mm for mm in image.GetSpacing()])
    image.SetOrigin([mm / unit_mm for mm in image.GetOrigin()])
    return image


@contextlib.contextmanager
def _itk_silenced() -> Iterator[None]:
    was_shown = sitk.ProcessObject.GetGlobalWarningDisplay()
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    try:
        yield
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(was_shown)


def _gradient_ascent(voxel_size: float, sampled_share: float) -> Any:
    """A method that maximises the correlation, in steps from half a voxel down to a hundredth."""
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetMetricSamplingStrategy(method.REGULAR)
    method.SetMetricSamplingPercentage(sampled_share, seed=1)
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetInterpolator(sitk.sitkLinear)
    method.SetNumberOfWorkUnits(2)  # so that it sums in one order on any machine
    method.SetOptimizerAsRegularStepGradientDescent(
        learningRate=voxel_size / 2,
        minStep=voxel_size / 100,
        numberOfIterations=100,
        relaxationFactor=0.6,
        gradientMagnitudeTolerance=1e-12,
    )
    return method


def refined(scan: Detail, ct: Detail, start: Affine) -> PoseFit:
    """The best pose of `scan` in `ct` near the pose `start`, in all six degrees of freedom."""
    points_mm = scan.points_mm()
    # The optimiser's steps have one length in all parameters. In this unit a shift counts as much as a turn.
    unit_mm = 2 * float(points_mm.std(axis=0).max())
    fixed = _in_units(scan.image, unit_mm)
    method = _gradient_ascent(fixed.GetSpacing()[0], min(_SAMPLED_VOXELS / len(points_mm), 1.0))
    method.SetMetricFixedMask(_in_units(scan.mask, unit_mm))
    method.SetMetricMovingMask(_in_units(ct.mask, unit_mm))
    # Only a small correction to the start is fitted, which keeps the optimiser far from a half turn.
    correction = _as_transform(np.eye(3, 4), points_mm.mean(axis=0) / unit_mm)
    method.SetMovingInitialTransform(_as_transform(start / [1, 1, 1, unit_mm], np.zeros(3)))
    method.SetInitialTransform(correction)
    try:
        with _itk_silenced():
            method.Execute(fixed, _in_units(ct.image, unit_mm))
    except RuntimeError:  # the scan slid off the CT
        return PoseFit(0.0, start)
    rotation = np.reshape(correction.GetMatrix(), (3, 3))
    shift_mm = unit_mm * np.array(correction.TransformPoint((0.0, 0.0, 0.0)))
    pose = composed(start, np.column_stack([rotation, shift_mm]))
    return PoseFit(agreement(scan, ct, pose), pose)


def _at_origin(image: Any) -> Any:
    image = sitk.Cast(image, sitk.sitkFloat32)
    image.SetOrigin((0.0, 0.0, 0.0))
    return image


def likely_shifts(scan: Detail, ct: Detail) -> list[Affine]:
    """The few shifts of `scan` at which it correlates best with `ct`. Fourier transforms try all at once."""
    correlator = sitk.MaskedFFTNormalizedCorrelationImageFilter()
    least_overlap = int(_LEAST_OVERLAP * sitk.GetArrayViewFromImage(scan.mask).sum())
    correlator.SetRequiredNumberOfOverlappingPixels(least_overlap)
    inputs = [_at_origin(image) for image in (ct.image, scan.image, ct.mask, scan.mask)]
    correlation = sitk.GetArrayFromImage(correlator.Execute(*inputs))

    is_peak = correlation == ndimage.maximum_filter(correlation, _PEAK_WIDTH_VOXELS)
    peaks = np.where(is_peak, correlation, -1)
    highest = np.argsort(-peaks, axis=None)[:_CANDIDATE_SHIFTS]
    indices_xyz = np.column_stack(np.unravel_index(highest, peaks.shape))[:, ::-1]
    # At the index 0, the scan's last voxel lies on the CT's first.
    first_voxels = indices_xyz + 1 - scan.image.GetSize()
    first_voxels_mm = first_voxels * ct.image.GetSpacing() + ct.image.GetOrigin()
    return [translation(place_mm - scan.image.GetOrigin()) for place_mm in first_voxels_mm]
