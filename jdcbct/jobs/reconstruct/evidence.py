"""From the solver's last state to the plain arrays that the checks and the result take."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.jobs.reconstruct.preparation import Prepared
from jdcbct.preprocess.pipeline import Preprocessed
from jdcbct.solver.inputs.exposure import Exposure
from jdcbct.solver.loop import Outcome
from jdcbct.solver.method import Method
from jdcbct.solver.plan import Plan
from jdcbct.solver.problem import Problem
from jdcbct.solver.state import State

_corrected = jax.jit(Exposure.corrected)
_tube_output = jax.jit(Exposure.tube_output)


def tube_output_of(problem: Problem, state: State) -> Float[np.ndarray, " views"]:
    """Each view's exposure relative to the flat field's, as stated or as found."""
    return np.asarray(_tube_output(state.exposure(problem), state.scatter, problem.model))


def for_the_checks(
    cleaned: Preprocessed, prepared: Prepared, method: Method, plan: Plan, outcome: Outcome
) -> Reconstructed:
    state = outcome.end.state
    whole = plan.levels[0].problem
    last = plan.levels[-1].problem
    whole_red = state.beyond_domain.whole_image(state.red)
    exposure = state.exposure(last)
    ct_red = None
    if prepared.registration is not None:
        ct_red = np.asarray(whole.with_surroundings(jnp.zeros(whole.domain.shape, jnp.float32)))
    return Reconstructed(
        cleaned=cleaned,
        extent=prepared.extent,
        findings=tuple(prepared.findings),
        red=state.red,
        domain=last.domain,
        requested_grid=last.grid,
        requested_red=state.red[last.region.window],
        whole_red=np.asarray(whole_red),
        whole_grid=whole.domain,
        ct_red=ct_red,
        has_metal=bool(state.has_metal),
        curve=method.curve,
        open_signal=np.asarray(exposure.without_level(last.model.source.open_signal)),
        field_mm=np.ravel(last.model.source.field_mm),
        measured=state.signal,
        corrected=np.asarray(_corrected(exposure, state.signal, state.scatter, last.model)),
        scatter=state.scatter,
        scatter_spread=float(state.drift.scatter_spread),
        misfit=state.fit.misfit,
        additive_level=float(state.drift.additive_level),
        level_in_flat=float(state.drift.level_in_flat),
        tube_moved=bool(exposure.is_measured),
        saturated=bool(last.saturated),
        method_name=method.name,
        fits_data=method.fits_data,
        last_change_red=float(outcome.end.change_red),
        step_length=plan.levels[-1].step_length,
        planned_iterations=len(method.steps.passes),
    )
