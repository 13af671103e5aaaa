"""Each fault is corrected or named first. The fault table in `experiments/` does the same at real sizes."""

import dataclasses

import numpy as np
import pytest

import jdcbct
from experiments import faults
from jdcbct.checks.after_image.dark_rays import check_dark_rays, error_of_dark_rays
from jdcbct.checks.after_image.densities import doubts_about_materials
from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.after_image.stray_signal import check_spectrum
from jdcbct.checks.after_image.tissue import red_in_uniform_regions
from jdcbct.checks.diagnosis import check_reconstruction
from jdcbct.checks.scan import doubts_about_scan
from jdcbct.data.doubts import warned
from jdcbct.metrics import rmse
from jdcbct.preprocess.frames import find_bad_frames
from tests.checks.made_up import reconstruction_of
from tests.support import blocks
from tests.support.blocks import DEFAULT, codes, corrected, scattered

pytestmark = [pytest.mark.filterwarnings("ignore::jdcbct.DataWarning"), pytest.mark.xdist_group("solver")]
SCAN = blocks.ball_scan(blocks.geometry())


def found(scan):
    return {doubt.code: doubt.message for doubt in doubts_about_scan(scan)[0]}


def test_a_sound_scan_passes_every_check_and_says_that_it_is_not_commissioned():
    status = corrected().status
    assert not status.warnings and status.commissioned is False
    assert not {"spectrum", "glare", "motion"} & {each.code for each in status.unchecked}


def test_bad_frames_and_stuck_pixels_are_named_and_harmless():
    scan = faults.stuck_pixels(scattered()[0], 0.01)
    scan.data[7], scan.data[30:32] = scan.flat, 5
    result = jdcbct.reconstruct(scan, method=DEFAULT)
    assert codes(result) == ["frames", "pixels"]
    assert "blank or open beam" in (message := result.status.warnings[0].message) and "7, 30, 31," in message
    assert rmse(result.red, corrected().red) < 0.02  # 50 views are few, so each one counts
    assert blocks.means(result.red, result.grid) == pytest.approx((1, blocks.BONE), rel=0.012)
    assert len(result.scatter_nodes) == len(result.tube_output) == 50


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda scan: faults.glare(faults.drifting(scan), 0.05), "glare"),
        (lambda scan: faults.moved(scan, 4.0), "motion"),
        (lambda scan: faults.stretched_angles(scan, 0.04), "angles"),
        (lambda scan: faults.wrong_voltage(scan, 0.45), "beam"),
        (lambda scan: SCAN, "grid"),
    ],
)
def test_the_first_warning_names_the_cause(fault, cause):
    with pytest.warns(jdcbct.DataWarning) as raised:
        result = jdcbct.reconstruct(fault(scattered()[0]), method=DEFAULT)
    assert codes(result)[0] == cause
    assert [str(each.message) for each in raised] == [doubt.message for doubt in result.status.warnings]


@pytest.mark.parametrize(("stated", "cause"), [(None, ["field"]), (np.array([-42.0, 42, -140, 140]), [])])
def test_scatter_from_beyond_cropped_rows_is_blamed_on_the_field(stated, cause):
    scan = dataclasses.replace(faults.cropped_rows(scattered()[0], 12 / 32), field_mm=stated)
    scatter = jdcbct.shrink(scattered()[1][:, 10:-10], (32, 32))
    # A beam of these rows alone would give half of the scatter.
    reconstruction = reconstruction_of(scan, scatter=scatter / 2)
    assert reconstruction.extent.long and not reconstruction.extent.truncated
    assert warned(check_reconstruction(reconstruction)) == cause


@pytest.mark.parametrize(
    ("red", "materials", "expected"),
    [(1.0, None, []), (0.95, None, []), (0.25, None, ["beam"]), (0.87, None, ["materials"]),
     (1.15, ["acrylic"], []), (0.66, ["acrylic"], ["beam"])],
)  # fmt: skip
def test_the_bulk_must_lie_near_a_material(red, materials, expected):
    image = np.pad(np.full((6, 20, 20), red, np.float32), 3)
    curve = jdcbct.material_curve(materials) if materials else jdcbct.tissue_curve()
    uniform_red = red_in_uniform_regions(image, image >= 0)
    assert [each.code for each in doubts_about_materials(uniform_red, curve, 0.0)] == expected


@pytest.mark.parametrize(
    "bad", [[], [0], [0, 1, 2, 49], [10, 12, 13], list(range(20, 35)), list(range(3, 50, 7))]
)
@pytest.mark.parametrize("kind", ["open", "blank", "half", "dim"])
def test_exactly_the_bad_frames_are_found_in_any_order(bad, kind):
    lines, order = -np.log(SCAN.data / SCAN.flat), np.random.default_rng(0).permutation(50)
    lines[bad] = {
        "open": 0,
        "blank": 9,
        "half": np.where(np.arange(40) < 20, 9, lines[bad]),
        "dim": lines[bad] + 1,
    }[kind]
    assert sorted(order[find_bad_frames(lines[order], SCAN.geometry.angles_deg[order])]) == bad


