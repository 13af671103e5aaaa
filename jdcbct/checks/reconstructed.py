"""A finished reconstruction as the checks see it: NumPy arrays, and nothing of the solver."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from jdcbct.data.doubts import Finding
from jdcbct.geometry.grid import Grid
from jdcbct.physics.curve import Curve
from jdcbct.preprocess.extent import Extent
from jdcbct.preprocess.pipeline import Preprocessed
from jdcbct.projection.coverage import determined


@dataclasses.dataclass(frozen=True)
class Reconstructed:
    """The final image and model, beside the data.

    Signals are in the flat field's units. The nodes are the 32 × 32 cells that tile the panel.

    Attributes:
        cleaned: The scan as the solver took it.
        extent: Where its shadows put the object.
        findings: What was found before the image.
        red: The final image, on `domain`.
        domain: The voxels of the last iterations: the result's grid, and a margin or all else in the beam.
        requested_grid: The result's grid.
        requested_red: The part of `red` that lies on it.
        whole_red: All the matter in the beam, on `whole_grid`, which may be coarser than `domain`.
        whole_grid: Its voxels.
        ct_red: What a planning CT put outside the scan's view, on `whole_grid`; None without a CT.
        has_metal: Whether the image holds metal.
        curve: The method's curve, without any metal.
        open_signal: The open beam at every pixel.
        field_mm: The collimated field on the panel: lowest and highest row, then column.
        measured: The signal at the nodes, with the panel's effects removed.
        corrected: The same with the drift removed too: the tube's true output, and the additive level.
        scatter: The final estimate at the nodes.
        scatter_spread: The share by which it is in doubt, because the body's lit length is.
        misfit: Measured minus predicted line integrals at the nodes.
        additive_level: What was found added to every pixel.
        level_in_flat: How much of that the flat field held too. It is no longer in `open_signal`.
        tube_moved: Whether the tube's output was measured from the open beam.
        saturated: Whether so many pixels are saturated that the object's outline may be lost.
        method_name: The method's label.
        fits_data: Whether the method settles and fits sound data, so that its misfit speaks of the scan.
        last_change_red: The RMS change of RED in the last iteration.
        step_length: That iteration's step, over an ordinary last iteration's.
        planned_iterations: The length of the method's schedule.
    """

    cleaned: Preprocessed
    extent: Extent
    findings: tuple[Finding, ...]
    red: Float[np.ndarray, "z y x"]
    domain: Grid
    requested_grid: Grid
    requested_red: Float[np.ndarray, "k j i"]
    whole_red: Float[np.ndarray, "Z Y X"]
    whole_grid: Grid
    ct_red: Float[np.ndarray, "Z Y X"] | None
    has_metal: bool
    curve: Curve
    open_signal: Float[np.ndarray, "rows columns"]
    field_mm: Float[np.ndarray, " 4"]
    measured: Float[np.ndarray, "views r c"]
    corrected: Float[np.ndarray, "views r c"]
    scatter: Float[np.ndarray, "views r c"]
    scatter_spread: float
    misfit: Float[np.ndarray, "views r c"]
    additive_level: float
    level_in_flat: float
    tube_moved: bool
    saturated: bool
    method_name: str
    fits_data: bool
    last_change_red: float
    step_length: float
    planned_iterations: int

    @functools.cached_property
    def whole_in_view(self) -> Bool[np.ndarray, "Z Y X"]:
        """The voxels of `whole_grid` that the scan determines."""
        return determined(self.whole_grid, self.cleaned.coverage)
