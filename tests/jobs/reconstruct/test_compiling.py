"""XLA drops compile options from time to time, and Linux holds only so much compiled code."""

import types
from pathlib import Path

import jax
import numpy as np
import pytest

from jdcbct.jobs.reconstruct import compiling
from tests.support import blocks


def test_an_option_that_xla_has_dropped_is_tried_once_and_costs_no_other(monkeypatch):
    valid = {"xla_backend_optimization_level": 1}
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", {"stage": valid | {"xla_long_gone": True}})
    monkeypatch.setattr(compiling, "_dropped", set())
    lowered = jax.jit(lambda x: x + 1).lower(np.float32(0))
    tried = []

    def compile_with(options):
        tried.append(options)
        return lowered.compile(options)

    for _ in range(2):
        program = compiling.compile_stage(types.SimpleNamespace(compile=compile_with), "stage", "cpu")
    assert program(np.float32(2)) == 3
    assert tried[1:] == [valid, valid]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux limits the mappings")
def test_old_code_is_dropped_before_the_mappings_run_out(tmp_path):
    """It runs in a process of its own, so that the other tests keep their compiled code."""
    code = f"""
from pathlib import Path
from jdcbct.jobs.reconstruct import compiling
def mappings():
    return Path("/proc/self/maps").read_bytes().count(10)
jdcbct.reconstruct(scan, method="uncorrected")
before = mappings()
compiling.make_room_for_code()
assert mappings() > before - 50
compiling._MAPPING_LIMIT = Path({str(tmp_path / "limit")!r})
compiling._MAPPING_LIMIT.write_text(str(before))
compiling.make_room_for_code()
assert mappings() < before - 200, (before, mappings())
"""
    blocks.run_with_devices(1, code)
