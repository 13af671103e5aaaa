"""Find a described phantom in a volume: first its body, and then its inserts."""

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.jobs.qa.beam import DetectedBeam
from jdcbct.jobs.qa.outline import find_body
from jdcbct.jobs.qa.pattern import FoundPhantom, find_inserts
from jdcbct.jobs.qa.prediction import rough_reading
from jdcbct.jobs.qa.sampling import MaskedVolume
from jdcbct.jobs.qa.section import uniform_section
from jdcbct.physics.curve import Curve
from jdcbct.physics.materials import material
from jdcbct.simulate.layout import Layout

# The search runs on binned voxels, but keeps at least this many across the body and across each insert.
_VOXELS_ACROSS_BODY = 100
_VOXELS_ACROSS_INSERT = 6
# The share by which the body may be wider or narrower than described.
_DIAMETER_SLACK_WITH_INSERTS = 0.3  # a Catphan's bare module is a quarter narrower than its housing
_DIAMETER_SLACK_PLAIN = 0.05  # a plain cylinder is known by its width alone
_GAIN_RANGE = (0.5, 1.5)  # a body that reads further off than this is another object


def find_phantom(volume: MaskedVolume, layout: Layout, curve: Curve, beam: DetectedBeam) -> FoundPhantom:
    """Find a phantom, or raise an `InputError` that says why it is not there."""
    try:
        return _find(volume, layout, curve, beam)
    except InputError as error:
        raise InputError(f"cannot find the phantom {layout.name!r}: {error}") from None


def _find(volume: MaskedVolume, layout: Layout, curve: Curve, beam: DetectedBeam) -> FoundPhantom:
    width_mm = max(volume.grid.extent[1:]) if layout.diameter_mm is None else layout.diameter_mm
    voxel_mm = width_mm / _VOXELS_ACROSS_BODY
    for insert in layout.inserts:
        voxel_mm = min(voxel_mm, insert.diameter_mm / _VOXELS_ACROSS_INSERT)
    coarse = volume.binned(voxel_mm)
    if not layout.inserts:
        body = find_body(coarse, layout.diameter_mm, _DIAMETER_SLACK_PLAIN)
        return FoundPhantom(uniform_section(coarse, body))

    body = find_body(coarse, layout.diameter_mm, _DIAMETER_SLACK_WITH_INSERTS)
    expected_red = np.full(len(layout.inserts), np.nan)
    for index, insert in enumerate(layout.inserts):
        if insert.material is not None:
            expected_red[index] = rough_reading(insert.material, curve, beam, width_mm)
    try:
        return find_inserts(coarse, body, layout, expected_red)
    except InputError:
        # A scanner that reads far off should fail the check, and not lose the phantom.
        body_material = material("water") if layout.material is None else layout.material
        gain = _gain(coarse, rough_reading(body_material, curve, beam, width_mm))
        if not _GAIN_RANGE[0] < gain < _GAIN_RANGE[1]:
            raise
        return find_inserts(coarse, body, layout, gain * expected_red)


def _gain(volume: MaskedVolume, expected_body_red: float) -> float:
    """What the bulk of the matter reads, over what the body should read."""
    matter = volume.red[volume.red > expected_body_red / 4]
    return float(np.median(matter)) / expected_body_red
