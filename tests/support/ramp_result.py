"""A result whose RED is a linear ramp, and its pose in a planning CT."""

import dataclasses

import numpy as np
from scipy.spatial.transform import Rotation

import jdcbct
from jdcbct.data.planning_ct import Registration
from jdcbct.data.result import History, Status
from jdcbct.io.ct.reading import read_ct

GRID = jdcbct.Grid((12, 20, 24), (2.0, 2.0, 2.0), (1.0, 0.0, -2.0))
Z, Y, X = np.ix_(*(o + 2.0 * np.arange(n) for o, n in zip(GRID.origin, GRID.shape, strict=True)))
SLOPE = np.array([0.01, -0.005, 0.015])
POSE = np.c_[Rotation.from_rotvec([3, -4, 12], degrees=True).as_matrix(), [3, 126, -286]]
RESULT = jdcbct.Result(
    np.float32(1.2 + SLOPE[0] * X + SLOPE[1] * Y + SLOPE[2] * Z), GRID, History(*np.ones((3, 2))),
    Status(True, 2), determined=(np.hypot(X, Y) < 18) & (Z < 99), scan_name="fraction 3.h5",
    scan_date="2026-03-14T09:30:05",
)  # fmt: skip


def posed(ct, result=RESULT, pose=POSE):
    return dataclasses.replace(result, registration=Registration(pose, 0.9, "", read_ct(ct).fingerprint()))
