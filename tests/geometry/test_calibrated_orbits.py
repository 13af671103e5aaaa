"""Geometry from matrices and cone vectors, against pinhole cameras that are built here."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jdcbct
from jdcbct import Geometry, Grid, InputError
from jdcbct.checks.scan import check_scan
from jdcbct.data.doubts import collected, warned
from jdcbct.preprocess.corners import with_corners_continued
from jdcbct.preprocess.pipeline import preprocess

SHAPE, PITCH, SOD, SDD = (30, 40), (3.0, 2.5), 300.0, 450.0
ANGLES = np.arange(0.0, 360.0, 7.5)
CENTRE, RADIUS = np.array([5.0, -3.0, 2.0]), 8.0


def turned(axis, degrees):
    return Rotation.from_rotvec(np.multiply.outer(degrees, np.eye(3)[axis]), degrees=True).as_matrix()


def vectors(angles=ANGLES, pitch=0.0, roll=0.0, yaw=0.0, slant=0.0, rise=0.0, wobble=0.0, seed=0):
    """[view, 4, 3] about z. `slant` leans the whole beam, and the other angles only the panel."""
    random = np.random.default_rng(seed)
    views = np.tile(
        [[0, -SOD, 0], [4, SDD - SOD, -2], [PITCH[1], 0, 0], [0, 0, PITCH[0]]], (len(angles), 1, 1)
    )
    shaken = Rotation.from_rotvec(random.uniform(-1, 1, (len(angles), 3)) * wobble / 5, degrees=True)
    views[:, 2:] = (
        views[:, 2:] @ (shaken.as_matrix() @ turned(2, yaw) @ turned(0, pitch) @ turned(1, roll)).mT
    )
    views[:, :2] += random.uniform(-1, 1, (len(angles), 2, 3)) * wobble
    views = views @ (turned(2, angles) @ turned(0, slant)).mT
    views[:, :2, 2] += rise * angles[:, None] / 360
    return views


def in_frame(views, turn, shift):
    return views @ turn.T + np.outer([1, 1, 0, 0], shift)


def pixels_of(views, shape=SHAPE):
    row, column = (np.arange(n) - (n - 1) / 2 for n in shape)
    centre, across, up = (views[:, k, None, None] for k in (1, 2, 3))
    return centre + column[:, None] * across + row[:, None, None] * up


def matrices_of(views):
    """K [R | t], for square panels."""
    source, centre, across, up = views.transpose(1, 0, 2)
    axes = np.stack([across / PITCH[1], up / PITCH[0], np.cross(across, up) / np.prod(PITCH)], 1)
    u, v, depth = np.einsum("vij,vj->iv", axes, centre - source)
    camera = np.zeros((len(views), 3, 3))
    camera[:, 0, 0], camera[:, 1, 1], camera[:, 2, 2] = depth / PITCH[1], depth / PITCH[0], 1
    camera[:, 0, 2], camera[:, 1, 2] = (SHAPE[1] - 1) / 2 - u / PITCH[1], (SHAPE[0] - 1) / 2 - v / PITCH[0]
    return camera @ np.concatenate([axes, -axes @ source[..., None]], -1)


def blob_lines(views, shape=SHAPE):
    """Line integrals of a Gaussian."""
    rays = pixels_of(views, shape) - views[:, None, None, 0]
    miss = np.cross(CENTRE - views[:, None, None, 0], rays / np.linalg.norm(rays, axis=-1, keepdims=True))
    return np.sqrt(2 * np.pi) * RADIUS * np.exp(-(miss**2).sum(-1) / (2 * RADIUS**2))


def blob(grid):
    z, y, x = np.ix_(*map(grid.coordinates, range(3)))
    return np.exp(-((x - CENTRE[0]) ** 2 + (y - CENTRE[1]) ** 2 + (z - CENTRE[2]) ** 2) / (2 * RADIUS**2))


def test_a_circle_comes_back_as_it_was():
    circle = Geometry.circular(ANGLES, SOD, SDD, SHAPE, PITCH, (-2, 4))
    np.testing.assert_allclose(circle.to_cone_vectors(), vectors().reshape(-1, 12), atol=1e-9)
    made = [Geometry.from_cone_vectors(vectors().reshape(-1, 12), SHAPE)]
    made += [
        Geometry.from_matrices(circle.to_matrices(units), SHAPE, PITCH, units) for units in ("pixels", "mm")
    ]
    for each in made:
        assert jax.tree.structure(each) == jax.tree.structure(circle)
        np.testing.assert_allclose(
            *(np.hstack([a.ravel() for a in jax.tree.leaves(g)]) for g in (each, circle)), atol=1e-4
        )


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 999),
    st.floats(-28, 28),
    st.floats(-28, 28),
    st.sampled_from([0, 3]),
    st.booleans(),
    st.booleans(),
)
def test_any_frame_scale_and_handedness_round_trips(seed, pitch, roll, wobble, mirrored, short):
    random = np.random.default_rng(seed)
    turn, shift = Rotation.random(random_state=seed).as_matrix(), random.uniform(-900, 900, 3)
    views = in_frame(
        vectors(ANGLES[: 28 if short else None], pitch, roll, wobble=wobble, seed=seed), turn, shift
    )
    views[:, 3] *= -1 if mirrored else 1
    matrices = matrices_of(views)
    scales = random.choice([-1, 1], len(views)) * random.uniform(1e-3, 1e3, len(views))
    geometry = Geometry.from_matrices(matrices * scales[:, None, None], SHAPE, PITCH)
    np.testing.assert_allclose(geometry.to_cone_vectors(), views.reshape(-1, 12), atol=2e-3)
    back = Geometry.from_cone_vectors(views.reshape(-1, 12), SHAPE).to_matrices()
    np.testing.assert_allclose(back / back[:, 2:, 3:], matrices / matrices[:, 2:, 3:], rtol=2e-3, atol=1e-4)
    frame = np.array(geometry.user_frame)
    assert abs(frame[:, 2] @ turn[:, 2]) > np.cos(np.deg2rad(1.5 if wobble else 0.01))
    assert np.linalg.norm(frame[:, 3] - shift) < 1.5 + 2 * wobble  # the beam's middle is 1.3 mm low


def test_the_matrices_in_mm_measure_from_the_panels_centre():
    views = vectors(pitch=10, roll=-20)
    point = views[:, 1] + 3 * views[:, 2] - 2 * views[:, 3]
    seen = np.einsum(
        "vij,vj->vi", Geometry.from_cone_vectors(views, SHAPE).to_matrices("mm"), np.c_[point, np.ones(48)]
    )
    np.testing.assert_allclose(seen[:, :2] / seen[:, 2:], np.tile([7.5, -6], (48, 1)), atol=1e-3)


def test_a_wobble_keeps_the_users_own_axes():
    assert Geometry.from_cone_vectors(vectors(ANGLES[:28], wobble=2.0), SHAPE).user_frame is None
    as_rtk = Geometry.from_cone_vectors(vectors(wobble=2.0) @ turned(0, -90).T, SHAPE)
    assert as_rtk.user_frame == ((1, 0, 0, 0), (0, 0, 1, 0), (0, -1, 0, 0))


@pytest.mark.parametrize(
    ("views", "cause"),
    [
        (vectors(np.arange(0.0, 1080, 9), rise=40), "helix"),
        (vectors(rise=12), "helix"),
        (in_frame(vectors(ANGLES[:28], rise=200), turned(1, 70), [5, 0, 90]), "helix"),
        (vectors(slant=45), "laminography"),
        (vectors(slant=50, pitch=40), "laminography"),
        (vectors(pitch=35), "tilted by 35"),
        (vectors(roll=45), "tilted by 45"),
        (vectors()[:, [0, 1, 2, 2]], "order"),
        (vectors() * [[1], [-0.5], [1], [1]], "short of the axis"),
        (vectors()[:, :3], "shape"),
        (vectors() * np.nan, "finite"),
    ],
)
def test_orbits_that_are_refused(views, cause):
    with pytest.raises(InputError, match=cause):
        Geometry.from_cone_vectors(views, SHAPE)


def test_matrices_that_are_refused():
    with pytest.raises(InputError, match="parallel beam"):
        Geometry.from_matrices([[1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], SHAPE, PITCH)
    with pytest.raises(InputError, match="'pixels' or 'mm'"):
        Geometry.from_matrices(matrices_of(vectors()), SHAPE, PITCH, "cm")
    with pytest.raises(InputError, match="mixed up"):
        Geometry.from_cone_vectors(matrices_of(vectors()).reshape(-1, 12), SHAPE)
    with pytest.warns(jdcbct.DataWarning, match="check that the units"):
        Geometry.from_matrices(Geometry.from_cone_vectors(vectors(), SHAPE).to_matrices("mm"), SHAPE, PITCH)


def test_a_geometrys_warnings_have_codes():
    in_mm = Geometry.from_cone_vectors(vectors(), SHAPE).to_matrices("mm")
    with collected() as doubts, pytest.warns(jdcbct.DataWarning):
        Geometry.from_matrices(in_mm, SHAPE, PITCH)
        Geometry.circular(np.arange(10) * 0.5, SOD, SDD, SHAPE, PITCH)
    assert warned(doubts) == ["geometry", "values"]


def test_the_operators_work_on_a_tilted_panel_as_it_is():
    views, grid = vectors(pitch=25, roll=-20, yaw=8, wobble=2.0), Grid((40, 40, 40), 2.5)
    views[:, 3] *= -1
    geometry, true = Geometry.from_cone_vectors(views, SHAPE), blob_lines(views)
    lines = jax.jit(lambda g: jdcbct.project(blob(grid), grid, g))(geometry)
    # Two linear interpolations lower a peak of this width by about 3%.
    assert np.abs(lines - true).max() < 0.04 * true.max()
    probe = np.random.default_rng(0).random(true.shape, np.float32)
    adjoint = np.vdot(jdcbct.backproject(probe, grid, geometry), blob(grid))
    assert np.vdot(lines, probe) == pytest.approx(adjoint, rel=1e-4)
    assert np.abs(jdcbct.fdk(true, grid, geometry) - blob(grid))[14:26, 10:30, 10:30].max() < 0.06
    with pytest.raises(InputError, match="upright"):
        jdcbct.build_model(beam := jdcbct.Beam([60.0], [1.0]), geometry)
    with pytest.raises(InputError, match="upright"):
        jdcbct.primary(blob(grid), grid, geometry, jdcbct.build_model(beam, geometry.upright()))


@pytest.mark.parametrize("sideways", [False, True])
def test_a_scan_resamples_a_tilted_panel(sideways):
    views, shape = vectors(pitch=-28, roll=12), SHAPE
    if sideways:
        views, shape = views[:, [0, 1, 3, 2]], SHAPE[::-1]
    flat = np.linspace(900, 1100, np.prod(shape)).reshape(shape)
    beam, field = jdcbct.Beam([60.0], [1.0]), np.array([-30.0, 30, -30, 30])
    data, tilted = flat * np.exp(-0.02 * blob_lines(views, shape)), Geometry.from_cone_vectors(views, shape)
    scan = jdcbct.Scan(data, flat, tilted, beam, field_mm=field)
    assert scan.geometry.tilt is None and scan.geometry.shape == (27, 40)
    true = blob_lines(scan.geometry.to_cone_vectors().reshape(-1, 4, 3), scan.geometry.shape)
    error = np.log(scan.flat / scan.data) / 0.02 - true
    assert np.nanmax(np.abs(error)) < 0.01 * true.max() and np.isnan(error).mean() < 0.1
    assert np.diff(scan.field_mm)[::2] == pytest.approx([52, 59], abs=1.5)  # 60 cos 28° cos 12°, 60 cos 12°
    assert dataclasses.replace(scan, tube_output=np.ones(48)).data is scan.data


def rod_scan(views):
    """An endless rod on the axis."""
    rays = pixels_of(views) - views[:, None, None, 0]
    flat_rays = rays[..., :2] / np.linalg.norm(rays[..., :2], axis=-1, keepdims=True)
    miss = views[:, None, None, 0, 0] * flat_rays[..., 1] - views[:, None, None, 0, 1] * flat_rays[..., 0]
    data = np.exp(-np.exp(-((miss / 20) ** 2)))
    return jdcbct.Scan(
        data, np.ones(SHAPE), Geometry.from_cone_vectors(views, SHAPE), jdcbct.Beam([60.0], [1.0])
    )


def test_a_long_object_is_carried_on_into_unmeasured_corners():
    scan = rod_scan(vectors(roll=20))
    cleaned = preprocess(scan)
    assert cleaned.masked_pixels == np.isnan(scan.data).sum() > 0.05 * scan.data.size
    np.testing.assert_allclose(cleaned.scan.data[..., 6:-6], rod_scan(vectors()).data[..., 6:-6], atol=0.015)
    codes = codes_before_the_image(cleaned)
    assert "corners" in codes and not {"masked", "unusable", "pixels"} & set(codes)


def codes_before_the_image(cleaned):
    return warned([*cleaned.findings, *check_scan(cleaned)])


def test_a_slanted_beam_is_warned_of():
    assert "slant" in codes_before_the_image(preprocess(rod_scan(vectors(slant=20))))
    assert "slant" not in codes_before_the_image(preprocess(rod_scan(vectors(slant=5))))


@pytest.mark.parametrize(("roll", "warns"), [(1.0, False), (15.0, True)])
def test_a_sliver_at_the_panels_side_is_no_lost_corner(roll, warns):
    geometry = Geometry.from_cone_vectors(vectors(ANGLES[::6], roll=roll), (128, 128))
    flat = np.full((128, 128), 1000.0)
    scan = jdcbct.Scan(np.tile(flat / 2, (8, 1, 1)), flat, geometry, jdcbct.Beam([60.0], [1.0]))
    _, doubts, guessed = with_corners_continued(scan)
    assert guessed > 0 and bool(doubts) == warns
