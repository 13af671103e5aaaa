"""Calibration of a beam on one scan of a known cylinder."""

import dataclasses

import numpy as np
import pytest

import jdcbct
from jdcbct.simulate import cylinder_phantom, simulate_scan
from tests.support import blocks

pytestmark = pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")


@pytest.mark.slow
def test_calibration_finds_the_missing_filter_and_the_background(monkeypatch):
    monkeypatch.setattr("jdcbct.jobs.commission.cylinder._PHOTONS", 5e4)
    monkeypatch.setattr("jdcbct.jobs.commission.cylinder._RAYS", 64)
    monkeypatch.setattr("jdcbct.jobs.commission.calibration._SCATTER_VIEWS", 2)
    true = dataclasses.replace(blocks.BEAM, background_fraction=0.02)
    geometry = jdcbct.Geometry.circular(np.arange(6) * 60.0, 800, 1100, (16, 128), 1.6)
    scan = simulate_scan(
        cylinder_phantom("acrylic", 100.0), geometry, true, histories=1e5, scatter_view_count=2
    )[0]
    stated = jdcbct.Beam(*jdcbct.tube_spectrum(120, {"Al": 5.0}))
    result = jdcbct.calibrate(dataclasses.replace(scan, beam=stated), "acrylic", 100.0)
    assert result.added_filter_mm == pytest.approx(-3, abs=0.3)
    assert result.beam.background_fraction == pytest.approx(0.02, abs=0.003)
