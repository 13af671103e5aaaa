"""What a simulated scan was made from."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jdcbct.geometry.grid import Grid


class Truth(eqx.Module):
    """What a simulated scan was made from: the RED, and the noise-free parts of some views.

    The parts and `flat` are as they reach the panel, before its glare and background.

    Attributes:
        red: Electron density relative to water, as `[z, y, x]`.
        mask: The voxels that are scored.
        grid: Where the voxels are; it is centred on the isocentre.
        views: The indices of the views whose parts are held.
        flat: The open signal in the scan's counts, as `[row, column]`.
        primary: The unscattered signal in counts, as `[view, row, column]`.
        compton: Single Compton scatter in counts, likewise.
        rayleigh: Single Rayleigh scatter in counts, likewise.
        multiple: Scatter of all higher orders in counts, likewise.
        description: What was scanned.
    """

    red: Float[np.ndarray, "z y x"]
    mask: Bool[np.ndarray, "z y x"]
    grid: Grid
    views: Int[np.ndarray, " k"]
    flat: Float[np.ndarray, "rows columns"]
    primary: Float[np.ndarray, "k rows columns"]
    compton: Float[np.ndarray, "k rows columns"]
    rayleigh: Float[np.ndarray, "k rows columns"]
    multiple: Float[np.ndarray, "k rows columns"]
    description: str = eqx.field(static=True, default="")

    @property
    def scatter(self) -> Float[np.ndarray, "k rows columns"]:
        """The scatter of all orders in the held views, in the scan's counts."""
        return self.compton + self.rayleigh + self.multiple
