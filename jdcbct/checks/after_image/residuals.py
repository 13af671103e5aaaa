"""What the final model leaves unexplained, and how well the pattern of a fault accounts for it.

The image takes up most of a fault, as a wrong density. But it cannot touch the open beam beside the object,
and it cannot make views agree that were taken of different things.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct._util.nodes import NODES, shrink
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.data.tolerances import LevelTolerances, ResidualTolerances
from jdcbct.geometry.views import Geometry

TINY = 1e-30  # added to a denominator that may be zero
_DARKEST_PRIMARY = 1e-6  # keeps the logarithm finite where there is no signal at all
_LONGEST_RAYS_PERCENTILE = 99


@dataclasses.dataclass(frozen=True)
class Residuals:
    """The data and the final model at the nodes, the 32 × 32 cells that tile the panel.

    Attributes:
        geometry: The views.
        open_signal: The open beam, in the flat field's units. The next three are shares of it.
        signal: What was measured, with the tube's drift and the additive level removed.
        scatter: The final estimate of the scatter.
        level: The additive level that was removed.
        misfit: Measured minus predicted line integrals.
        lit: The nodes whose pixels are usable. The others read as open beam, without scatter or misfit.
    """

    geometry: Geometry
    open_signal: Float[np.ndarray, "r c"]
    signal: Float[np.ndarray, "views r c"]
    scatter: Float[np.ndarray, "views r c"]
    level: Float[np.ndarray, "r c"]
    misfit: Float[np.ndarray, "views r c"]
    lit: Bool[np.ndarray, "r c"]

    @property
    def node_mm(self) -> Float[np.ndarray, " 2"]:
        """A node's height and width on the panel."""
        return np.divide(self.geometry.panel_size, NODES)

    @functools.cached_property
    def primary(self) -> Float[np.ndarray, "views r c"]:
        """The signal without the scatter, held above zero."""
        least = ResidualTolerances.min_primary_share * np.abs(self.signal) + _DARKEST_PRIMARY
        return np.maximum(self.signal - self.scatter, least)

    @functools.cached_property
    def line_integrals(self) -> Float[np.ndarray, "views r c"]:
        """The measured line integrals, corrected for scatter."""
        return -np.log(self.primary)

    @functools.cached_property
    def density_error_of_level(self) -> float:
        """About the share of the density that would be lost if the additive level were taken for primary."""
        return self.density_error_of(self.level)

    def density_error_of(self, stray: Float[np.ndarray, "*views r c"]) -> float:
        """The same for any stray signal b.

        It lowers a line integral p by b / primary, so this is Σ (b / primary) / Σ p over long rays.
        """
        lines = self.line_integrals
        is_long = lines > LevelTolerances.min_path_length * np.percentile(lines, _LONGEST_RAYS_PERCENTILE)
        lost = (stray / self.primary)[is_long].sum()
        return float(lost / max(lines[is_long].sum(), 1e-9))

    def clear_of_object(self, node_noise: float) -> Bool[np.ndarray, "views r c"]:
        """The lit nodes that, with their neighbours, lie outside the shadow in spite of `node_noise`."""
        darkest_air = ResidualTolerances.open_line_integral + ResidualTolerances.open_noise * node_noise
        is_air = self.line_integrals < darkest_air
        return self.lit & ndimage.binary_erosion(is_air, np.ones((1, 3, 3)), border_value=1)


def residuals_of(reconstruction: Reconstructed) -> Residuals:
    """The reconstruction's signals as shares of the open beam."""
    usable_share = shrink(reconstruction.cleaned.inspection.usable.astype(np.float32), NODES)
    lit = usable_share > ResidualTolerances.min_usable_share_of_node
    open_signal = np.maximum(shrink(reconstruction.open_signal, NODES), 1e-20)
    level_at_brightest = reconstruction.additive_level / reconstruction.open_signal.max()
    return Residuals(
        geometry=reconstruction.cleaned.scan.geometry,
        open_signal=open_signal,
        signal=np.where(lit, reconstruction.corrected / open_signal, 1),
        scatter=np.where(lit, reconstruction.scatter / open_signal, 0),
        level=level_at_brightest * open_signal.max() / open_signal,
        misfit=reconstruction.misfit * lit,
        lit=lit,
    )


class PatternFit(NamedTuple):
    """The least-squares fit of a pattern p to a residual r.

    Attributes:
        amount: How much of the pattern fits best: Σ rp / Σ p².
        explained: The share of the residual's variance that it explains: (Σ rp)² / (Σ p² Σ r²).
    """

    amount: float
    explained: float


def fit_pattern(
    residual: Float[np.ndarray, "views r c"], pattern: Float[np.ndarray, "views r c"]
) -> PatternFit:
    """Fit one multiple of the `pattern` to the `residual`."""
    product = float((residual * pattern).sum(dtype=float))
    pattern_squared = float((pattern * pattern).sum(dtype=float))
    residual_squared = float((residual * residual).sum(dtype=float))
    return PatternFit(
        amount=product / (pattern_squared + TINY),
        explained=product**2 / (pattern_squared * residual_squared + TINY),
    )


def fit_in_open_beam(
    residuals: Residuals, open_beam: Bool[np.ndarray, "views r c"], pattern: Float[np.ndarray, "views r c"]
) -> PatternFit:
    """Fit a `pattern` to the unevenness of the primary at the nodes of the `open_beam`.

    Each view's mean is left out, so that the tube's output does not matter.
    """
    weight = open_beam * residuals.open_signal / residuals.open_signal.max()
    total_weight = np.maximum(weight.sum((1, 2)), 1e-9)

    def unevenness(values: np.ndarray) -> np.ndarray:
        mean = (weight * values).sum((1, 2)) / total_weight
        return np.sqrt(weight) * (values - mean[:, None, None])

    # A level that is in the flat field too, as a missing dark field is, does not show in the open beam.
    # So the primary is taken without the level or with it, whichever is the more even.
    primary = residuals.signal - residuals.scatter
    candidates = (unevenness(primary), unevenness(primary + residuals.level))
    return fit_pattern(min(candidates, key=np.linalg.norm), unevenness(pattern))
