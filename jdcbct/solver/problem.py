"""Everything the solver needs, as arrays. `prepare` builds it; from here on nothing touches the host."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdcbct._util.batches import Batches
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.matter import Matter
from jdcbct.physics.model import Model
from jdcbct.projection.fdk import FdkWeights
from jdcbct.scatter.views import ScatterViews
from jdcbct.solver.exposure import Exposure
from jdcbct.solver.projections import Projections
from jdcbct.solver.region import LevelGrids, Region
from jdcbct.solver.surroundings import Surroundings

_DETAIL_VIEWS, _MOST_REPEATS = 560, 4


class Noise(eqx.Module):
    gain: Float[Any, ""]
    """A pixel's variance over its signal."""
    of_lines: Float[Any, ""]
    """The typical standard deviation of a line integral in the shadow."""


class Problem(eqx.Module):
    """One scan, ready to solve. Get one from `prepare`. Parts of your own need only `domain` and `geometry`.

    Attributes:
        projections: The counts, in ordered subsets.
        geometry: Source and panel at each view.
        model: The forward model; `State.model` gives the one to use.
        metal: The matter that takes the model's place if the image holds metal.
        exposure: The tube's output in each view.
        noise: As measured in the counts.
        region: The voxels that are solved for.
        fdk_weights: Each view's and ray's share in filtered back projection.
        scatter_views: The few views at which scatter is simulated.
        saturated: Whether so many pixels are that the object's outline may be lost.
        batches: The sizes of the operators' steps.
        level_grids: Where parts that take any grid are run, in place of `domain`.
        stored_open_signal: The open beam at the pixels of the counts, if `geometry` has fewer.
        surroundings: The body that the scan cannot see, from a planning CT.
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
    saturated: Any = False
    batches: Batches = eqx.field(default_factory=Batches)
    level_grids: LevelGrids | None = None
    stored_open_signal: Any = None
    surroundings: Surroundings | None = None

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
        if self.stored_open_signal is None:
            return self.model
        return eqx.tree_at(lambda model: model.source.open_signal, self.model, self.stored_open_signal)

    @property
    def window_repeats(self) -> int:
        """By how much the fine level's passes are multiplied: a pass over few views finds little detail."""
        return min(max(_DETAIL_VIEWS // self.geometry.views, 1), _MOST_REPEATS)

    def with_surroundings(self, red: Float[Array, "z y x"]) -> Float[Array, "z y x"]:
        """An image with the planning CT's body, if there is one, wherever the scan cannot see.

        Args:
            red: Relative electron density on the domain.
        """
        return red if self.surroundings is None else self.surroundings.put_in(red, self.domain)

    def pixel_at_axis(self) -> Float[Array, " 2"]:
        """Row and column pitch in mm, scaled back to the rotation axis."""
        scale = jnp.mean(self.geometry.source_to_axis / self.geometry.source_to_detector)
        return jnp.array(self.geometry.pixel_size, jnp.float32) * scale
