"""The registration to a planning CT, and what the solver takes from it."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jdcbct
from jdcbct.jobs.planning_ct import density, registration
from jdcbct.jobs.planning_ct.density import converted
from jdcbct.jobs.planning_ct.placed import composed, voxels_to_mm
from jdcbct.jobs.planning_ct.registration import find_pose
from jdcbct.jobs.planning_ct.surroundings import locate_with_surroundings
from jdcbct.physics.hounsfield import red_of
from jdcbct.preprocess.pipeline import preprocess
from jdcbct.projection.coverage import coverage, determined
from jdcbct.solver.methods import default_method
from tests.support import blocks

pytestmark = pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")
GRID = jdcbct.Grid((36, 48, 56), 5.0)
POSE = np.c_[Rotation.from_rotvec([2, -3, 4], degrees=True).as_matrix(), [20, -130, 400]]
TABLE = np.array([[-1000.0, 0], [2000, 3]])
Z, Y, X = np.ix_(*map(GRID.coordinates, range(3)))


def ball(z, y, x, radius):
    return np.clip((radius - np.sqrt((Z - z) ** 2 + (Y - y) ** 2 + (X - x) ** 2)) / 5 + 0.5, 0, 1)


def body(seed=0):
    """240 mm wide, with lumps of bone and fat."""
    random = np.random.default_rng(seed)
    lumps = sum(ball(*random.uniform(-1, 1, 3) * (60, 70, 100), 13) * step for step in (0.6, -0.3) * 25)
    return np.float32(np.clip(1 + lumps, 0.6, 1.7) * ((X / 120) ** 2 + (Y / 90) ** 2 + (Z / 85) ** 4 < 1))


def ct_of(red, pose=POSE):
    return jdcbct.PlanningCt(1000 * red - 1000, composed(pose, voxels_to_mm(GRID)), TABLE)


def assert_near(found, pose, mm, degrees):
    assert np.linalg.norm((found - pose)[:, 3]) < mm
    assert np.rad2deg(Rotation.from_matrix(found[:, :3] @ pose[:, :3].T).magnitude()) < degrees


@pytest.mark.parametrize("lying", [np.eye(3), pytest.param(np.diag([-1.0, 1, -1]), marks=pytest.mark.slow)])
def test_the_pose_is_found_through_shading_in_a_narrow_view(lying):
    pose, seen = np.c_[POSE[:, :3] @ lying, POSE[:, 3]], (np.hypot(X, Y) < 85) & (np.abs(Z) < 60)
    shaded = body() * (0.7 + (X**2 + Y**2) / 4e4) * seen
    found, doubts = find_pose(shaded, GRID, seen, converted(ct_of(body(), pose)), np.eye(3, 4))
    assert_near(found.pose, pose, 1.0, 1.0)
    assert bool(doubts) == (lying[0, 0] < 0)  # the CT was said to lie as the scan does


@pytest.mark.parametrize(
    ("red", "cause"), [(body()[..., ::-1], "mirror image"), (body(1), "cannot be registered")]
)
def test_another_body_is_refused(red, cause, monkeypatch):
    # The other patient positions would only take time.
    monkeypatch.setattr(registration, "_POSITION_TURNS", registration._POSITION_TURNS[:1])
    seen = (np.hypot(X, Y) < 70) & (np.abs(Z) < 50)
    with pytest.raises(jdcbct.InputError, match=cause):
        find_pose(body(), GRID, seen, converted(ct_of(red)), np.eye(3, 4))


def test_a_body_with_no_detail_to_turn_by_is_warned_of():
    red = np.float32(ball(0, 0, 0, 70))
    _, doubts = find_pose(red, GRID, np.ones(GRID.shape, bool), converted(ct_of(red)), np.eye(3, 4))
    assert "too little detail" in doubts[0].message


@pytest.fixture(scope="module")
def narrow_scan():
    """The body and a couch, with no scatter, in a field of view of 160 mm."""
    geometry = blocks.geometry(np.arange(90) * 4.0, columns=32)
    flat = np.full(geometry.shape, 5e4, np.float32)
    red = body() + np.float32(0.3 * (np.abs(Y - 105) < 6))
    counts = jdcbct.primary(red, GRID, geometry, jdcbct.build_model(blocks.BEAM, geometry, flat))
    return jdcbct.Scan(np.asarray(counts), flat, geometry, blocks.BEAM)


def test_only_the_body_outside_the_view_is_taken(narrow_scan):
    own_couch, in_view = 1.0 * (np.abs(Y - 112) < 3), ball(0, 10, -20, 12)
    ct = ct_of(body() + own_couch + in_view)
    problem = jdcbct.prepare(narrow_scan, default_method(), planning_ct=ct)
    taken = problem.surroundings
    y, x = np.ix_(*map(taken.grid.coordinates, (1, 2)))
    seen = determined(taken.grid, coverage(narrow_scan.geometry))
    assert not taken.red[seen].any() and not taken.share[seen].any()
    assert not (taken.share * (y > 104)).any() and not (taken.red * (y > 104)).any()
    voxel_mm3 = np.prod(taken.grid.voxel_size)
    beside = (taken.red * (np.hypot(x, y) > 90)).sum() * voxel_mm3
    assert beside == pytest.approx((body() * (np.hypot(X, Y) > 90)).sum() * 5.0**3, rel=0.05)

    with pytest.raises(jdcbct.InputError, match="leave the CT out"):
        jdcbct.reconstruct(narrow_scan, method="uncorrected", planning_ct=ct)


def test_the_ct_is_turned_into_red_once_and_a_missing_table_is_named_once(narrow_scan, monkeypatch):
    conversions = []
    monkeypatch.setattr(density, "red_of", lambda ct: conversions.append(ct) or red_of(ct))
    ct = dataclasses.replace(ct_of(body()), table=None)
    found, _, doubts = locate_with_surroundings(
        preprocess(narrow_scan), ct, jdcbct.Batches.for_device(), GRID
    )
    assert len(conversions) == 1
    assert [doubt.code for doubt in doubts].count("ct-table") == 1
    assert_near(found.pose, POSE, 1.5, 1.5)


@pytest.mark.slow
def test_it_confirms_the_fit_of_a_truncated_body(narrow_scan):
    method, errors = dataclasses.replace(default_method(), scatter=None), {}
    for ct in (None, ct_of(body())):
        result = jdcbct.reconstruct(narrow_scan, method=method, planning_ct=ct)
        z, y, x = np.ix_(*map(result.grid.coordinates, range(3)))
        inside = (np.hypot(x, y) < 65) & (np.abs(z) < 40)
        error = result.red - jdcbct.metrics.resample(body(), GRID, result.grid)
        errors[ct is not None] = abs(error[inside].mean())
        assert ("truncation" in [each.code for each in result.status.warnings]) == (ct is None)
    assert max(errors.values()) < 0.01
    assert_near(result.registration.pose, POSE, 1.5, 1.5)
