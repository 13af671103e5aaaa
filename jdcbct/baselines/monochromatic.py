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
    """Single scatter in a body of water whose density gives each voxel its attenuation."""

    model: Model
    """Water, in a beam of the spectrum's mean detected energy."""
    nodes: tuple[int, int] = eqx.field(static=True, default=(24, 24))
    """The rows and columns of points on the panel at which scatter is computed."""
    ray_batches: int = eqx.field(static=True, default=4)
    """How many bundles of 64 rays are traced for a view at full effort."""

    @classmethod
    def for_scan(cls, scan: Scan) -> MonochromaticScatter:
        """The estimate for the scan's geometry, panel and mean detected energy."""
        beam = central_beam(scan.beam)
        signal = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
        mean_kev = beam.energy_kev @ signal / signal.sum()
        monochromatic = dataclasses.replace(beam, energy_kev=np.array([mean_kev]), photon_fraction=np.ones(1))
        model = build_model(
            monochromatic,
            scan.geometry,
            flat=scan.flat,
            curve=material_curve(["water"]),
            panel=scan.panel,
            field_mm=scan.field_mm,
            coherent_scatter=scan.coherent_scatter,
        )
        # The quadrature shares a single line's photons among copies of it. One copy is enough.
        copies = model.source.scatter_lines
        line = Lines(copies.energy_kev[:1], copies.photons.sum(keepdims=True))
        return cls(eqx.tree_at(lambda model: model.source.scatter_lines, model, line))

    @no_gradient(SIMULATED_SCATTER_HAS_NO_GRADIENT)
    def __call__(
        self, problem: Problem, state: State, step: Schedule, key: PRNGKeyArray
    ) -> Float[Array, "views r c"]:
        water_density = state.model(problem).matter.relative_attenuation(state.red)
        body = scattering_body(water_density, problem.domain)
        chosen = problem.scatter_views
        bundles = jnp.ceil(step.effort * self.ray_batches).astype(jnp.int32)

        def one_view(number: Array) -> Array:
            view = problem.geometry[take(chosen.views, number)]
            ray_key = jax.random.fold_in(key, number)
            by_process = single_scatter_view(
                body, view, self.model, ray_key, bundles, self.nodes, problem.batches
            )
            return by_process.sum(0)

        single = problem.projections.map_over_devices(one_view, len(chosen.views))
        return chosen.to_all_views(expand(single, NODES))
