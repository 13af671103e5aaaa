import dataclasses

import numpy as np
import pytest
from scipy import ndimage

import jdcbct
from jdcbct.preprocess.axis import find_alignment, find_axis_offset
from jdcbct.preprocess.pixels import estimate_open_beam, find_bad_pixels
from tests.support.spheres import ANGLES, OPEN, PITCH, SDD, SHAPE, SOD, counts, scan_of

FINE = np.arange(0.0, 360.0, 3.0)


def noisy(data):
    return np.random.default_rng(0).poisson(data).astype(np.float32)


@pytest.mark.parametrize(
    ("angles", "offset", "source"),
    [
        (FINE, 7.3, 0.0),
        (FINE, -36.5, 0.0),
        (FINE[:70], 3.1, 0.0),
        ((FINE[:70] + 300) % 360, -3.1, 0.0),
        (np.random.default_rng(1).permutation(FINE), 2.0, 0.0),
        (FINE, 4.0, 9.0),
    ],
    ids=["full", "half-fan", "short", "short-through-zero", "shuffled", "source-offset"],
)
def test_offset_is_found_within_a_quarter_pixel(angles, offset, source):
    data = noisy(counts(angles, (0, offset), (0, source)))
    assert find_axis_offset(scan_of(data, angles, source=(0, source))) == pytest.approx(offset, abs=PITCH / 4)


def test_offsets_that_vary_by_view_keep_their_pattern():
    wobble = 3 * np.sin(np.deg2rad(2 * FINE))
    data = np.concatenate([counts([a], (0, 5 + w)) for a, w in zip(FINE, wobble, strict=True)])
    assert find_axis_offset(scan_of(data, FINE, np.c_[0 * wobble, wobble])) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("tilt", [-2.0, 0.0, 1.5])
@pytest.mark.parametrize("sign", [1, -1])
def test_tilt_and_direction(tilt, sign):
    found = find_alignment(scan_of(noisy(counts(FINE, (0, 5), tilt=tilt)), sign * FINE))
    assert found.reversed is (sign < 0)
    assert found.tilt_deg == pytest.approx(tilt, abs=0.3)
    assert found.offset_mm == pytest.approx(5, abs=0.3)


def test_a_round_object_tells_its_axis_but_no_direction():
    found = find_alignment(scan_of(noisy(counts(offset=(0, 3), spheres=[(0, 0, 0, 25, 0.02)]))))
    assert found.reversed is None
    assert found.offset_mm == pytest.approx(3, abs=0.3)


def test_data_that_cannot_tell():
    air = np.full((len(ANGLES), *SHAPE), OPEN, np.float32)
    assert find_axis_offset(scan_of(air)) is None
    assert find_axis_offset(scan_of(noisy(air))) is None
    assert find_axis_offset(scan_of(air * np.nan)) is None
    assert find_alignment(scan_of(counts(FINE[:30]), FINE[:30])) == (None, None, None)


def test_a_collimator_edge_in_the_overlap_of_a_half_fan():
    data = noisy(counts(FINE, (0, 30)))
    data[:, :, :6] *= 0.02
    assert find_axis_offset(scan_of(data, FINE)) == pytest.approx(30, abs=PITCH / 4)


def test_dead_pixels_do_not_move_the_axis():
    data, random = counts(FINE, (0, 5)), np.random.default_rng(2)
    data[:, :, 20] = 0
    for value in (0, np.nan, np.inf):
        data[random.random(data.shape) < 0.005] = value
    assert find_axis_offset(scan_of(data, FINE)) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("name", ["head", "pelvis"])
def test_reference_scan_shifted_by_four_and_a_half_columns(reference_data, name):
    scan = jdcbct.read_scan(reference_data / "scans" / f"{name}.h5")
    data, flat = (
        ndimage.shift(a, (0, 0, 4.5)[-a.ndim :], order=1, mode="nearest") for a in (scan.data, scan.flat)
    )
    found = find_axis_offset(dataclasses.replace(scan, data=data, flat=flat))
    assert (scan.geometry.detector_offset[0, 1] - found) / 3.2 == pytest.approx(4.5, abs=0.25)


@pytest.mark.parametrize("with_flat", [True, False])
def test_exactly_the_bad_pixels_are_found(with_flat):
    views, flat = noisy(counts()[::5]), noisy(np.full(SHAPE, OPEN))
    views[:, 5, 5], views[:, 20, 30], views[:, 9, 40], views[:, 30, 12] = 0, np.inf, np.nan, 31_000
    views[:, 22, 25] *= 1.6
    views[:, :, 47] = 0
    expected = np.zeros(SHAPE, bool)
    expected[[5, 20, 9, 30, 22], [5, 30, 40, 12, 25]] = expected[:, 47] = True
    np.testing.assert_array_equal(find_bad_pixels(views, flat if with_flat else None), expected)


def test_corrected_gain_and_a_wire_on_the_axis_are_not_bad():
    gain = np.random.default_rng(3).uniform(0.8, 1.2, SHAPE)
    views = counts(spheres=[(2, -1, 0, 26, 0.015)])[::5] * gain
    views[:, :, 28] *= 0.5
    assert not find_bad_pixels(noisy(views), OPEN * gain).any()


@pytest.mark.parametrize("power", [0, 3])
def test_open_beam_is_level_or_falls_as_a_point_source(power):
    v, u = np.meshgrid(*((np.arange(n) - (n - 1) / 2) * PITCH for n in SHAPE), indexing="ij")
    shape = (SDD / np.sqrt(SDD**2 + v**2 + u**2)) ** power
    geometry = jdcbct.Geometry.circular(ANGLES, SOD, SDD, SHAPE, PITCH)
    np.testing.assert_allclose(
        estimate_open_beam(noisy(counts() * shape), geometry).flat, OPEN * shape, rtol=0.004
    )
