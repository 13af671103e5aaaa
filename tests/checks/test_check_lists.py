"""The lists of checks follow the registry: what hides what, and what is said of a check that cannot run."""

import dataclasses

import numpy as np
import pytest

import jdcbct
from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.after_image.outside_view import check_cone
from jdcbct.checks.diagnosis import CHECKS_AFTER_IMAGE, check_reconstruction
from jdcbct.checks.scan import CHECKS_BEFORE_IMAGE
from jdcbct.data.doubt_codes import CODES
from jdcbct.data.doubts import Doubt, ranked
from tests.checks.made_up import reconstruction_of
from tests.support import blocks

SCAN = blocks.ball_scan(blocks.geometry())
CHECKS = CHECKS_BEFORE_IMAGE + CHECKS_AFTER_IMAGE
STRAY_SIGNAL = ["glare", "field", "grid", "spectrum", "level"]


def unchecked(scan=SCAN, **changes):
    _, skipped = ranked(check_reconstruction(reconstruction_of(scan, **changes)))
    return {check.code: check.message for check in skipped}


def test_each_check_names_registered_codes():
    assert {code for check in CHECKS for code in check.codes} <= set(CODES)


def test_a_doubt_is_looked_for_before_the_checks_that_it_hides():
    place = {code: index for index, check in enumerate(CHECKS) for code in check.codes}
    for record in CODES.values():
        for hidden in record.hides:
            assert place.get(record.code, -1) < place[hidden], f"{record.code} cannot hide {hidden}"


def test_a_perfect_reconstruction_passes_every_check():
    assert check_reconstruction(reconstruction_of(SCAN)) == []


@pytest.mark.parametrize("code", ["direction", "axis", "angles"])
def test_a_doubt_about_the_geometry_hides_the_stray_signal(code):
    earlier = (Doubt("motion", "it moved"), Doubt(code, "it is wrong"))
    assert unchecked(findings=earlier) == dict.fromkeys(STRAY_SIGNAL, "the geometry is in doubt")


def test_motion_hides_the_spectrum():
    assert unchecked(findings=(Doubt("motion", "it moved"),)) == {"spectrum": "the motion hides it"}


def test_metal_hides_angles_and_motion():
    assert list(unchecked(has_metal=True)) == ["angles", "motion"]


def test_a_doubt_from_reading_the_scan_hides_nothing():
    scan = dataclasses.replace(SCAN, doubts=(Doubt("direction", "the data cannot tell the direction"),))
    assert not unchecked(scan)


def test_a_method_that_misfits_sound_data_gets_no_check_of_its_fit():
    skipped = unchecked(fits_data=False)
    assert set(skipped) == {"angles", "motion", "materials", "misfit", *STRAY_SIGNAL}
    assert set(skipped.values()) == {"the method made-up misfits sound data too"}


@pytest.mark.parametrize(
    ("voxel_mm", "misfit", "codes"), [(30.0, 0.2, ["coarse"]), (30.0, 0.0, []), (3.0, 0.2, ["misfit"])]
)
def test_a_misfit_on_coarse_voxels_is_put_down_to_them(voxel_mm, misfit, codes):
    grid = jdcbct.default_grid(SCAN.geometry, voxel_mm)
    misfits = np.full_like(reconstruction_of(SCAN).misfit, misfit)
    made_up = reconstruction_of(SCAN, domain=grid, red=blocks.balls(grid), misfit=misfits)
    doubts, _ = ranked(check_reconstruction(made_up))
    assert [doubt.code for doubt in doubts if doubt.code in ("coarse", "misfit")] == codes
    assert codes != ["coarse"] or (len(doubts) == 1 and "30 mm" in doubts[0].message)


def test_only_a_scanner_that_is_not_commissioned_is_told_that_its_spectrum_is_unchecked():
    assert "spectrum" in unchecked(tube_moved=True)
    assert not unchecked(dataclasses.replace(SCAN, commissioned=True), tube_moved=True)


def test_a_wide_cone_is_named_with_the_heights_between_which_it_is_sound():
    geometry = jdcbct.Geometry.circular(np.arange(50) * 7.2, 200, 1100, (32, 40), 35.0)
    [doubt] = check_cone(ImageEvidence(reconstruction_of(blocks.ball_scan(geometry))))
    assert "below z = -43 mm or above z = 43 mm" in doubt.message  # 200 mm × tan 12°
