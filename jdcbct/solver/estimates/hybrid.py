"""The hybrid scatter estimate: analytic single scatter, and multiple scatter fitted to a Monte Carlo."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jdcbct._util.fusion import take
from jdcbct._util.gradients import no_gradient
from jdcbct._util.nodes import NODES, expand, gaussian_matrix
from jdcbct._util.precision import is_traced
from jdcbct.forward.counts import total_signal
from jdcbct.scatter.body import AIR_RED, FINEST_VOXEL_MM, OVERHANG_MM, scattering_body
from jdcbct.scatter.guides import guide_shares, pencil_guides
from jdcbct.scatter.kernel import fit_kernel, multiple_scatter
from jdcbct.scatter.monte_carlo import CELLS, transport_view
from jdcbct.scatter.single import RAYS_PER_BUNDLE, single_scatter_view
from jdcbct.scatter.smoothing import match_to_tally
from jdcbct.solver.estimates.drift import DriftFit
from jdcbct.solver.estimates.length import overhang_past_domain_mm
from jdcbct.solver.estimates.prediction import primary_predictor
from jdcbct.solver.inputs.exposure import open_nodes
from jdcbct.solver.parts import ScatterEstimate
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import Drift, Renewal, State, as_estimated

_SLIGHT_EFFORT = 0.05
_FEWEST_VIEWS_TO_THIN = 24
_SIGNAL_RATIOS = (0.25, 2.0)  # the measured signal over the simulated is believed within these bounds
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


class _ConstantFit(MultipleScatterFit):
    """The mean over all views and cells. Matching it to the Monte Carlo then supplies the whole shape."""

    def __call__(
        self,
        simulated: Any,
        multiple: Any,
        signal: Any,
        open_signal: Any,
        panel_mm: tuple[float, ...],
        key: Any,
    ) -> Array:
        return jnp.broadcast_to(multiple.mean(), (len(signal), *multiple.shape[1:]))


class _Simulated(NamedTuple):
    """The signals of the scatter views: the first two at the nodes, the others in the Monte Carlo's cells."""

    primary: Any
    single: Any
    multiple: Any
    multiple_error: Any


