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
    """Return the signal I = primary + scatter (equation 2). Each scatter may be at any resolution."""
    shape = primary.shape[-2:]
    signal = primary
    for part in scatter:
        at_pixels = part if part.shape[-2:] == shape else expand(part, shape)
        signal = signal + at_pixels
    return signal


def _by_view(tube_output: Any) -> Any:
    return 1.0 if tube_output is None else jnp.asarray(tube_output, jnp.float32)[:, None, None]


def record(
    signal: Float[Any, "views rows columns"], model: Model, tube_output: Any = None
) -> Float[Array, "views rows columns"]:
    """Return the counts for a signal in the flat field's units.

    The signal is scaled by the tube's output, and then passes through each of the panel's effects.
    """
    output = _by_view(tube_output)
    return apply_effects(model.effects, jnp.asarray(signal) * output, model.source.open_signal * output)


def restore(
    counts: Float[Any, "views rows columns"], model: Model, tube_output: Any = None
) -> Float[Array, "views rows columns"]:
    """Return the signal that gives these counts. It is the inverse of `record`."""
    output = _by_view(tube_output)
    return remove_effects(model.effects, jnp.asarray(counts), model.source.open_signal * output) / output


def background_share(model: Model) -> Float[Array, ""]:
    """Return what the panel records behind an opaque object, over what it records of the open beam."""
    open_signal = jnp.asarray(model.source.open_signal)
    blocked_and_open = jnp.stack([jnp.zeros_like(open_signal), open_signal])
    dark, bright = record(blocked_and_open, model).sum((1, 2))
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
    """Return what the panel records: the primary and the scatter, after the panel's effects.

    Args:
        red: The relative electron density, [z, y, x].
        grid: Its voxels.
        geometry: The source and the panel in each view, in the order of acquisition.
        model: The physics, from `build_model`. The counts are in the units of its flat field.
        key: A random key, which places the single scatter's rays. One key always gives the same counts.
        multiple: Scatter to add to the single scatter, in counts, [view, r, c], in any cells that tile the
            panel.
        tube_output: Each view's exposure, relative to the flat field's.
        rays: The single scatter's rays for each node. With 0 there is no single scatter, `multiple` may be
            all the scatter, and there is a gradient in the geometry.
        nodes: The rows and columns of the lattice on which single scatter is computed.
    """
    model = single_precision(model)
    unscattered = primary(red, grid, geometry, model)
    scatter = []
    if multiple is not None:
        scatter.append(jnp.asarray(multiple, jnp.float32))
    if rays:
        compton, rayleigh = single_scatter(red, grid, geometry, model, key, rays, nodes)
        scatter.append(compton + rayleigh)
    return record(total_signal(unscattered, *scatter), model, tube_output)
