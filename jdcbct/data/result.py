"""What a reconstruction returns."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jdcbct._util.describe import counted, describe_cells, dimensions, known, name_and_date, quoted
from jdcbct._util.nodes import expand
from jdcbct.data.beam import Beam
from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import Registration
from jdcbct.geometry.frames import Frame, as_frame
from jdcbct.geometry.grid import Grid


class Status(eqx.Module):
    """How a reconstruction ended.

    Attributes:
        converged: Whether the last iteration changed RED by less than 0.01 RMS (0.02 after a coarse
            level), or the method has only one.
        iterations: The number of outer iterations run.
        masked_pixels: The number of pixels, over all views, left out as saturated, not positive or not
            finite.
        warnings: The reasons to doubt the result, the likeliest cause first.
        commissioned: Whether the beam and the panel were a commissioned scanner's; None if not recorded.
        unchecked: The checks that could not run, each with the code of its warning and the reason.
    """

    converged: bool
    iterations: int
    masked_pixels: int = 0
    warnings: tuple[Doubt, ...] = ()
    commissioned: bool | None = None
    unchecked: tuple[Doubt, ...] = ()

    def trust(self) -> str:
        """Return one line on how far to trust the result: its scanner, warnings and skipped checks."""
        warned = ", ".join(doubt.code for doubt in self.warnings) or "none"
        if self.commissioned is None:
            return f"commissioning and checks not recorded; warnings: {warned}"
        scanner = "scanner commissioned" if self.commissioned else "scanner not commissioned"
        skipped = ", ".join(doubt.code for doubt in self.unchecked)
        ran = "all needed checks ran" if self.commissioned else "all checks ran"
        checks = f"could not check: {skipped}" if skipped else ran
        return f"{scanner}; warnings: {warned}; {checks}"


def _describe_status(status: Any) -> list[str]:
    """Return phrases for a `repr`. How the run ended is left out if that is traced or stacked."""
    if not isinstance(status, Status):
        return []
    phrases = []
    converged = known(status.converged)
    iterations = known(status.iterations)
    if converged is not None and iterations is not None and converged.size == iterations.size == 1:
        ending = "converged in" if converged.item() else "not converged after"
        phrases.append(f"{ending} {counted(int(iterations.item()), 'iteration')}")
    # A code may come from a file, so it is quoted like any other text.
    codes = dict.fromkeys(quoted(doubt.code) for doubt in status.warnings)
    phrases.append(f"warnings: {', '.join(codes) or 'none'}")
    return phrases


class History(eqx.Module):
    """One entry for each outer iteration.

    Attributes:
        residual: The RMS of measured minus predicted line integrals, over the object's shadow.
        update: The RMS change of RED, over the object.
        scatter_change: The mean change of the scatter estimate relative to the measured signal, over the
            object's shadow.
    """

    residual: Float[Any, "*iterations"]
    update: Float[Any, "*iterations"]
    scatter_change: Float[Any, "*iterations"]


class Result(eqx.Module):
    """Relative electron density (RED) on a grid, and how it was reached.

    Attributes:
        red: Electron density relative to water, as `[z, y, x]`.
        grid: Where its voxels are.
        history: The misfit and the changes at each iteration.
        status: Whether the run converged, and its warnings.
        settings: The method, curve, schedule, binning and key of the run, as JSON can hold them.
        determined: The voxels that enough views see.
        uncorrected: The RED that the iteration started from. It is not stored in files.
        scatter_nodes: The scatter in each view on a coarse lattice over the panel, in the scan's counts.
        panel_shape: The rows and columns of the panel as stored, before any binning on reading.
        tube_output: Each view's exposure relative to the flat field's, as stated or as found.
        additive_level: What was found added to every pixel, beyond the beam's own background, as a share of
            the brightest open signal.
        user_frame: The scan's `Geometry.user_frame`: from the grid's axes to those that exports land in.
        beam: The beam that it was reconstructed with; None in a file that does not hold it.
        scan_name: The `name` in the scan's label.
        scan_date: The `date` in the scan's label.
        registration: Where it lies in the planning CT that it was reconstructed with, if any.
    """

    red: Float[np.ndarray, "z y x"]
    grid: Grid
    history: History
    status: Status
    settings: dict[str, Any] = eqx.field(default_factory=dict)
    determined: Bool[np.ndarray, "z y x"] | None = None
    uncorrected: Float[np.ndarray, "z y x"] | None = None
    scatter_nodes: Float[np.ndarray, "views r c"] | None = None
    panel_shape: tuple[int, ...] | None = eqx.field(static=True, default=None)
    tube_output: Float[np.ndarray, " views"] | None = None
    additive_level: float | None = None
    user_frame: Frame | None = eqx.field(static=True, default=None, converter=as_frame)
    beam: Beam | None = None
    scan_name: str = ""
    scan_date: str = ""
    registration: Registration | None = None

    def __repr__(self) -> str:
        phrases = name_and_date(self.scan_name, self.scan_date)
        stack = getattr(self.red, "shape", ())[:-3]
        if stack:
            phrases.append(f"a stack of {dimensions(stack)}")
        if isinstance(self.grid, Grid):
            phrases.append(describe_cells(self.grid.shape, self.grid.voxel_size, "voxels"))
        phrases += _describe_status(self.status)
        return f"Result({', '.join(phrases)})"

    def scatter_at(self, views: Any) -> Float[np.ndarray, "*views rows columns"]:
        """Return the scatter in some views, at every stored pixel.

        Args:
            views: A view's index, a slice or an array of indices.

        Returns:
            The scatter in the scan's counts, as `[view, row, column]`. A single index gives no view axis.

        Raises:
            ValueError: The result has no scatter estimate.
        """
        if self.scatter_nodes is None or self.panel_shape is None:
            raise ValueError("this result has no scatter estimate")
        return np.maximum(expand(self.scatter_nodes[views], self.panel_shape), 0)

    @property
    def scatter(self) -> Float[np.ndarray, "views rows columns"] | None:
        """The scatter in every view, in the scan's counts, or None for a method that estimates none."""
        return None if self.scatter_nodes is None else self.scatter_at(slice(None))