def test_a_stuck_pixel_is_left_out_of_its_bin_and_named(tmp_path):
    noisy = np.float32(np.random.default_rng(0).poisson(SCAN.data))
    jdcbct.write_scan(tmp_path / "sound.h5", dataclasses.replace(SCAN, data=noisy))
    noisy[:, 15, 12] = 0.9 * SCAN.flat.max()
    jdcbct.write_scan(tmp_path / "stuck.h5", dataclasses.replace(SCAN, data=noisy))
    sound, stuck = (jdcbct.read_scan(tmp_path / f"{name}.h5", 2) for name in ("sound", "stuck"))
    np.testing.assert_allclose(stuck.data, sound.data, rtol=0.2)
    assert "(15, 12)" in found(stuck)["pixels"] and not found(sound)


def test_a_misplaced_axis_is_named():
    assert list(found(dataclasses.replace(SCAN, data=np.roll(SCAN.data, 3, 2)))) == ["axis"]


def test_a_bead_on_the_axis_is_no_bad_pixel():
    data = SCAN.data.copy()
    data[:, 16, [19, 8]] *= 0.4
    assert found(dataclasses.replace(SCAN, data=data))["pixels"].count("(16, ") == 1


@pytest.mark.parametrize(("columns_past_axis", "narrow"), [(2.5, True), (10, False)])
def test_a_half_fan_with_a_narrow_overlap_is_named(columns_past_axis, narrow):
    scan = blocks.ball_scan(blocks.geometry(offset=7.0 * (20 - columns_past_axis)))
    assert ("overlap" in found(scan)) == narrow


def test_prepare_warns_of_what_it_corrects():
    bowtie = dataclasses.replace(blocks.BEAM, bowtie_mm=60 * np.linspace(-1, 1, 40) ** 2)
    scan = dataclasses.replace(blocks.ball_scan(blocks.geometry(), bowtie), beam=blocks.BEAM)
    with pytest.warns(jdcbct.DataWarning, match="bowtie"):
        jdcbct.prepare(scan, DEFAULT)


def test_a_scan_of_air_is_named_despite_noise_and_a_faint_shadow():
    """The flat field is dim at one side, as behind a half fan's bowtie, and the bowtie has shifted since."""
    geometry = blocks.geometry(offset=125.0)
    flat = np.float32(np.broadcast_to(np.geomspace(2e4, 400, 40), geometry.shape))
    counts = np.random.default_rng(0).poisson(flat * np.linspace(1, 0.97, 40), (50, *flat.shape))
    assert "empty" in found(jdcbct.Scan(np.float32(counts), flat, geometry, blocks.BEAM))
    assert "empty" not in found(blocks.ball_scan(geometry))


@pytest.mark.parametrize(("times_the_primary", "is_warned_of"), [(0.5, False), (5.0, True)])
def test_scatter_that_drowns_the_primary_is_warned_of_with_its_error(times_the_primary, is_warned_of):
    primary = jdcbct.shrink(SCAN.data, (32, 32))
    scatter = times_the_primary * primary
    reconstruction = reconstruction_of(
        SCAN, corrected=primary + scatter, measured=primary + scatter, scatter=scatter
    )
    evidence = ImageEvidence(reconstruction)
    # Every ray is in doubt by 2% of its scatter, and the balls' mean line integral is about 2.
    assert error_of_dark_rays(evidence) == pytest.approx(0.02 * times_the_primary / 2, rel=0.25)
    assert warned(check_dark_rays(evidence)) == ["scatter"] * is_warned_of


@pytest.mark.parametrize(("read_as", "cause"), [(1.0, []), (1 / 1.15, ["spectrum"])])
def test_a_bright_open_beam_is_blamed_on_the_spectrum_only_if_the_densities_agree(read_as, cause):
    """A small level brightens the open beam as more scatter would, and leaves the densities nearly right."""
    scatter = jdcbct.shrink(scattered()[1], (32, 32))
    signal = jdcbct.shrink(SCAN.data, (32, 32)) + scatter + 0.15 * scatter[..., 0].mean()
    reconstruction = reconstruction_of(SCAN, scatter=scatter, corrected=signal)
    reconstruction = dataclasses.replace(reconstruction, red=read_as * reconstruction.red)
    assert warned(check_spectrum(ImageEvidence(reconstruction))) == cause


def test_the_thin_edge_of_a_couch_that_leaves_the_view_is_noticed():
    data = SCAN.data.copy()
    data[10:15, :, -3:] *= np.exp(-0.11)
    assert reconstruction_of(dataclasses.replace(SCAN, data=data)).extent.truncated
    assert not reconstruction_of(SCAN).extent.truncated
