"""Only a tube's spectrum needs SpekPy. The package holds its own copy of SpekPy's list of materials."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import spekpy

import jdcbct
from jdcbct.physics.material_names import listed_materials

BUILD_A_MODEL = """
import sys

sys.modules["spekpy"] = None
import jdcbct

view = jdcbct.Geometry.circular([0.0], 800, 1100, (4, 4), 20.0)
beam = jdcbct.Beam([40.0, 60.0], [1, 1], *jdcbct.detector_response("CsI", 0.6))
jdcbct.build_model(beam, view, panel=jdcbct.Panel(jdcbct.AntiScatterGrid(10.0, 60.0, filling="Al")))
jdcbct.polyquant_curve(3)
"""


def test_a_tubes_spectrum_names_the_missing_library(monkeypatch):
    monkeypatch.setitem(sys.modules, "spekpy", None)
    with pytest.raises(jdcbct.InputError, match="pip install spekpy"):
        jdcbct.tube_spectrum(120)


def test_materials_curves_and_models_do_without_it():
    done = subprocess.run([sys.executable, "-c", BUILD_A_MODEL], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_copy_of_the_list_agrees_with_spekpys():
    paths = (Path(spekpy.__file__).parent / "data" / "matl_def").glob("*.comp")
    theirs = {path.stem.lower(): json.loads(path.read_text())["composition"] for path in paths}
    assert len(listed_materials()) > 400
    for name, ours in listed_materials().items():
        assert ours.density == theirs[name]["density"], name
        assert [list(pair) for pair in ours.composition] == theirs[name]["elements"], name
