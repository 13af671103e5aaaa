"""The hybrid scatter estimate: analytic single scatter, and multiple scatter fitted to a Monte Carlo."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jdcbct._util.fusion import materialise, take
from jdcbct._util.gradients import no_gradient
from jdcbct._util.nodes import NODES, expand, shrink
from jdcbct._util.precision import is_traced
from jdcbct.forward.counts import total_signal
from jdcbct.forward.primary import attenuate, primary_signal
from jdcbct.geometry.grid import Grid
from jdcbct.projection.projector import project
from jdcbct.projection.slabs import z_first, z_last
from jdcbct.scatter.body import AIR_RED, FINEST_VOXEL_MM, FOAM_RED, OVERHANG_MM, scattering_body
from jdcbct.scatter.kernel import fit_kernel, multiple_scatter
from jdcbct.scatter.monte_carlo import CELLS, transport_view
from jdcbct.scatter.single import RAYS_PER_BUNDLE, single_scatter_view
from jdcbct.scatter.smoothing import despeckle, match_to_tally
from jdcbct.solver.estimates.drift import DriftFit
from jdcbct.solver.exposure import open_nodes
from jdcbct.solver.parts import ScatterEstimate
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State

_FEWEST_TO_THIN = 24  # scatter views
SIMULATED_SCATTER_HAS_NO_GRADIENT = (
    "the simulated scatter estimate has no gradient; pass a differentiable one as `scatter=`, such as an "
    "earlier result's, held fixed: scatter=lambda red, grid, signal, key: earlier.scatter_nodes"
)


class MultipleScatterFit(eqx.Module):
    """How `HybridScatter` carries multiple scatter from the simulated views to the measured ones."""

    @abc.abstractmethod
    def __call__(
        self,
        simulated: Float[Array, "k R C"],
        multiple: Float[Array, "k r c"],
        signal: Float[Array, "views R C"],
        open_signal: Float[Array, "R C"],
        panel_mm: tuple[float, ...],
        key: PRNGKeyArray,
    ) -> Float[Array, "views r c"]:
        """Learn multiple scatter from the simulated signal, and predict it for another.

        Args:
            simulated: The total signal of the simulated views, at the nodes, in counts.
            multiple: Their multiple scatter, in the Monte Carlo's cells.
            signal: The total signal to predict for, at the nodes.
            open_signal: The flat field at the nodes.
            panel_mm: The panel's height and width, in mm.
            key: For a fit that needs random numbers.
        """


class KernelFit(MultipleScatterFit):
    """The paper's double-Gaussian kernel, by `fit_kernel`."""

    def __call__(
        self,
        simulated: Any,
        multiple: Any,
        signal: Any,
        open_signal: Any,
        panel_mm: tuple[float, ...],
        key: Any,
    ) -> Array:
        kernel = fit_kernel(simulated, open_signal, multiple, panel_mm)
        return multiple_scatter(kernel, signal, open_signal, panel_mm, multiple.shape[1:])


def _lit_unseen_mm(problem: Problem, red: Float[Array, "z y x"], overhang_mm: Any) -> Float[Array, " 2"]:
    """How much further the body goes at each end, in a beam that is taller than the stored panel.

    No view shows it. It is taken to be as long as it is wide, or to fill the beam if that is shorter.
    """
    geometry, domain, outward = problem.geometry, problem.domain, np.array([-1, 1], np.float32)
    scale = jnp.mean(geometry.source_to_axis / geometry.source_to_detector)
    lit = jnp.maximum(outward * problem.model.source.field_mm[0] - geometry.panel_size[0] / 2, 0) * scale
    area = (red > 0.5).sum((1, 2), dtype=jnp.float32).max() * domain.voxel_size[1] * domain.voxel_size[2]
    return jnp.clip(jnp.sqrt(area / np.pi) - jnp.diff(problem.region.box_mm[0]) / 2 - overhang_mm, 0, lit)


def _past_the_beam(problem: Problem, red: Float[Array, "z y x"], overhang_mm: Any) -> tuple[Array, Grid, Any]:
    """The image, its grid, and how far its end slices go on."""
    if problem.surroundings is not None:
        return *problem.surroundings.lengthened(red, problem.domain), 0.0
    # It counts from the prepared domain's end, which a level's may lie beyond.
    spare_mm = jnp.abs(np.float32(problem.domain.ends[0]) - problem.region.box_mm[0])
    return red, problem.domain, overhang_mm + _lit_unseen_mm(problem, red, overhang_mm) - spare_mm


