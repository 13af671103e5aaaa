"""The fit of what the scan cannot see, against closed forms."""

import dataclasses

import jax
import numpy as np
import pytest

import jdcbct
from jdcbct.simulate import cylinder_phantom
from jdcbct.solver.outside import polar
from jdcbct.solver.outside.completion import completed
from tests.support import blocks

pytestmark = pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")


def stated_error(message):
    return float(message.partition("off by ")[2].partition("%")[0]) / 100


def test_the_rings_project_as_closed_forms_do():
    """A unit disc has the chord 2 √(R² − s²). The function x on it has s times that chord."""
    rings = 30
    distance = polar.RADII[2 : polar.RINGS_IN_VIEW - 2]
    chord = 2 * np.sqrt(polar.EDGES[rings] ** 2 - distance**2)
    even, odd = polar.projector()[:2, 2:-2, :rings]
    np.testing.assert_allclose(even.sum(1), chord, rtol=0.002)
    np.testing.assert_allclose(odd @ polar.RADII[:rings], distance * chord, rtol=0.005)


def test_a_slice_comes_back_from_the_rings():
    grid = jdcbct.Grid((1, 60, 70), 3.0, (0, 6, -9))
    y, x = np.ix_(grid.coordinates(1), grid.coordinates(2))
    blob = np.float32(np.exp(-((x - 20) ** 2 + (y + 10) ** 2) / 1200))[..., None]
    back = polar.from_rings(polar.onto_rings(jax.numpy.asarray(blob), grid, 50.0), grid, 50.0)
    np.testing.assert_allclose(back, blob, atol=0.02)


@pytest.mark.parametrize("density", [1.0, 0.3])
def test_misplaced_outer_matter_is_put_back_whatever_the_density(density):
    """Two images share their line integrals through the view. The fit evens out the shaded one."""
    view_mm, body_mm = 72.0, 90.0
    grid = jdcbct.Grid((1, 200, 200), 1.5)
    radius_mm = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))
    # The wrong image spreads the outer matter further, and Abel's inversion on thin rings gives its inside.
    edges_mm = np.arange(0, 130.1, 0.5)
    middles_mm = edges_mm[:-1] + 0.25
    inside = middles_mm < view_mm
    chords_mm = 2 * np.diff(np.sqrt(np.maximum(edges_mm**2 - middles_mm[inside, None] ** 2, 0)))
    profile = np.interp(middles_mm, [view_mm, 116.0], [0.9, 0]) * ~inside
    missing = chords_mm @ ((middles_mm < body_mm) - profile)
    profile[inside] = np.linalg.solve(chords_mm[:, inside], missing)
    wrong = np.float32(density * np.interp(radius_mm, middles_mm, profile))[None]

    fitted = jax.jit(completed, static_argnums=2)
    image = wrong
    for _ in range(4):
        image = np.maximum(fitted(image, np.ones(grid.shape, bool), grid, view_mm), 0)
    core = radius_mm < 0.85 * view_mm
    assert np.abs(wrong[0, core] / density - 1).mean() > 0.025
    assert np.abs(image[0, core] / density - 1).mean() < 0.01


def test_a_truncated_body_has_no_dark_ring_and_its_warning_says_how_far_off_it_may_be():
    result = blocks.solved(blocks.ball_scan(blocks.geometry(columns=20)), grid=jdcbct.Grid((8, 32, 32), 5.0))
    y, x = np.ix_(*map(result.grid.coordinates, (1, 2)))
    at_rim = (np.hypot(x, y) > 41) & (np.hypot(x, y) < 51) & (x < 0)
    assert result.red[3:5, at_rim].mean() > 0.98
    [message] = [doubt.message for doubt in result.status.warnings if doubt.code == "truncation"]
    water = result.red[3:5, (np.hypot(x, y) < 45) & (x < 0)].mean()
    assert abs(water - 1) < stated_error(message) < 0.06


def oval(half_axes_mm, length_mm):
    grid = jdcbct.Grid((1, 70, 110), (length_mm, 3.0, 3.0))
    y, x = np.ix_(grid.coordinates(1), grid.coordinates(2))
    inside = np.hypot(x / half_axes_mm[0], y / half_axes_mm[1]) < 1
    return jdcbct.simulate.volume_phantom(np.float32(inside)[None], grid)


