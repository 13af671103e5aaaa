"""Calibration of a beam on one scan of a known cylinder."""

import dataclasses

import numpy as np
import pytest

import jdcbct
from jdcbct.simulate import cylinder_phantom, simulate_scan
from tests.support import blocks

pytestmark = pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")
SHAPE = (12, 96)
PITCH_MM = 3.0
STATED = jdcbct.Beam(*jdcbct.tube_spectrum(100, {"Al": 3.0}))


def water_cylinder(shadow_width=1.0):
    """A closed form of 120 mm of water behind 0.2 mm more copper, with a background of 3% and no scatter.

    It ends just above the panel's middle, so that its own middle rows are not the panel's.
    """
    row_mm, column_mm = np.ix_(*((np.arange(n) - (n - 1) / 2) * PITCH_MM for n in SHAPE))
    in_plane_mm = np.hypot(1500, column_mm)
    distance_mm = 1000 * column_mm / in_plane_mm / shadow_width
    chord_mm = 2 * np.sqrt(np.maximum(60**2 - distance_mm**2, 0)) * np.hypot(1, row_mm / in_plane_mm)
    chord_mm = np.where(row_mm < PITCH_MM, chord_mm, 0)
    energy_kev, photons = jdcbct.tube_spectrum(100, {"Al": 3.0, "Cu": 0.2})
    by_energy = np.exp(-np.multiply.outer(chord_mm, jdcbct.material("water").attenuation_per_mm(energy_kev)))
    view = 0.03 + 0.97 * np.average(by_energy, -1, photons * energy_kev)
    geometry = jdcbct.Geometry.circular(np.arange(6) * 60.0, 1000, 1500, SHAPE, PITCH_MM)
    return jdcbct.Scan(np.float32([view] * 6), np.ones(SHAPE, np.float32), geometry, STATED)


@pytest.fixture
def no_scatter(monkeypatch):
    monkeypatch.setattr(
        "jdcbct.jobs.commission.measurements.cylinder_scatter",
        lambda geometry, *_: np.zeros((geometry.views, *geometry.shape)),
    )


@pytest.mark.filterwarnings("error::jdcbct.DataWarning")
def test_short_chords_give_the_filter_and_predict_the_long_ones(no_scatter):
    result = jdcbct.calibrate(water_cylinder(), "water", 120.0, filter_material="Cu", longest_chord_mm=110)
    assert result.added_filter_mm == pytest.approx(0.2, abs=0.02)
    assert result.beam.background_fraction == pytest.approx(0.03, abs=0.003)
    assert result.chord_mm.max() == pytest.approx(120, abs=0.5)
    np.testing.assert_allclose(result.predicted, result.measured, atol=0.005)
    np.testing.assert_array_equal(result.beam.energy_kev, STATED.energy_kev)
    assert (result.beam.heel, result.beam.screen) == (None, None)


def test_a_shadow_of_another_width_is_warned_of(no_scatter):
    with pytest.warns(jdcbct.DataWarning, match=r"the shadow is \+(3\.9|4\.[01])% off"):
        jdcbct.calibrate(water_cylinder(shadow_width=1.04), "water", 120.0, filter_material="Cu")


@pytest.mark.slow
def test_calibration_finds_the_missing_filter_and_the_background(monkeypatch):
    monkeypatch.setattr("jdcbct.jobs.commission.cylinder._PHOTONS", 5e4)
    monkeypatch.setattr("jdcbct.jobs.commission.cylinder._RAYS", 64)
    monkeypatch.setattr("jdcbct.jobs.commission.cylinder._SCATTER_VIEWS", 2)
    true = dataclasses.replace(blocks.BEAM, background_fraction=0.02)
    geometry = jdcbct.Geometry.circular(np.arange(6) * 60.0, 800, 1100, (16, 128), 1.6)
    scan = simulate_scan(
        cylinder_phantom("acrylic", 100.0), geometry, true, histories=1e5, scatter_view_count=2
    )[0]
    stated = jdcbct.Beam(*jdcbct.tube_spectrum(120, {"Al": 5.0}))
    result = jdcbct.calibrate(dataclasses.replace(scan, beam=stated), "acrylic", 100.0)
    assert result.added_filter_mm == pytest.approx(-3, abs=0.3)
    assert result.beam.background_fraction == pytest.approx(0.02, abs=0.003)
