import dataclasses

import jax
import numpy as np
import pytest

import jdcbct
from jdcbct.jobs.reconstruct import checkpoints
from jdcbct.metrics import rmse
from jdcbct.solver.methods import paper_method
from tests.support import blocks
from tests.support.blocks import BONE, DEFAULT, codes, corrected, scattered

pytestmark = [pytest.mark.filterwarnings("ignore::jdcbct.DataWarning"), pytest.mark.xdist_group("solver")]


def test_scatter_and_hardening_are_removed_together():
    result = corrected()
    assert blocks.means(result.uncorrected, result.grid)[1] < 0.95 * BONE
    assert blocks.means(result.red, result.grid) == pytest.approx((1, BONE), rel=0.012)
    assert result.scatter.mean() == pytest.approx(scattered()[1].mean(), rel=0.04)
    assert result.status.converged
    assert result.history.residual[-1] < result.history.residual[0]


@pytest.mark.slow
def test_the_papers_method_corrects_too():
    method = blocks.frugal(paper_method())
    result = jdcbct.reconstruct(scattered()[0], method=method)
    # Its two-segment curve misses water by 4%, and reads it on the bone segment.
    assert blocks.means(result.red, result.grid) == pytest.approx((1, BONE), rel=0.04)


@pytest.mark.slow
@jax.numpy_dtype_promotion("standard")  # for optax
def test_a_network_in_the_kernels_place_finds_the_scatter():
    # As in the paper, nothing but the fit carries multiple scatter to the measured views.
    estimate = jdcbct.HybridScatter.paper(photons=4e4, rays=128.0, fit=jdcbct.NetworkFit())
    result = jdcbct.reconstruct(scattered()[0], method=dataclasses.replace(DEFAULT, scatter=estimate))
    assert result.scatter.mean() == pytest.approx(scattered()[1].mean(), rel=0.05)
    assert blocks.means(result.red, result.grid) == pytest.approx((1, BONE), rel=0.02)


def test_the_named_estimates_are_those_of_the_methods():
    assert jdcbct.HybridScatter.default() == jdcbct.make_method("default", None).scatter
    assert jdcbct.HybridScatter.paper() == jdcbct.make_method("paper", None).scatter
    assert jdcbct.HybridScatter.default(drift=None).fit is None


def test_a_method_names_its_parts_in_one_line():
    assert repr(jdcbct.make_method("default", None)) == (
        "Method('default': scatter HybridScatter, update WeightedSart, prior HuberPrior; "
        "up to 10 iterations, 7 of them coarse)"
    )
    assert "scatter none, update WeightedSart, prior minimum" in repr(
        dataclasses.replace(DEFAULT, scatter=None, prior=np.minimum)
    )


@pytest.mark.slow
def test_every_warning_that_is_raised_is_kept_in_the_result():
    carried = jdcbct.Doubt("damage", "found on reading")
    scan = dataclasses.replace(scattered()[0], doubts=(carried,))
    curve = jdcbct.material_curve(["lung", "adipose", "water", "polystyrene@1.09", "bone"])
    with pytest.warns(jdcbct.DataWarning) as raised:
        result = jdcbct.reconstruct(scan, method=DEFAULT, curve=curve)
    assert {"damage", "materials"} <= set(codes(result))
    assert any("may read as the other" in doubt.message for doubt in result.status.warnings)
    kept = [doubt.message for doubt in result.status.warnings]
    assert sorted(str(warning.message) for warning in raised) == sorted(kept)


def test_a_second_scan_of_the_same_shape_compiles_nothing():
    corrected()
    beam = jdcbct.Beam(*jdcbct.tube_spectrum(90, {"Cu": 0.2}), *jdcbct.detector_response("CsI", 0.4))
    other, compiled = blocks.ball_scan(blocks.geometry(11 - np.arange(50) * 7.2, offset=0.4), beam), []

    def note(event, *_, **__):
        if "backend_compile" in event:
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    jdcbct.reconstruct(other, method=DEFAULT)
    assert not compiled
    jax.jit(lambda x: x + 17)(1.0)
    assert compiled, "the listener would not have noticed"


def test_bad_pixels_are_masked_counted_and_harmless():
    scan, random = scattered()[0], np.random.default_rng(0)
    data, bad = scan.data.copy(), random.random(scan.data.shape) < 0.01
    data[bad] = random.choice([0, -5, np.nan, np.inf, -np.inf], bad.sum())
    with pytest.warns(jdcbct.DataWarning, match="masked"):
        result = jdcbct.reconstruct(dataclasses.replace(scan, data=data), method=DEFAULT)
    assert result.status.masked_pixels == bad.sum()
    assert {"masked", "saturation"} <= set(codes(result))
    assert rmse(result.red, corrected().red) < 0.005


def test_a_panel_that_clips_below_the_flat_field_is_noticed():
    scan = scattered()[0]
    result = jdcbct.reconstruct(dataclasses.replace(scan, data=np.minimum(scan.data, 4e4)), method=DEFAULT)
    assert "saturation" in codes(result)
    assert blocks.means(result.red, result.grid)[0] == pytest.approx(1, rel=0.02)


