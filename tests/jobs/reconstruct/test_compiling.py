"""XLA drops compile options from time to time."""

import types

import jax
import numpy as np

from jdcbct.jobs.reconstruct import compiling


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
