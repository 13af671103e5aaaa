"""One simulation with scatter, against a plain Monte Carlo and through the multiple-scatter experiment."""

import json

import jax
import numpy as np
import pytest
from scipy import ndimage

import jdcbct
from experiments import multiple_scatter
from jdcbct._util.nodes import shrink
from jdcbct.io.native.truth_file import write_truth
from jdcbct.physics.tabulate import ideal_flat
from jdcbct.simulate import SCANNERS, simulate_scan, volume_phantom

pytestmark = pytest.mark.xdist_group("simulation")
GEOMETRY = SCANNERS["head"].geometry(24, 32)
BEAM = jdcbct.Beam([40.0, 60.0, 90.0], [0.3, 0.5, 0.2])
# A block off the axis, so that scatter moves from view to view.
GRID = jdcbct.Grid((20, 20, 20), 5.0, (0, 0, 30))
RED = np.ones(GRID.shape, np.float32)


@pytest.fixture(scope="module")
def simulation():
    block = volume_phantom(RED, GRID)
    return simulate_scan(block, GEOMETRY, BEAM, photons=0, histories=4e4, scatter_view_count=8, voxel_mm=5)


def test_the_scan_holds_the_forward_models_primary_and_a_separate_monte_carlos_scatter(simulation):
    scan, view = simulation[0], slice(7, 8)
    scene = RED, GRID, GEOMETRY[view], jdcbct.build_model(BEAM, GEOMETRY, scan.flat)
    primary = np.asarray(jdcbct.primary(*scene))
    scatter = np.asarray(jdcbct.monte_carlo(*scene, jax.random.key(6), np.asarray(6e5, np.float32)).total)
    # The two differ in how they sample the block's edge, so its deep shadow and the open beam are compared.
    deep, clear = primary < 0.16 * scan.flat, ndimage.minimum_filter(primary / scan.flat, 3) > 0.999
    expected = jdcbct.expand(scatter, GEOMETRY.shape)
    for region in (ndimage.binary_erosion(deep, np.ones((1, 3, 3))), clear):
        assert (scan.data[view] - primary)[region].mean() == pytest.approx(expected[region].mean(), rel=0.05)


def test_an_interpolated_view_matches_its_own_monte_carlo(simulation):
    truth, view = simulation[1], 4
    model = jdcbct.build_model(BEAM, GEOMETRY, ideal_flat(BEAM, GEOMETRY, 60_000))
    tally = jdcbct.monte_carlo(
        RED, GRID, GEOMETRY[view : view + 1], model, jax.random.key(5), np.asarray(6e5, np.float32)
    )
    for part in ("compton", "rayleigh", "multiple"):
        simulated = shrink(getattr(truth, part)[view], (4, 4))
        direct = shrink(np.asarray(getattr(tally, part)[0]), (4, 4))
        assert np.abs(simulated - direct).mean() < 0.05 * direct.mean(), part


@pytest.mark.slow
def test_the_multiple_scatter_experiment(simulation, tmp_path, capsys):
    jdcbct.write_scan(tmp_path / "block.h5", simulation[0])
    write_truth(tmp_path / "block_truth.h5", simulation[1])
    multiple_scatter.main([str(tmp_path / "block.h5"), "--quick", "--figure", str(tmp_path / "maps.png")])
    figures = json.loads(capsys.readouterr().out)
    assert figures["unseen_views"] == 18
    assert figures["network"]["percent"] < 10
    assert figures["kernel, held"]["percent"] < min(figures["kernel"]["percent"], 6)
    assert figures["starts"]["spread_percent"] < 5
    assert (tmp_path / "maps.png").read_bytes().startswith(b"\x89PNG")