class HybridScatter(ScatterEstimate):
    """The default estimate: single scatter by rays, and multiple scatter fitted to a Monte Carlo.

    Args:
        held: Hold the fit to the Monte Carlo by their smooth ratio, and all scatter to the data by the ratio
            of the measured to the simulated signal, which cancels most of the current image's error.
        photons: For each simulated view, at full effort.
        rays: For each node, at full effort.
        overhang_mm: How far a long body is taken to go on past the beam, in mm.
        fit: The model of multiple scatter. None is a constant if it is `held`, and else the kernel.
        nodes: The rows and columns of the lattice on which single scatter is computed.
        air_red: RED below this is haze in the air, and scatters nothing.
        finest_voxel_mm: Finer voxels are averaged up to this size, in mm.
        photon_range: The least and most by which `photons` is multiplied, as scatter outweighs the primary.
            Below one there are fewer rays too, by its square root.
        usual_scatter_ratio: The mean square of scatter over primary at which that multiplier is one.
        rough_blur: The reach of the ratio to the data in a rough iteration, as a share of the panel.
        drift: Fits what drifts between scans, where the schedule says; or None.
    """

    any_grid: ClassVar[bool] = True
    held: bool = eqx.field(static=True, default=True)
    photons: Any = 2e5
    rays: Any = 320.0
    overhang_mm: Any = OVERHANG_MM
    fit: MultipleScatterFit | None = eqx.field(default_factory=KernelFit)
    nodes: tuple[int, int] = eqx.field(static=True, default=(24, 24))
    air_red: float = eqx.field(static=True, default=AIR_RED)
    finest_voxel_mm: float = eqx.field(static=True, default=FINEST_VOXEL_MM)
    photon_range: tuple[float, float] = eqx.field(static=True, default=(0.5, 4.0))
    usual_scatter_ratio: float = eqx.field(static=True, default=0.3)
    rough_blur: float = eqx.field(static=True, default=0.15)
    drift: DriftFit | None = eqx.field(default_factory=DriftFit)

    def fit_drift(self, problem: Problem, state: State, step: Schedule) -> State:
        if (drift := self.drift) is None:
            return state

        def found() -> tuple[Array, ...]:
            new = drift(*lax.stop_gradient((problem, state)))
            return new.level, new.tube_moved, new.scatter_change

        level, moved, change = lax.cond(
            step.fit_drift, found, lambda: (state.level, state.tube_moved, state.scatter_change)
        )
        return state.replace(level=level, tube_moved=moved, scatter_change=change)

    @no_gradient(SIMULATED_SCATTER_HAS_NO_GRADIENT)
    def __call__(
        self, problem: Problem, state: State, step: Schedule, key: PRNGKeyArray
    ) -> Float[Array, "views r c"]:
        chosen, exposure = problem.scatter_views, state.exposure(problem)
        primary, single, multiple, error = self._simulate(problem, state, step, key)
        simulated = total_signal(primary, single, multiple)
        signal = exposure.corrected(state.signal, state.scatter, problem.model)

        def fitted(signal: Array) -> Array:
            if self.fit is None and self.held:
                return jnp.broadcast_to(multiple.mean(), multiple.shape)
            return (self.fit or KernelFit())(
                simulated, multiple, signal, open_nodes(problem.model), problem.geometry.panel_size, key
            )

        if not self.held:
            return chosen.to_all_views(single) + jnp.maximum(expand(fitted(signal), NODES), 0)
        matched = match_to_tally(fitted(simulated).astype(jnp.float32), multiple, error, chosen.modes)
        scatter = single + expand(matched, NODES)
        ratio = self._measured_over_simulated(take(signal, chosen.views), primary, scatter, step.rough)
        return chosen.to_all_views(scatter * ratio)

    def _simulate(
        self, problem: Problem, state: State, step: Schedule, key: PRNGKeyArray
    ) -> tuple[Array, ...]:
        """Primary, single scatter, multiple scatter and its standard error, at the scatter views."""
        model, views, region = state.model(problem), problem.scatter_views.views, problem.region
        # What leaves the field of view is mostly a couch: foam inside it, and smeared thin outside.
        in_view = self.air_red if region.seen_mm is None else min(self.air_red, FOAM_RED)
        air_red = region.in_view(jnp.full((1, *region.domain.shape[1:]), in_view, jnp.float32))
        body = scattering_body(
            *_past_the_beam(problem, state.red, self.overhang_mm), air_red, self.finest_voxel_mm
        )
        channels, batches = z_first(materialise(z_last(model.matter.channels(state.red)))), problem.batches
        bundles, photons = self._effort(state, step, batches.fixed_trips)

        keys = jax.random.split(key, (len(views), 2))

        def one_view(number: Array) -> tuple[Array, ...]:
            view = problem.geometry[take(views, number)[None]]
            lines = attenuate(project(channels, region.domain, view, region.radius_mm, batches), model).lines[
                0
            ]
            ray_key, photon_key = keys[number]
            compton, rayleigh = single_scatter_view(
                body, view[0], model, ray_key, bundles, self.nodes, batches
            )
            # A couch spreads the rays thin. Without one, smoothing costs more than the speckle does.
            compton = compton if region.seen_mm is None else despeckle(compton)
            tally = transport_view(body, view[0], model, photon_key, photons, CELLS, batches)
            return (
                shrink(primary_signal(lines, model), NODES),
                expand(compton + rayleigh, NODES),
                tally.multiple,
                tally.multiple_error,
            )

        count = len(views)
        if batches.fixed_trips or not self.held or count < _FEWEST_TO_THIN:
            return problem.projections.map_over_devices(one_view, count)

        # The ratio to the data mends a rough round, so there every other view is its neighbours' mean.
        def skipped(number: Array) -> Array:
            return step.rough & (number % 2 == 1) & (number < count - 1)

        def unless_skipped(number: Array) -> tuple[Array, ...]:
            nothing = tuple(jnp.zeros(shape, jnp.float32) for shape in (NODES, NODES, CELLS, CELLS))
            return lax.cond(skipped(number), lambda _: nothing, one_view, number)

        between = skipped(jnp.arange(count, dtype=jnp.int32))[:, None, None]
        return tuple(
            jnp.where(between, (jnp.roll(a, 1, 0) + jnp.roll(a, -1, 0)) / 2, a)
            for a in problem.projections.map_over_devices(unless_skipped, count)
        )

    def _effort(self, state: State, step: Schedule, fixed: bool) -> tuple[Any, Any]:
        """Bundles of rays, and photons. With fixed trips every round is given what the hardest would need."""

        def bundles(share: Any) -> Any:
            count = share * self.rays / RAYS_PER_BUNDLE - 1e-3
            return jnp.ceil(count).astype(jnp.int32) if is_traced(count) else math.ceil(count)

        if fixed:
            return bundles(1), self.photons * self.photon_range[1]
        # More photons where scatter outweighs the primary, since errors count relative to the primary.
        ratio = jnp.minimum(state.scatter / jnp.maximum(state.signal - state.scatter, 1e-20), 10)
        multiplier = jnp.clip(jnp.mean(ratio**2) / self.usual_scatter_ratio, *self.photon_range)
        photons = step.effort * self.photons * jnp.where(step.rough, 1, multiplier)
        return bundles(step.effort * jnp.sqrt(jnp.minimum(multiplier, 1))), photons

    def _measured_over_simulated(
        self, measured: Array, primary: Array, scatter: Array, rough: Array
    ) -> Array:
        """The ratio of the signals, averaged mostly where scatter matters.

        A rough image needs it locally. A good one takes only its overall mean, which carries less of the
        last estimate's noise into this one.
        """
        x = np.arange(NODES[0]) / NODES[0]
        blur = np.exp(-((x[:, None] - x) ** 2) / (2 * self.rough_blur**2)).astype(np.float32)
        simulated = jnp.maximum(total_signal(primary, scatter), 1e-20)
        weight = jnp.where(primary > 0, scatter / simulated, 0) + 1e-6
        ratio = weight * jnp.clip(measured / simulated, 0.25, 2)
        near = jnp.einsum("ar,kvrc,cb->kvab", blur, jnp.stack([ratio, weight]), blur, precision="highest")
        return jnp.where(rough, near[0] / near[1], ratio.sum() / weight.sum())