class HybridScatter(ScatterEstimate):
    """Single scatter by rays, and multiple scatter from a Monte Carlo.

    `HybridScatter.default()` is the default method's estimate, and `HybridScatter.paper()` the paper's. The
    bare constructor lies between them: it is matched to the data, but also fits the paper's kernel.

    Args:
        held: Match the fit to the Monte Carlo by their smooth ratio, and all scatter to the data by the ratio
            of the measured to the simulated signal, which cancels most of the current image's error.
        photons: The Monte Carlo's photons for each simulated view, at full effort.
        rays: The single scatter's rays for each node, at full effort.
        overhang_mm: How far a long body is taken to go on past the beam, in mm.
        fit: The model of multiple scatter. None is a constant if `held` is set, and else the kernel.
        nodes: The rows and columns of the lattice on which single scatter is computed.
        air_red: RED below this is haze in the air, and scatters nothing.
        finest_voxel_mm: Finer voxels are averaged up to this size, in mm.
        photon_range: The least and most by which `photons` is multiplied, as scatter outweighs the primary.
            Below one there are fewer rays too, by its square root.
        usual_scatter_ratio: The mean square of scatter over primary at which that multiplier is one.
        rough_blur: The reach of the ratio to the data in a rough iteration, as a share of the panel.
        drift: The part that the drift stage runs, where the schedule says; or None, to fit no drift.
    """

    any_grid: ClassVar[bool] = True
    # The data tell only the sum of the level and the scatter, so the level must suit the newest scatter.
    drift_follows_estimate: ClassVar[bool] = True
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

    @classmethod
    def default(cls, **changes: Any) -> "HybridScatter":
        """The default method's estimate, which takes multiple scatter from the Monte Carlo with no kernel.

        Args:
            **changes: Other values for any of the constructor's arguments.
        """
        settings: dict[str, Any] = {"fit": None, "photon_range": (0.3, 2.0), "usual_scatter_ratio": 1.0}
        return cls(**(settings | changes))

    @classmethod
    def paper(cls, **changes: Any) -> "HybridScatter":
        """The paper's estimate, which applies the fitted kernel to the measured signal and fits no drift.

        Args:
            **changes: Other values for any of the constructor's arguments.
        """
        settings: dict[str, Any] = {"held": False, "drift": None}
        return cls(**(settings | changes))

    def fit_drift(self, problem: Problem, state: State, step: Schedule) -> State:
        fit = self.drift
        if fit is None:
            return state

        def fitted() -> tuple[Drift, Renewal, Array]:
            found = fit(*lax.stop_gradient((problem, state)))
            change = found.scatter - lax.stop_gradient(state.scatter)
            return found.drift, found.renewal, state.scatter + change

        def kept() -> tuple[Drift, Renewal, Array]:
            return state.drift, state.renewal, state.scatter

        drift, renewal, scatter = lax.cond(step.fit_drift, fitted, kept)
        return state.replace(drift=drift, renewal=renewal, scatter=scatter)

    @no_gradient(SIMULATED_SCATTER_HAS_NO_GRADIENT)
    def __call__(
        self, problem: Problem, state: State, step: Schedule, key: PRNGKeyArray
    ) -> Float[Array, "views r c"]:
        problem = as_estimated(problem, state)
        skipped = self._skipped_views(problem, step)
        simulated = self._simulate(problem, state, step, skipped, key)
        measured = problem.exposure.corrected(state.signal, state.scatter, problem.model)
        if not self.held:
            return self._by_fit_alone(problem, simulated, measured, key)

        def like_simulated(of_all_views: Array) -> Array:
            return _filled(take(of_all_views, problem.scatter_views.views), skipped)

        signal = like_simulated(measured)
        scatter = self._matched_to_data(problem, simulated, signal, step, key)
        guides = pencil_guides(measured - state.scatter, open_nodes(problem.model))
        shares = guide_shares(scatter, jax.vmap(like_simulated)(guides), signal)
        guide = jnp.tensordot(shares, guides, 1, precision="highest")
        return problem.scatter_views.to_all_views(scatter - like_simulated(guide), guide)

    def _skipped_views(self, problem: Problem, step: Schedule) -> Bool[Array, " k"]:
        """The data mend a rough or cheap round, so it may leave out every other scatter view."""
        count = len(problem.scatter_views.views)
        may_skip = self.held and not problem.batches.fixed_trips and count >= _FEWEST_VIEWS_TO_THIN
        number = np.arange(count)
        is_spare = may_skip & (number % 2 == 1) & (number < count - 1)
        return jnp.asarray(is_spare) & (step.rough | (step.effort < _SLIGHT_EFFORT))

    def _by_fit_alone(self, problem: Problem, simulated: _Simulated, measured: Array, key: Any) -> Array:
        """The paper's way: what was learnt from the simulated signal is applied to the measured one."""
        multiple = _predicted(self.fit or KernelFit(), problem, simulated, measured, key)
        return problem.scatter_views.to_all_views(simulated.single) + jnp.maximum(expand(multiple, NODES), 0)

    def _matched_to_data(
        self, problem: Problem, simulated: _Simulated, measured: Array, step: Schedule, key: Any
    ) -> Array:
        """In the scatter views. The fit only guides the smoothing, and the sum is scaled to the data."""
        views = problem.scatter_views
        signal = total_signal(simulated.primary, simulated.single, simulated.multiple)
        guide = _predicted(self.fit or _ConstantFit(), problem, simulated, signal, key).astype(jnp.float32)
        multiple = match_to_tally(guide, simulated.multiple, simulated.multiple_error, views.modes)
        scatter = simulated.single + expand(multiple, NODES)
        return scatter * self._measured_over_simulated(measured, simulated.primary, scatter, step.rough)

    def _simulate(
        self, problem: Problem, state: State, step: Schedule, skipped: Array, key: PRNGKeyArray
    ) -> _Simulated:
        model = state.model(problem)
        region = problem.region
        batches = problem.batches
        views = problem.scatter_views.views
        body = self._scattering_body(problem, state)
        primary_in = primary_predictor(problem, state)
        bundles, photons = self._effort(state, step, batches.fixed_trips)
        keys = jax.random.split(key, (len(views), 2))

        def one_view(number: Array) -> _Simulated:
            view = problem.geometry[take(views, number)[None]]
            ray_key, photon_key = keys[number]
            compton, rayleigh = single_scatter_view(
                body, view[0], model, ray_key, bundles, self.nodes, batches
            )
            tally = transport_view(body, view[0], model, photon_key, photons, CELLS, batches)
            return _Simulated(
                primary=primary_in(view),
                single=expand(region.outside.rim.smoothed(compton) + rayleigh, NODES),
                multiple=tally.multiple,
                multiple_error=tally.multiple_error,
            )

        def nothing(_: Array) -> _Simulated:
            return _Simulated(*(jnp.zeros(shape, jnp.float32) for shape in (NODES, NODES, CELLS, CELLS)))

        def unless_skipped(number: Array) -> _Simulated:
            return lax.cond(skipped[number], nothing, one_view, number)

        # A GPU would wait for the host at each branch.
        simulate = one_view if batches.fixed_trips else unless_skipped
        simulated = problem.projections.map_over_devices(simulate, len(views))
        return jax.tree.map(lambda part: _filled(part, skipped), simulated)

    def _scattering_body(self, problem: Problem, state: State) -> Any:
        """The image, continued past the beam."""
        outside = problem.region.outside
        guess_mm = overhang_past_domain_mm(problem, state.drift.unseen_length_mm, self.overhang_mm)
        red, grid, overhang_mm = outside.body.lengthened(state.red, problem.domain, guess_mm)
        haze_red = outside.rim.haze_red(self.air_red, problem.domain)
        return scattering_body(red, grid, overhang_mm, haze_red, self.finest_voxel_mm)

    def _effort(self, state: State, step: Schedule, fixed_trips: bool) -> tuple[Any, Any]:
        """Bundles of rays, and photons. With fixed trips every round is given what the hardest would need."""
        if fixed_trips:
            return self._bundles(1), self.photons * self.photon_range[1]
        # More photons where scatter outweighs the primary, since errors count relative to the primary.
        primary = jnp.maximum(state.signal - state.scatter, 1e-20)
        scatter_ratio = jnp.minimum(state.scatter / primary, 10)
        multiplier = jnp.clip(jnp.mean(scatter_ratio**2) / self.usual_scatter_ratio, *self.photon_range)
        photons = step.effort * self.photons * jnp.where(step.rough, 1, multiplier)
        return self._bundles(step.effort * jnp.sqrt(jnp.minimum(multiplier, 1))), photons

    def _bundles(self, share: Any) -> Any:
        count = share * self.rays / RAYS_PER_BUNDLE - 1e-3
        return jnp.ceil(count).astype(jnp.int32) if is_traced(count) else math.ceil(count)

    def _measured_over_simulated(
        self, measured: Array, primary: Array, scatter: Array, rough: Array
    ) -> Array:
        """The ratio of the signals, averaged mostly where scatter matters.

        A rough image needs it locally. A good one takes only its mean over each view, which carries less of
        the last estimate's noise into this one.
        """
        blur = gaussian_matrix(NODES[0], self.rough_blur)
        simulated = jnp.maximum(total_signal(primary, scatter), 1e-20)
        weight = jnp.where(primary > 0, scatter / simulated, 0) + 1e-6
        weighted = weight * jnp.clip(measured / simulated, *_SIGNAL_RATIOS)
        local = jnp.einsum("ar,kvrc,cb->kvab", blur, jnp.stack([weighted, weight]), blur, precision="highest")
        by_view = weighted.sum((1, 2), keepdims=True) / weight.sum((1, 2), keepdims=True)
        return jnp.where(rough, local[0] / local[1], by_view)


def _predicted(
    fit: MultipleScatterFit, problem: Problem, simulated: _Simulated, signal: Array, key: Any
) -> Array:
    """The multiple scatter that goes with a signal, as learnt from the simulated views."""
    total = total_signal(simulated.primary, simulated.single, simulated.multiple)
    return fit(total, simulated.multiple, signal, open_nodes(problem.model), problem.geometry.panel_size, key)


def _filled(views: Float[Array, "k r c"], skipped: Bool[Array, " k"]) -> Float[Array, "k r c"]:
    """The scatter views, with the mean of its neighbours in place of each skipped one."""
    between = (jnp.roll(views, 1, 0) + jnp.roll(views, -1, 0)) / 2
    return jnp.where(skipped[:, None, None], between, views)
