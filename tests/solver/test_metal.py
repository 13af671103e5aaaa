"""The search for metal within the loop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdcbct
from jdcbct.solver.plan import make_plan
from tests.support import blocks


def test_metal_that_shows_only_in_a_later_image_is_read_as_titanium():
    titanium = jdcbct.material("Ti").red

    class HandsOver(jdcbct.ImageUpdate):
        def __call__(self, problem, state, step, prior):
            bright = problem.model.matter.red_from(problem.metal.relative_attenuation(np.float32([titanium])))
            return state.replace(red=jnp.ones_like(state.red).at[14:17, 18:21, 18:21].set(bright[0]))

    method = dataclasses.replace(blocks.without_scatter(), update=HandsOver())
    plan = make_plan(jdcbct.prepare(blocks.ball_scan(blocks.geometry()), method), method)
    [level] = plan.levels

    @jax.jit
    def states(problem):
        start, _ = plan.begin(problem)
        after = level.stages[-1](problem, start, method.steps[0], jax.random.key(0))
        return start.state, method.update(problem, start.state, None, None), after.state

    start, handed_over, after = states(level.problem)
    assert not start.has_metal and not start.renewal.is_stale
    assert handed_over.red.max() > 1.4 * titanium
    assert after.has_metal and after.renewal.is_stale and after.scatter_change == np.inf
    assert (after.red.max(), after.red.min()) == pytest.approx((titanium, 1), rel=1e-3)
