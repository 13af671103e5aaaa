"""A result on a planning CT's grid, slice by slice, with the CT in the places that the scan leaves open."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Real

from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.data.result import Result
from jdcbct.io.volumes.quantity import Quantity
from jdcbct.jobs.planning_ct.placed import Affine, composed, inverted, voxels_to_mm
from jdcbct.physics.hounsfield import continued, table_of

_SOLID_RED, _EMPTY_RED = 0.5, 0.1
_LEAST_CUT = 0.002  # of the matter in the CT


def _averaged(
    values: Real[np.ndarray, "z y x"], to_source: Affine, shape: tuple[int, ...]
) -> Iterator[Float[np.ndarray, "j i"]]:
    """Each slice of another lattice, whose indices `to_source` takes to ours. Beyond the values is zero.

    A voxel is the mean of as many interpolated samples as it spans voxels of ours.
    """
    import SimpleITK  # slow to import

    source = SimpleITK.GetImageFromArray(np.asarray(values, np.float32))
    transform = SimpleITK.AffineTransform(to_source[:, :3].ravel().tolist(), to_source[:, 3].tolist())
    samples = np.ceil(np.linalg.norm(to_source[:, :3], axis=0) - 0.05).clip(1).astype(int)
    corners = np.array(list(itertools.product(*((-0.5, n - 0.5) for n in values.shape[::-1]), [1])))
    reach = corners @ inverted(to_source).T
    low, high = np.clip([np.floor(reach.min(0)), np.ceil(reach.max(0)) + 1], 0, shape[::-1]).astype(int)
    size = np.append((high - low)[:2], 1)
    for index in range(shape[0]):
        plane = np.zeros(shape[1:], np.float32)
        if low[2] <= index < high[2] and size.all():
            first = np.append(low[:2], index) + (1 / samples - 1) / 2
            fine = SimpleITK.Resample(
                source, (size * samples).tolist(), transform, SimpleITK.sitkLinear, first.tolist(),
                (1 / samples).tolist(),
            )  # fmt: skip
            cells = SimpleITK.BinShrink(fine, samples.tolist())
            plane[low[1] : high[1], low[0] : high[0]] = SimpleITK.GetArrayFromImage(cells)[0]
        yield plane


def onto_ct(
    result: Result,
    seen: Bool[np.ndarray, "z y x"],
    ct: PlanningCt,
    pose: Affine,
    quantity: Quantity,
    fill: bool,
) -> tuple[Float[np.ndarray, "k j i"], Bool[np.ndarray, "k j i"], list[Doubt]]:
    """The quantity on the CT's grid, the voxels there that are less than half `seen`, and any doubt."""
    to_source = composed(inverted(composed(pose, voxels_to_mm(result.grid))), ct.to_patient)
    ours = _averaged(result.red * seen if fill else np.asarray(result.red), to_source, ct.hu.shape)
    shares, table = _averaged(seen.astype(np.float32), to_source, ct.hu.shape), table_of(ct)
    same_scale = quantity.table is not None and np.array_equal(quantity.table.T, continued(*table))
    solid_hu = np.interp(_SOLID_RED, table[1], table[0])
    values, unseen, solid, cut = np.empty(ct.hu.shape, np.float32), np.empty(ct.hu.shape, bool), 0, 0
    for index, (red, share, hu) in enumerate(zip(ours, shares, ct.hu, strict=True)):
        unseen[index] = share < 0.5
        if fill:
            red += (1 - share).clip(0) * np.interp(hu, *table)
        values[index] = quantity.from_red(red)
        if fill and same_scale:  # RED would lose the HU beyond the table's ends
            np.copyto(values[index], hu, where=share == 0)
        solid += int((hu > solid_hu).sum())
        cut += int(((hu > solid_hu) & unseen[index] & (red < _EMPTY_RED)).sum())
    cut_cm3 = cut * abs(np.linalg.det(ct.to_patient[:, :3])) / 1000
    message = (
        f"the scan misses {cut_cm3:.0f} cm³ ({cut / max(solid, 1):.1%}) of the body and couch in the CT, and "
        "the export is empty there, so a dose computed on it may be wrong; --fill takes them from the CT"
    )
    return values, unseen, [Doubt("cut-body", message)] * bool(cut > _LEAST_CUT * solid)