def oval_in_a_tall_beam(length_mm):
    geometry = jdcbct.Geometry.circular(np.arange(90) * 4.0, 800, 1100, (8, 96), 4.2)
    phantom = oval((115, 70), length_mm)
    return jdcbct.simulate_scan(phantom, geometry, blocks.BEAM, field_mm=[-150, 150, -202, 202], voxel_mm=2.0)


@pytest.mark.slow
@pytest.mark.parametrize("length_mm", [90.0, 400.0])
def test_the_lit_length_is_fitted(length_mm):
    """The long body scatters over twice as much as the short one, and the rows show 24 mm of either."""
    scan, truth = oval_in_a_tall_beam(length_mm)
    result = jdcbct.reconstruct(scan)
    assert result.scatter[truth.views].mean() == pytest.approx(truth.scatter.mean(), rel=0.04)
    assert abs(jdcbct.score(result, truth)["bias"]) < 0.6
    np.testing.assert_allclose(result.red[:, 44:52, 44:52].mean((1, 2)), 1, atol=0.01)
    assert result.additive_level == 0 and not result.status.warnings


@pytest.mark.slow
def test_a_lit_length_that_a_drifting_tube_hides_is_warned_of_with_its_error():
    scan, truth = oval_in_a_tall_beam(90.0)
    output = np.float32(np.linspace(1.02, 0.98, 90))[:, None, None]
    result = jdcbct.reconstruct(dataclasses.replace(scan, data=scan.data * output))
    [warning] = result.status.warnings
    assert warning.code == "length"
    assert abs(jdcbct.score(result, truth)["bias"]) / 100 < 2 * stated_error(warning.message) < 0.15


@pytest.mark.slow
def test_a_missing_dark_field_behind_a_bowtie_is_removed_from_the_flat_field_too():
    """The body is long. A level also makes up for the scatter of a body that ends just past the beam."""
    geometry = jdcbct.Geometry.circular(np.arange(90) * 4.0, 800, 1100, (24, 96), 5.5)
    beam = dataclasses.replace(blocks.BEAM, bowtie_mm=35 * np.linspace(-1, 1, 96) ** 2)
    scan, truth = jdcbct.simulate_scan(oval((160, 100), 300.0), geometry, beam, voxel_mm=2.5)
    dark = 0.005 * scan.flat.max()
    result = jdcbct.reconstruct(dataclasses.replace(scan, data=scan.data + dark, flat=scan.flat + dark))
    np.testing.assert_allclose(result.tube_output, 1, atol=0.003)
    assert abs(jdcbct.score(result, truth)["bias"]) < 1
    assert result.additive_level == pytest.approx(0.005, rel=0.1)


@pytest.mark.slow
def test_a_bright_open_beam_is_a_level_only_if_the_rest_of_the_scan_agrees():
    """The level and the tube brighten the open beam alike, and only the level lowers the densities."""
    scan, truth = oval_in_a_tall_beam(400.0)
    from_tube = jdcbct.reconstruct(dataclasses.replace(scan, data=scan.data * 1.002))
    from_level = jdcbct.reconstruct(dataclasses.replace(scan, data=scan.data + 0.002 * scan.flat.max()))
    assert from_tube.additive_level == 0
    assert from_level.additive_level == pytest.approx(0.002, rel=0.25)
    assert abs(jdcbct.score(from_level, truth)["bias"]) < 0.6


@pytest.mark.slow
def test_an_object_that_is_denser_at_its_centre_is_not_flattened():
    plain = cylinder_phantom("water", 160.0, 80.0)
    grid = plain.grid(2.0)
    radius_mm = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))
    graded = jdcbct.simulate.volume_phantom(plain.red_on(grid) * (1.06 - 0.08 * (radius_mm / 80) ** 2), grid)
    geometry = jdcbct.Geometry.circular(np.arange(90) * 4.0, 800, 1100, (48, 72), 4.2)
    scan, truth = jdcbct.simulate_scan(graded, geometry, blocks.BEAM)
    result = jdcbct.reconstruct(scan)
    assert result.additive_level == 0 and not result.status.warnings
    assert jdcbct.score(result, truth)["mre"] < 0.5