def test_a_wandering_tube_is_measured_beside_the_object():
    scan = scattered()[0]
    output = np.float32(0.8 + 0.05 * np.random.default_rng(0).standard_normal((50, 1, 1)))
    result = jdcbct.reconstruct(dataclasses.replace(scan, data=scan.data * output), method=DEFAULT)
    assert result.settings["tube_output"] == "measured"
    assert "tube's output" in {each.code: each.message for each in result.status.unchecked}["spectrum"]
    assert "spectrum" in result.status.trust().partition("could not check")[2]
    assert blocks.means(result.red, result.grid) == pytest.approx(
        blocks.means(corrected().red, result.grid), rel=0.002
    )


def test_an_additive_level_is_found_reported_and_removed():
    scan = scattered()[0]
    result = jdcbct.reconstruct(dataclasses.replace(scan, data=scan.data + 0.012 * scan.flat), method=DEFAULT)
    assert corrected().additive_level == 0
    assert codes(result) == ["level"] and "dark field" in result.status.warnings[0].message
    assert result.additive_level == pytest.approx(0.012, abs=0.003)
    water, bone = blocks.means(result.red, result.grid)
    assert water == pytest.approx(1, rel=0.008) and bone == pytest.approx(BONE, rel=0.05)


def test_a_steady_tube_that_is_brighter_than_the_flat_field_is_found():
    scan = scattered()[0]
    result = jdcbct.reconstruct(dataclasses.replace(scan, data=scan.data * 1.015), method=DEFAULT)
    np.testing.assert_allclose(corrected().tube_output, 1)
    np.testing.assert_allclose(result.tube_output, 1.015, atol=0.002)


@pytest.mark.slow
def test_pixel_gain_multiplies_the_scatter_too_and_leaves_no_rings():
    scan = scattered()[0]
    gain = np.float32(1 + 0.03 * np.random.default_rng(0).standard_normal(scan.flat.shape))
    uneven = dataclasses.replace(scan, data=scan.data * gain, flat=scan.flat * gain)
    unaware = dataclasses.replace(uneven, panel=jdcbct.Panel(gain=np.ones_like(gain)))
    found, ignored = (
        rmse(jdcbct.reconstruct(s, method=DEFAULT).red, corrected().red) for s in (uneven, unaware)
    )
    assert found < ignored / 2


def test_scatter_that_the_model_cannot_explain_is_blamed_on_the_spectrum():
    scan, scatter = scattered()
    result = jdcbct.reconstruct(dataclasses.replace(scan, data=scan.data + 0.15 * scatter), method=DEFAULT)
    assert "spectrum" in codes(result)
    assert "spectrum" not in codes(corrected())


def test_an_interrupted_run_resumes_to_the_same_image(tmp_path, monkeypatch):
    scan, path, save = scattered()[0], tmp_path / "state.h5", checkpoints.write_checkpoint

    def die_after_two(path, name, arrays):
        save(path, name, arrays)
        if len(arrays[0]) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "write_checkpoint", die_after_two)
    with pytest.raises(KeyboardInterrupt):
        jdcbct.reconstruct(scan, method=DEFAULT, checkpoint=path)
    # A run that began again would be interrupted again.
    resumed = jdcbct.reconstruct(scan, method=DEFAULT, checkpoint=path)
    rounding = 0 if jax.default_backend() == "cpu" else 3e-4  # a GPU adds the photons in any order
    np.testing.assert_allclose(resumed.red, corrected().red, rtol=0, atol=rounding)
    np.testing.assert_allclose(resumed.history.update, corrected().history.update, rtol=0, atol=rounding)
    with pytest.raises(jdcbct.InputError, match="another scan"):
        jdcbct.reconstruct(dataclasses.replace(scan, data=scan.data * 0.999), method=DEFAULT, checkpoint=path)


@pytest.mark.slow
def test_four_devices_share_the_views_and_give_the_image_of_one(tmp_path):
    # Neither the 10 views of a subset nor the 50 of the scan divide by 4.
    jdcbct.write_scan(tmp_path / "scan.h5", scattered()[0])
    blocks.run_with_devices(
        4,
        f"""
from jdcbct.solver import methods
scan, method = jdcbct.read_scan({str(tmp_path / "scan.h5")!r}), blocks.frugal(methods.default_method())
problem = jdcbct.prepare(scan, method, devices=jax.devices())
shards = problem.projections.counts.addressable_shards
assert [len(shard.data) for shard in shards] == [13] * 4
held = set(view.tobytes() for shard in shards for view in np.asarray(shard.data))
assert held == set(view.tobytes() for view in scan.data)
jdcbct.write_result({str(tmp_path / "red.h5")!r}, jdcbct.reconstruct(scan, method=method))
""",
    )
    four = jdcbct.read_result(tmp_path / "red.h5")
    assert four.settings["devices"] == 4
    assert rmse(four.red, corrected().red) < 1e-3


def test_the_solver_exports_for_cuda():
    problem = jdcbct.prepare(scattered()[0], DEFAULT)
    exported = jax.export.export(jax.jit(jdcbct.solve), platforms=["cuda"])(
        problem, DEFAULT, jax.random.key(0)
    )
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "transport_view" in text
    assert "callback" not in text
