"""The operators across devices, against their values on one. The checks are in `sharded_cases.py`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SLOW_CASES = ["transformations", "tilted_panel", "other_meshes", "fdk_and_primary"]


@pytest.mark.parametrize(
    "case", ["explicit_mesh", *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW_CASES)]
)
def test_on_four_devices(case):
    """Devices are fixed when JAX starts, so each case runs in a process of its own."""
    code = f"from tests.projection import sharded_cases; sharded_cases.{case}()"
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
