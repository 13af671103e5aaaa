"""From the primary and the scatter to what the panel records, and back."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Shaped

from jdcbct._util.nodes import expand
from jdcbct._util.precision import single_precision
from jdcbct._util.validation import validated
from jdcbct.forward.primary import primary
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.model import Model
from jdcbct.physics.panel_effects import apply_effects, remove_effects
from jdcbct.scatter.single import single_scatter


def total_signal(
    primary: Float[Any, "*views rows columns"], *scatter: Any
) -> Float[Any, "*views rows columns"]:
    """Equation 2: the primary plus the scatter, each part of which may be at any resolution."""
    shape = primary.shape[-2:]
    return sum((part if part.shape[-2:] == shape else expand(part, shape) for part in scatter), primary)


def _by_view(tube_output: Any) -> Any:
    return 1.0 if tube_output is None else jnp.asarray(tube_output, jnp.float32)[:, None, None]


def record(
    signal: Float[Any, "views rows columns"], model: Model, tube_output: Any = None
) -> Float[Array, "views rows columns"]:
    """The counts for a signal in the flat field's units: scaled by the tube, then through each effect."""
    output = _by_view(tube_output)
    return apply_effects(model.effects, jnp.asarray(signal) * output, model.source.open_signal * output)


def restore(
    counts: Float[Any, "views rows columns"], model: Model, tube_output: Any = None
) -> Float[Array, "views rows columns"]:
    """The inverse of `record`."""
    output = _by_view(tube_output)
    return remove_effects(model.effects, jnp.asarray(counts), model.source.open_signal * output) / output


def background_share(model: Model) -> Float[Array, ""]:
    """What the panel records behind an opaque object, over what it records of the open beam."""
    open_signal = jnp.asarray(model.source.open_signal)
    dark, bright = record(jnp.stack([jnp.zeros_like(open_signal), open_signal]), model).sum((1, 2))
    return dark / bright


@eqx.filter_jit
@validated
def expected_counts(
    red: Shaped[ArrayLike, "z y x"],
    grid: Grid,
    geometry: Geometry,
    model: Model,
    key: PRNGKeyArray,
    multiple: Float[Any, "views r c"] | None = None,
    tube_output: Any = None,
    rays: int = 128,
    nodes: Sequence[int] = (24, 24),
) -> Float[Array, "views rows columns"]:
    """What the panel records: the primary, single scatter and given multiple scatter, through its effects.

    Args:
        red: Relative electron density, [z, y, x].
        grid: Its voxels.
        geometry: Source and panel at each view, in the order of acquisition.
        model: From `build_model`. Counts are in the units of its flat field.
        key: Places the single scatter's rays; with one key the function is deterministic.
        multiple: Further scatter in counts, [view, r, c] at any resolution that tiles the panel.
        tube_output: Each view's exposure, relative to the flat field's.
        rays: For each node of the single scatter. With 0 there is none, `multiple` may be all the scatter,
            and there is a gradient in the geometry.
        nodes: The rows and columns of the lattice on which single scatter is computed.
    """
    model, signal = single_precision(model), primary(red, grid, geometry, model)
    scatter = [] if multiple is None else [jnp.asarray(multiple, jnp.float32)]
    if rays:
        scatter.append(jnp.add(*single_scatter(red, grid, geometry, model, key, rays, nodes)))
    return record(total_signal(signal, *scatter), model, tube_output)
