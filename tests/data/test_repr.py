"""`Geometry`, `Scan` and `Result` print in a line or two, whatever JAX has put in their fields."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdcbct
from jdcbct import Doubt, Geometry, History, Result, Scan, ScanLabel, Status
from jdcbct.geometry.tilt import tilted

GEOMETRY = Geometry.circular(np.arange(12) * 30.0, 1000, 1500, (6, 8), 1.5)
SCAN = Scan(
    np.ones((12, 6, 8)),
    np.ones((6, 8)),
    GEOMETRY,
    jdcbct.Beam([40.0, 80.0], [1.0, 1.0]),
    label=ScanLabel("head.h5", "2026-03-14"),
)
STATUS = Status(True, 7, warnings=(Doubt("truncation", "..."), Doubt("metal", "...")))
RESULT = Result(np.ones((2, 3, 4)), jdcbct.Grid((2, 3, 4), (2, 1, 1)), History(*np.ones((3, 7))), STATUS)


def test_what_they_say():
    geometry = "Geometry(12 views over 360°, 6 × 8 pixels of 1.5 mm, SOD 1000 mm, SDD 1500 mm)"
    assert repr(GEOMETRY) == str(GEOMETRY) == geometry
    assert repr(SCAN) == f"Scan('head.h5', '2026-03-14', mean energy 60 keV, {geometry})"
    assert repr(RESULT) == (
        "Result(2 × 3 × 4 voxels of 2 × 1 × 1 mm, converged in 7 iterations, warnings: 'truncation', 'metal')"
    )
    unfinished = dataclasses.replace(RESULT, status=Status(False, 1))
    assert repr(unfinished).endswith("not converged after 1 iteration, warnings: none)")


def test_orbits_of_other_kinds():
    short = Geometry.circular((300 + np.arange(100) * 2.0) % 360, 1000, 1500, (6, 8), 1.5, (0, 148))
    assert "100 views over 200°" in repr(short) and "offset 148 mm" in repr(short)
    assert "SOD 998 to 1003 mm" in repr(Geometry.circular([0, 90], [998, 1003], 1500, (6, 8), 1.5))
    assert "1 view at 90°" in repr(GEOMETRY[3]) and repr(GEOMETRY[3]) == repr(GEOMETRY[3:4])
    assert "0 views" in repr(GEOMETRY[:0])
    assert "tilted panel" in repr(tilted(GEOMETRY, np.diag([1.0, -1, 0])[:2]))


def stacked(record):
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, str) else np.stack([leaf] * 3), record)


def test_stacks_and_tracers_are_named():
    assert "a stack of 3 with 12 views each" in repr(stacked(SCAN))
    assert "a stack of 3" in repr(stacked(RESULT))
    printed = []
    jax.eval_shape(lambda geometry: printed.append(repr(geometry)), GEOMETRY)
    assert printed == ["Geometry(12 views, 6 × 8 pixels of 1.5 mm, traced)"]


@pytest.mark.parametrize("record", [GEOMETRY, GEOMETRY[0], SCAN, RESULT], ids=lambda x: type(x).__name__)
def test_no_leaf_makes_it_fail(record):
    def deleted(leaf):
        array = jnp.ones(np.shape(leaf))
        array.delete()
        return array

    def shape_of(leaf):
        return jax.ShapeDtypeStruct(np.shape(leaf), np.float32)

    printed = []
    for change in (deleted, shape_of, lambda _: None, lambda _: 0, lambda _: np.nan, lambda _: "text"):
        printed.append(repr(jax.tree.map(change, record)))
    eqx.filter_eval_shape(eqx.filter_vmap(lambda one: printed.append(repr(one))), stacked(record))
    assert len(printed) == 7
    assert all(text.startswith(type(record).__name__) and len(text) < 200 for text in printed)


def test_a_users_text_stays_text():
    name = "{0} %s\n\x1b[2J<b>" + "x" * 500
    status = Status(True, 2, warnings=(Doubt(name, name),))
    scan = dataclasses.replace(SCAN, label=ScanLabel(name))
    for record in (scan, dataclasses.replace(RESULT, scan_name=name, scan_date=name, status=status)):
        assert repr(record).isprintable() and len(repr(record)) < 260
        assert r"'{0} %s\n\x1b[2J<b>xxx" in repr(record)
