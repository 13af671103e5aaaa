import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdcbct
from examples.own_prior import refine
from jdcbct.metrics import rmse
from jdcbct.solver.inputs.projections import ordered_subsets
from jdcbct.solver.inputs.sharing import deal, subset_size
from tests.support import blocks
from tests.support.devices import on_processes


@pytest.mark.slow
def test_two_processes_give_the_image_of_one(tmp_path):
    scan = blocks.scattered()[0]
    jdcbct.write_scan(tmp_path / "scan.h5", scan)
    together = on_processes(tmp_path / "scan.h5", tmp_path / "red.h5", 2)
    assert [together.settings[name] for name in ("method", "devices", "processes")] == ["default", 2, 2]
    assert rmse(together.red, jdcbct.reconstruct(scan).red) < 1e-3


@pytest.mark.parametrize("devices", [1, 3, 5, 8, 16, 40])
@pytest.mark.parametrize(("views", "wanted"), [(360, 12), (361, 12), (50, 12), (360, 1)])
def test_every_device_has_its_share_of_each_subset_and_of_the_scan(views, wanted, devices):
    subsets = ordered_subsets(np.arange(views) * 360 / views, subset_size(wanted, devices))
    dealt = deal(subsets, devices)
    assert sorted(dealt[dealt >= 0]) == list(range(views))
    assert all(set(dealt[:, n].ravel()) - {-1} == set(subset) - {-1} for n, subset in enumerate(subsets))
    held = (dealt >= 0).sum(2)
    assert np.ptp(held, axis=0).max() <= 1 and np.ptp(held.sum(1)) <= 1
    if (views, wanted) == (360, 12) and devices <= 16:
        assert np.median(held, axis=1).min() >= 1


@pytest.mark.parametrize("devices", [[], ["cpu"], jax.devices()[:1] * 2])
def test_what_is_no_list_of_devices_is_refused(devices):
    with pytest.raises(jdcbct.InputError, match="`devices`"):
        jdcbct.prepare(blocks.ball_scan(blocks.geometry()), blocks.DEFAULT, devices=devices)


@pytest.mark.slow
def test_a_shared_scan_is_solved_without_jit_and_under_a_mesh_of_the_users():
    method = dataclasses.replace(blocks.without_scatter(), steps=jdcbct.Schedule([1]))
    problem = jdcbct.prepare(blocks.ball_scan(blocks.geometry()), method, devices=jax.devices())
    red = jdcbct.solve(problem, method, jax.random.key(0)).red
    assert blocks.means(np.asarray(red), problem.grid)[0] == pytest.approx(1, rel=0.03)
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("theirs",))):
        np.testing.assert_allclose(
            jax.jit(jdcbct.solve)(problem, method, jax.random.key(0)).red, red, atol=1e-4
        )


@pytest.mark.slow
def test_a_users_pmap_and_vmap_give_the_looped_result():
    blocks.run_with_devices(
        2,
        """
from examples.batch_pmap import reconstruct_batch
from tests.support.devices import mapped
grid = jdcbct.default_grid(scan.geometry)
assert max(mapped(scan, blocks.without_scatter()).values()) < 1e-4
volumes = np.asarray(reconstruct_batch([scan, scan], blocks.without_scatter(), grid))
assert abs(blocks.means(volumes[1], grid)[0] - 1) < 0.01
volumes = volumes * np.float32([1, 2])[:, None, None, None]
looped = [jdcbct.project(volume, grid, scan.geometry) for volume in volumes]
for transform in (jax.pmap, jax.vmap):
    together = transform(lambda volume: jdcbct.project(volume, grid, scan.geometry))(volumes)
    np.testing.assert_allclose(together, looped, atol=1e-3)
""",
    )


@jax.numpy_dtype_promotion("standard")  # for optax
@pytest.mark.slow
def test_a_users_own_optax_reconstruction_finds_the_balls():
    geometry, grid = blocks.geometry(np.arange(5) * 72.0).resampled((14, 14)), jdcbct.Grid((12,) * 3, 14.0)
    true = blocks.balls(jdcbct.Grid((48,) * 3, 3.5)).reshape((12, 4) * 3).mean((1, 3, 5))
    scan = blocks.ball_scan(geometry)
    scene = true, grid, geometry, jdcbct.build_model(scan.beam, geometry, scan.flat), jax.random.key(1)
    counts = jdcbct.expected_counts(*scene, jdcbct.monte_carlo(*scene, 2e4, (4, 4)).total, rays=0)
    # The start is 15% light.
    start = jnp.asarray(0.85 * true)
    red = np.asarray(refine(dataclasses.replace(scan, data=np.asarray(counts)), start, grid, steps=40))
    assert red[true == 1].mean() == pytest.approx(1, abs=0.03)
    assert red[true > 1.6].mean() == pytest.approx(true[true > 1.6].mean(), rel=0.06)
    assert rmse(red, true) < 0.35 * rmse(np.asarray(start), true)
