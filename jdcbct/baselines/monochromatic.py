"""PMSC's scatter estimate: single scatter only, at one energy, with all matter taken as water."""

from __future__ import annotations

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jdcbct._util.fusion import take
from jdcbct._util.gradients import no_gradient
from jdcbct._util.nodes import NODES, expand
from jdcbct.baselines.water_bench import central_beam
from jdcbct.data.scan import Scan
from jdcbct.physics.curve import material_curve
from jdcbct.physics.model import Model
from jdcbct.physics.source import Lines
from jdcbct.physics.tabulate import build_model
from jdcbct.scatter.body import scattering_body
from jdcbct.scatter.single import single_scatter_view
from jdcbct.solver.estimates.hybrid import SIMULATED_SCATTER_HAS_NO_GRADIENT
from jdcbct.solver.parts import ScatterEstimate
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State


class MonochromaticScatter(ScatterEstimate):
    model: Model
    """Water, in a beam of the spectrum's mean detected energy."""
    nodes: tuple[int, int] = eqx.field(static=True, default=(24, 24))
    ray_batches: int = eqx.field(static=True, default=4)
    """Of 64 rays, at full effort."""

    @classmethod
    def for_scan(cls, scan: Scan) -> MonochromaticScatter:
        beam = central_beam(scan.beam)
        signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
        line = dataclasses.replace(
            beam, energy_kev=np.array([beam.energy_kev @ signal / signal.sum()]), photon_fraction=np.ones(1)
        )
        model = build_model(
            line,
            scan.geometry,
            scan.flat,
            material_curve(["water"]),
            scan.panel,
            scan.field_mm,
            scan.coherent_scatter,
        )
        # The quadrature shares a single line's photons among copies of it.
        copies = model.source.scatter_lines
        single = Lines(copies.energy_kev[:1], copies.photons.sum(keepdims=True))
        return cls(eqx.tree_at(lambda m: m.source.scatter_lines, model, single))

    @no_gradient(SIMULATED_SCATTER_HAS_NO_GRADIENT)
    def __call__(
        self, problem: Problem, state: State, step: Schedule, key: PRNGKeyArray
    ) -> Float[Array, "views r c"]:
        water_density = state.model(problem).matter.relative_attenuation(state.red)
        body, chosen = scattering_body(water_density, problem.domain), problem.scatter_views
        bundles = jnp.ceil(step.effort * self.ray_batches).astype(jnp.int32)

        def one_view(number: Array) -> Array:
            view, ray_key = problem.geometry[take(chosen.views, number)], jax.random.fold_in(key, number)
            return single_scatter_view(
                body, view, self.model, ray_key, bundles, self.nodes, problem.batches
            ).sum(0)

        single = expand(problem.projections.map_over_devices(one_view, len(chosen.views)), NODES)
        return chosen.to_all_views(single)
