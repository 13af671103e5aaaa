"""Everything the solver needs, as arrays. `prepare` builds it; from here on nothing touches the host."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._compat.solver import ReleasedProblem
from jdcbct._util.batches import Batches
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.matter import Matter
from jdcbct.physics.model import Model
from jdcbct.projection.fdk import FdkWeights
from jdcbct.scatter.views import ScatterViews
from jdcbct.solver.inputs.exposure import Exposure
from jdcbct.solver.inputs.pixels import Readout
from jdcbct.solver.inputs.projections import Projections
from jdcbct.solver.inputs.region import Region

_VIEWS_FOR_DETAIL = 540  # a pass over fewer finds less of the detail
_MOST_REPEATS = 4


class Noise(eqx.Module):
    gain: Float[Any, ""]
    """A pixel's variance over its signal."""
    of_lines: Float[Any, ""]
    """The typical standard deviation of a line integral in the shadow."""


class LevelGrids(eqx.Module):
    """The grids that a plan may use. They follow the protocol, so that scans share compiled code."""

    whole: Grid = eqx.field(static=True)
    """Holds all that the beam could pass through."""
    window: Grid | None = eqx.field(static=True)
    """The result's grid and a margin; there is none if `whole` is as fine as the result."""
    panel_shape: tuple[int, ...] = eqx.field(static=True)
    """The pixels that suit `whole`."""


class Problem(eqx.Module, ReleasedProblem):
    """One scan, ready to solve. Get one from `prepare`. Parts of your own need only `domain` and `geometry`.

    Attributes:
        projections: The counts, in ordered subsets.
        geometry: Source and panel at each view.
        model: The forward model; `State.model` gives the one to use.
        metal: The matter that takes the model's place if the image holds metal.
        exposure: The tube's output in each view.
        noise: The noise that was measured in the counts.
        region: The voxels that are solved for, and what lies outside the field of view.
        fdk_weights: Each view's and ray's share in filtered back projection.
        scatter_views: The few views at which scatter is simulated.
        saturated: Whether so many pixels are saturated that the object's outline may be lost.
        batches: The sizes of the operators' steps.
        readout: How the stored pixels become those of `geometry`.
        level_grids: The grids on which the levels may be set. A level's own problem has none.
    """

    projections: Projections
    geometry: Geometry
    model: Model
    metal: Matter
    exposure: Exposure
    noise: Noise
    region: Region
    fdk_weights: FdkWeights
    scatter_views: ScatterViews
    saturated: Any
    batches: Batches
    readout: Readout
    level_grids: LevelGrids | None

    @property
    def domain(self) -> Grid:
        """The grid of the images that parts see: `grid`, and all else that the beam passes through."""
        return self.region.domain

    @property
    def grid(self) -> Grid:
        """The grid of the result."""
        return self.region.grid

    @property
    def stored_model(self) -> Model:
        """The model for the counts' own pixels, on which the panel's effects act."""
        return self.readout.stored_model(self.model)

    @property
    def window_repeats(self) -> float:
        """The factor on the fine level's passes: a pass over few views finds little detail."""
        return min(max(_VIEWS_FOR_DETAIL / self.geometry.views, 1), _MOST_REPEATS)

    def with_surroundings(self, red: Float[Array, "z y x"]) -> Float[Array, "z y x"]:
        """An image with the planning CT's body, if there is one, wherever the scan cannot see.

        Args:
            red: Relative electron density on the domain.
        """
        return self.region.outside.body.put_in(red, self.domain)

    def pixel_at_axis(self) -> Float[Array, " 2"]:
        """Row and column pitch in mm, scaled back to the rotation axis."""
        return jnp.asarray(self.geometry.pixel_at_axis, jnp.float32)
