"""Programs and files of earlier releases keep working."""

import dataclasses
import subprocess
import sys

import equinox as eqx
import numpy as np
import pytest

import jdcbct


def test_the_release_check_finds_no_break(reference_data):
    check = reference_data.parent / "tools" / "check_release.py"
    done = subprocess.run([sys.executable, check], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_model_still_reads_and_builds_as_flat_tables():
    view, grid = jdcbct.Geometry.circular([0.0], 800, 1100, (8, 8), 20.0), jdcbct.Grid((4, 4, 4), 30.0)
    beam = jdcbct.Beam([40.0, 60.0, 90.0], [1, 2, 1], bowtie_mm=np.arange(8.0), background_fraction=0.02)
    model = jdcbct.build_model(beam, view, panel=jdcbct.Panel(glare_fraction=0.1))
    tables = "matter open_signal primary_energy_kev primary_weight scatter_lines photon_lines emission"
    tables += " bowtie_mm bowtie_per_mm response field_mm veil strips"
    rebuilt = jdcbct.Model(*(getattr(model, name) for name in tables.split()))

    def primary(model):
        return np.asarray(jdcbct.primary(np.ones(grid.shape), grid, view, model))

    np.testing.assert_allclose(primary(rebuilt), primary(model), rtol=1e-5)
    np.testing.assert_allclose(rebuilt.emission, model.emission, rtol=1e-4)
    assert rebuilt.veil.apply(0 * model.open_signal, 1.0).mean() == pytest.approx(0.02)
    for brighter in (
        dataclasses.replace(model, open_signal=2 * model.open_signal),
        eqx.tree_at(lambda m: m.open_signal, model, 2 * model.open_signal),
    ):
        np.testing.assert_allclose(primary(brighter), 2 * primary(model), rtol=1e-5)
