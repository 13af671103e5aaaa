"""Reconstructions with what real scanners and patients add. The primary is a closed form."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import ndimage, signal

import jdcbct
from jdcbct.simulate import cylinder_phantom, with_couch
from tests.support import blocks
from tests.support.blocks import BONE, means, solved

pytestmark = [pytest.mark.filterwarnings("ignore::jdcbct.DataWarning"), pytest.mark.xdist_group("no scatter")]
BOWTIE = dataclasses.replace(blocks.BEAM, bowtie_mm=60 * np.linspace(-1, 1, 40) ** 2)


def densities(scan):
    result = solved(scan)
    return means(result.red, result.grid)


@pytest.mark.slow
def test_solve_under_a_users_jit_gives_what_reconstruct_does():
    scan, method = blocks.ball_scan(blocks.geometry()), blocks.without_scatter()
    solution = jax.jit(jdcbct.solve)(jdcbct.prepare(scan, method), method, jax.random.key(0))
    result = solved(scan)
    assert solution.iterations == result.status.iterations
    np.testing.assert_allclose(solution.red, result.red, atol=1e-3)


@pytest.mark.slow
def test_titanium_is_found_and_read_on_its_own_curve():
    result = solved(blocks.ball_scan(blocks.geometry(), insert="Ti", insert_mm=16.0))
    z, y, x = np.ix_(*map(result.grid.coordinates, range(3)))
    core = (x - blocks.BONE_X_MM) ** 2 + y**2 + z**2 < 9**2
    assert result.settings["metal"] and "metal" in blocks.codes(result)
    assert result.red[core].mean() == pytest.approx(jdcbct.material("Ti").red, rel=0.04)
    assert means(result.red, result.grid)[0] == pytest.approx(1, rel=0.03)


@pytest.mark.slow
def test_a_bowtie_hardens_each_column_differently():
    scan = blocks.ball_scan(blocks.geometry(), BOWTIE)
    right = densities(scan)
    assert right == pytest.approx((1, BONE), rel=0.012)
    unaware = dataclasses.replace(scan, beam=dataclasses.replace(BOWTIE, bowtie_mm=np.zeros(40)))
    assert np.all(densities(unaware) < 0.995 * np.array(right))


@pytest.mark.slow
def test_glare_and_background_are_removed():
    scan = blocks.ball_scan(blocks.geometry())
    spread = ndimage.gaussian_filter(scan.data, (0, 3, 3), mode="nearest")
    scan = dataclasses.replace(scan, data=0.98 * (0.9 * scan.data + 0.1 * spread) + 0.02 * scan.flat)
    beam = dataclasses.replace(scan.beam, background_fraction=0.02)
    stated = dataclasses.replace(scan, beam=beam, panel=jdcbct.Panel(glare_fraction=0.1, glare_sigma_mm=21.0))
    assert densities(stated) == pytest.approx((1, BONE), rel=0.012)
    assert densities(dataclasses.replace(scan, beam=beam))[1] < 0.975 * BONE


@pytest.mark.slow
def test_a_collimator_hides_rows_and_leaves_the_middle_right():
    scan = blocks.ball_scan(blocks.geometry())
    lit = np.float32(np.abs(np.arange(32) - 15.5) < 8)[:, None]
    field_mm = np.array([-56.0, 56, -140, 140])
    result = solved(dataclasses.replace(scan, data=scan.data * lit, flat=scan.flat * lit, field_mm=field_mm))
    z = np.abs(result.grid.coordinates(0))
    middle = jdcbct.Grid(result.red[z < 30].shape, result.grid.voxel_size)
    assert means(result.red[z < 30], middle) == pytest.approx((1, BONE), rel=0.012)
    assert result.status.masked_pixels == 0
    assert not result.determined[z > 45].any()


@pytest.mark.slow
def test_scatter_is_right_behind_a_grid_with_a_bowtie_and_a_collimator():
    scan = dataclasses.replace(
        blocks.ball_scan(blocks.geometry(), BOWTIE),
        panel=jdcbct.Panel(jdcbct.AntiScatterGrid(3.0, 40.0)),
        field_mm=np.array([-105.0, 105, -140, 140]),
    )
    scan, scatter = blocks.with_scatter(scan)
    method = blocks.frugal(jdcbct.make_method("default", scan))
    steady = dataclasses.replace(method.scatter, drift=None)
    result = jdcbct.reconstruct(
        scan, method=dataclasses.replace(method, scatter=steady, steps=method.steps[1:5])
    )
    assert result.scatter[:, 1:-1].mean() == pytest.approx(scatter[:, 1:-1].mean(), rel=0.06)
    assert means(result.red, result.grid) == pytest.approx((1, BONE), rel=0.012)


@pytest.mark.slow
def test_a_real_panel_is_undone_in_the_order_of_acquisition():
    scan = blocks.ball_scan(blocks.geometry())
    sag = 1 + 0.03 * np.sin(np.deg2rad(scan.geometry.angles_deg))[:, None, None] * np.linspace(-1, 1, 40)

    def glare(images):
        return 0.9 * images + 0.1 * ndimage.gaussian_filter(images, 4.0, mode="constant", axes=(-2, -1))

    late = signal.lfilter([0, 1 - np.exp(-1 / 3)], [1, -np.exp(-1 / 3)], glare(scan.data * sag), axis=0)
    real = dataclasses.replace(
        scan,
        data=np.float32(0.92 * glare(scan.data * sag) + 0.08 * late),
        flat=glare(scan.flat),
        panel=jdcbct.Panel(glare_tail=[(0.1, 28.0)], lag=[(0.08, 3.0)]),
        flats_by_angle=jdcbct.FlatFields(scan.geometry.angles_deg[::2], np.repeat(sag[::2], 32, 1)),
    )
    np.testing.assert_allclose(solved(real).red, solved(scan).red, atol=0.005)
    assert densities(dataclasses.replace(real, panel=jdcbct.Panel()))[1] < 0.97 * BONE


@pytest.mark.slow
def test_a_couch_that_leaves_the_field_of_view_is_ordinary():
    geometry = jdcbct.Geometry.circular(np.arange(60) * 6.0, 800, 1100, (1, 48), 6.0)
    lying = with_couch(cylinder_phantom("water", 120.0, 20.0), 360.0)
    result = solved(jdcbct.simulate_scan(lying, geometry, blocks.BEAM, photons=0, scatter=False)[0])
    y, x = np.ix_(*map(result.grid.coordinates, (1, 2)))
    assert result.red[0][np.hypot(x, y) < 50].mean() == pytest.approx(1, abs=0.005)
    assert result.settings["domain_shape"][2] * result.grid.voxel_size[2] > 340
    np.testing.assert_allclose(result.tube_output, 1, atol=0.02)
    assert not blocks.codes(result)
