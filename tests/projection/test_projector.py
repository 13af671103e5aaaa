import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdcbct
from jdcbct import Batches, Geometry, Grid, backproject, fdk, project

SMALL = Grid((10, 14, 12), (3.0, 2.0, 2.5), (2.0, -3.0, 4.0))
FAN = Geometry.circular([3.0, 47.0, 135.0, 200.0, 290.0], 120.0, 200.0, (12, 20), (4.0, 3.5), (2.0, -5.0))


def random(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def rays(geometry):
    """Sources and unit directions, written out from the documented convention."""
    theta = np.deg2rad(np.float64(geometry.angles_deg))[:, None, None, None]
    e_u = np.cos(theta) * [1, 0, 0] + np.sin(theta) * [0, 1, 0]
    inward = np.cos(theta) * [0, 1, 0] - np.sin(theta) * [1, 0, 0]
    sod, sdd = geometry.source_to_axis[0], geometry.source_to_detector[0]
    v, u = (
        (np.arange(n) - (n - 1) / 2) * pitch + shift
        for n, pitch, shift in zip(
            geometry.shape, geometry.pixel_size, geometry.detector_offset[0], strict=True
        )
    )
    direction = sdd * inward + u[:, None] * e_u + v[:, None, None] * np.array([0, 0, 1])
    return -sod * inward, direction / np.linalg.norm(direction, axis=-1, keepdims=True)


@pytest.mark.parametrize(
    ("grid", "geometry", "batches"),
    [
        (SMALL, FAN, None),
        # An accelerator's adjoint, with views and slabs that do not fill their last steps.
        (SMALL, FAN, Batches(projected_views=2, slabs=4, fixed_trips=True)),
        (Grid((64, 64, 64), 4.0), Geometry.circular(np.arange(8) * 45.0, 800, 1100, (64, 64), 6.4), None),
        # Voxels far coarser than pixels, a source that moves, and a fan too wide for fixed trips.
        (
            Grid((5, 9, 7), 12.0),
            Geometry.circular([10, 40], [70, 75], 100, (30, 90), 3.0, source_offset=(3, -4)),
            Batches(),
        ),
    ],
)
def test_backproject_is_the_adjoint(grid, geometry, batches):
    x, y = random((2, *grid.shape)), random((2, geometry.views, *geometry.shape), 1)
    forward = np.float64(project(x, grid, geometry, batches=batches))
    back = np.float64(backproject(y, grid, geometry, batches))
    assert np.vdot(forward, y) == pytest.approx(np.vdot(x, back), rel=1e-5)


def test_sphere_and_box_match_their_closed_forms_in_the_papers_geometry():
    grid = Grid((256, 256, 256), 1.0)
    geometry = Geometry.circular([0.0, 31.0, 45.0, 250.0], 800, 1100, (256, 256), 1.6, (4.1, -9.0))
    z, y, x = np.ix_(*(grid.coordinates(axis) for axis in range(3)))
    source, direction = rays(geometry)
    centre, half = np.array([15.0, -20.0, 25.0]), np.array([70.0, 50.0, 60.0])

    sphere = np.clip(80.5 - np.sqrt((x - 15) ** 2 + (y + 20) ** 2 + (z - 25) ** 2), 0, 1)
    miss = np.linalg.norm(np.cross(centre - source, direction), axis=-1)
    box = (np.abs(x - 15) < 70) & (np.abs(y + 20) < 50) & (np.abs(z - 25) < 60)
    a, b = (centre - half - source) / direction, (centre + half - source) / direction
    exact = [
        2 * np.sqrt(np.maximum(80**2 - miss**2, 0)),
        np.maximum(np.maximum(a, b).min(-1) - np.minimum(a, b).max(-1), 0),
    ]
    for volume, chord in zip((sphere, box), exact, strict=True):
        assert np.linalg.norm(project(volume, grid, geometry) - chord) < 0.01 * np.linalg.norm(chord)


def test_transformations_pass_through_the_projector():
    volumes, y = random((3, *SMALL.shape)), random((FAN.views, *FAN.shape), 1)
    looped = np.stack([project(v, SMALL, FAN) for v in volumes])
    chex.assert_trees_all_close(
        jax.jit(jax.vmap(lambda v: project(v, SMALL, FAN)))(volumes), looped, atol=1e-3
    )
    chex.assert_trees_all_close(project(volumes, SMALL, FAN), looped, atol=1e-3)
    gradient = jax.grad(lambda v: jnp.vdot(project(v, SMALL, FAN), y))(volumes[0])
    chex.assert_trees_all_close(gradient, backproject(y, SMALL, FAN), atol=1e-3)
    tangent = jax.jvp(lambda v: project(v, SMALL, FAN), (volumes[0],), (volumes[1],))[1]
    chex.assert_trees_all_close(tangent, looped[1], atol=1e-3)


def test_angles_can_be_traced():
    def one_view(angle):
        geometry = Geometry.circular(angle, 120.0, 200.0, (12, 20), (4.0, 3.5), (2.0, -5.0))
        return project(np.ones(SMALL.shape), SMALL, geometry)[0]

    chex.assert_trees_all_close(
        jax.vmap(one_view)(FAN.angles_deg), project(np.ones(SMALL.shape), SMALL, FAN), atol=0.05
    )


@pytest.mark.parametrize(
    ("angles", "offset"),
    [
        (np.arange(120) * 3.0, 0.0),
        (300 + np.arange(120) * 1.75, 0.0),
        (np.random.default_rng(0).permutation(np.arange(120) * 3 + 20 * np.sin(np.arange(120) / 19.1)), 0.0),
        (np.arange(120) * 3.0, 150.0),
        (-np.arange(120) * 3.0, -150.0),
    ],
    ids=["full", "short", "uneven and unsorted", "half fan", "descending half fan"],
)
def test_fdk_recovers_a_cylinder_from_its_exact_chords(angles, offset):
    grid, geometry = Grid((4, 64, 64), 4.0), Geometry.circular(angles, 800, 1100, (8, 128), 3.2, (0, offset))
    source, direction = rays(geometry)
    level = np.linalg.norm(direction[..., :2], axis=-1)
    offset_x, offset_y = 20 - source[..., 0], -10 - source[..., 1]
    miss = (offset_x * direction[..., 1] - offset_y * direction[..., 0]) / level
    image = np.asarray(fdk(2 * np.sqrt(np.maximum(90**2 - miss**2, 0)) / level, grid, geometry))
    radius = np.hypot(grid.coordinates(2) - 20, grid.coordinates(1)[:, None] + 10)
    assert image[:, radius < 78].mean() == pytest.approx(1, abs=0.003)
    assert image[:, radius < 78].std() < 0.015


def test_shapes_that_disagree_are_named():
    with pytest.raises(jdcbct.InputError, match=r"volume has shape \(3, 3, 3\)"):
        project(np.zeros((3, 3, 3)), SMALL, FAN)
    with pytest.raises(jdcbct.InputError, match="swapped"):
        Geometry.circular([0.0], 1100, 800, (4, 4), 1.0)
