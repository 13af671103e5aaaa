"""The paper's multiple-scatter kernel, (c · I) ∗ g with g a double Gaussian, and its calibration."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jdcbct._util.gradients import no_gradient
from jdcbct._util.nodes import shrink
from jdcbct._util.precision import single_precision
from jdcbct._util.validation import validated

_FIT_STEPS = 200
# The simulated views are pooled into about this many, which is ample for six parameters.
_FIT_VIEWS = 8
_FIT_LEARNING_RATE = 0.15
# The fit descends α, then the logarithms of β and of the two widths as fractions of the panel's.
_STARTS = np.array([[-0.7, 0.0, -2.0, -0.3], [0.0, 0.7, -1.2, 0.3], [-0.9, -0.7, -1.0, 0.5]], np.float32)
_LOWEST = np.array([-1.5, -3.0, -4.0, -4.0], np.float32)
_HIGHEST = np.array([2.0, 1.6, 2.0, 2.0], np.float32)
_FIRST_LOWEST_ALPHA = -0.3


def _lowest_by_step() -> Float[np.ndarray, "steps 4"]:
    """Below α = -1 the source grows with depth, a false minimum. The bound on α reaches there only late."""
    lowest = np.tile(_LOWEST, (_FIT_STEPS, 1))
    progress = np.arange(_FIT_STEPS) / _FIT_STEPS
    lowest[:, 0] = np.interp(progress, [0.15, 0.4], [_FIRST_LOWEST_ALPHA, _LOWEST[0]])
    return lowest


class Kernel(eqx.Module):
    """The paper's multiple-scatter kernel, with c = t^α · ln(1/t)^β for transmission t.

    Args:
        amplitudes: The heights of the two Gaussians, per mm²: the paper's A and A · B.
        alpha: The exponent α of the transmission.
        beta: The exponent β of the optical depth ln(1/t).
        sigmas_mm: The Gaussians' standard deviations on the panel, in mm.
    """

    amplitudes: Float[Any, " 2"]
    alpha: Any
    beta: Any
    sigmas_mm: Float[Any, " 2"]


def _periodic_offsets_mm(cells: int, cell_mm: float) -> Float[np.ndarray, " padded"]:
    """The offsets of twice as many cells in the FFT's order: from zero up, and then the negative ones."""
    return (np.fft.fftfreq(2 * cells) * 2 * cells * cell_mm).astype(np.float32)


def convolve(
    source: Float[Any, "... r c"], spread: Any, cell_mm: tuple[float, ...]
) -> Float[Array, "... r c"]:
    """The integral of `source` × `spread`(squared distance in mm²) over the panel, by zero-padded FFT."""
    rows, columns = source.shape[-2:]
    v_mm = _periodic_offsets_mm(rows, cell_mm[0])
    u_mm = _periodic_offsets_mm(columns, cell_mm[1])
    cell_mm2 = cell_mm[0] * cell_mm[1]
    transfer = jnp.fft.rfft2(spread(v_mm[:, None] ** 2 + u_mm**2)) * cell_mm2
    padded_shape = (2 * rows, 2 * columns)
    spectrum = jnp.fft.rfft2(source, padded_shape)
    return jnp.fft.irfft2(spectrum * transfer, padded_shape)[..., :rows, :columns]


def scatter_source(kernel: Kernel, signal: Array, open_signal: Array) -> Array:
    """Equation 14, without its A and times the signal I: c · I = I⁰ · t^(1 + α) · ln(1/t)^β.

    I⁰ is the open signal, and t = I / I⁰ the transmission.
    """
    # Scatter lifts t above one beside every object, where the paper's c is undefined.
    transmission = jnp.clip(signal / jnp.maximum(open_signal, 1e-20), 1e-6, 1)
    depth = -jnp.log(transmission)
    # Below this depth the source falls linearly to zero, so that its gradient stays finite.
    safe_depth = jnp.maximum(depth, 1e-4)
    scattered_share = jnp.exp(kernel.beta * jnp.log(safe_depth) - (1 + kernel.alpha) * safe_depth)
    return open_signal * scattered_share * (depth / safe_depth)


def gaussians(kernel: Kernel, squared_mm2: Float[Any, "r c"]) -> Float[Array, "2 r c"]:
    """Equation 15: the two terms exp(-r² / 2σ²) of g, without their amplitudes."""
    return jnp.exp(-squared_mm2 / (2 * kernel.sigmas_mm[:, None, None] ** 2))


def _terms(
    kernel: Kernel, signal: Array, open_signal: Array, panel_mm: Sequence[float], cells: Sequence[int]
) -> Float[Array, "*v 2 r c"]:
    """The source convolved with each of the two Gaussians, at unit amplitude."""
    source = shrink(scatter_source(kernel, signal, open_signal), cells)
    cell_mm = tuple(size_mm / count for size_mm, count in zip(panel_mm, cells, strict=True))
    return convolve(source[..., None, :, :], functools.partial(gaussians, kernel), cell_mm)


@validated
def multiple_scatter(
    kernel: Kernel,
    signal: Float[ArrayLike, "*v rows columns"],
    open_signal: Float[ArrayLike, "rows columns"],
    panel_mm: Sequence[float],
    cells: Sequence[int] = (16, 16),
) -> Float[Array, "*v r c"]:
    """Equations 12 and 13: multiple scatter per pixel, (c · I) ∗ g, in cells that tile the panel.

    I is the signal, c = t^α · ln(1/t)^β for the transmission t, and g is the sum of two Gaussians.

    Args:
        kernel: From `fit_kernel`.
        signal: The total signal, in counts, [..., row, column] at any resolution.
        open_signal: The flat field at the same resolution, in counts.
        panel_mm: The panel's height and width, in mm.
        cells: The rows and columns of the cells.
    """
    kernel = single_precision(kernel)
    terms = _terms(kernel, jnp.float32(signal), jnp.float32(open_signal), panel_mm, cells)
    return (kernel.amplitudes[:, None, None] * terms).sum(-3)


def _amplitudes(terms: Float[Array, "v 2 r c"], target: Float[Array, "v r c"]) -> Float[Array, " 2"]:
    """The non-negative amplitudes that bring the terms' sum nearest to the target."""
    terms = jnp.swapaxes(terms, 0, 1).reshape(2, -1)
    norms = jnp.maximum(jnp.linalg.norm(terms, axis=1), 1e-15)
    units = terms / norms[:, None]
    overlap = jnp.minimum((units[0] * units[1]).sum(), 0.99999)
    separately = (units * target.ravel()).sum(1)
    jointly = (separately - overlap * separately[::-1]) / (1 - overlap**2)
    # If the joint fit makes an amplitude negative, the better term is used alone.
    better_alone = jnp.where(jnp.arange(2) == jnp.argmax(separately), separately, 0)
    return jnp.where((jointly > 0).all(), jointly, better_alone) / norms


def _pooled(views: Float[Array, "v r c"]) -> Float[Array, "groups r c"]:
    """The means of neighbouring views. The fit is cheaper on them, and their photons still count."""
    group_size = max(1, len(views) // _FIT_VIEWS)
    whole_groups = views[: len(views) // group_size * group_size]
    return whole_groups.reshape(-1, group_size, *views.shape[1:]).mean(1)


@eqx.filter_jit
@validated
@no_gradient(
    "fit_kernel has no gradient; wrap it in jax.lax.stop_gradient, or train a Kernel through multiple_scatter"
)
def fit_kernel(
    signal: Float[Array, "v rows columns"],
    open_signal: Float[Array, "rows columns"],
    multiple: Float[Array, "v r c"],
    panel_mm: tuple[float, ...],
    starts: Float[Any, "n 4"] = _STARTS,
) -> Kernel:
    """Fit a kernel to simulated multiple scatter by least squares, relative to each view's mean.

    The amplitudes are solved for; optax descends the other four parameters from each start.

    Args:
        signal: The total signal of some views, in counts, at any resolution.
        open_signal: The flat field at the same resolution, in counts.
        multiple: Those views' multiple scatter, in counts, in cells that tile the panel.
        panel_mm: The panel's height and width, in mm.
        starts: For each start α, then the logarithms of β and of the widths as fractions of the panel's.
    """
    signal = _pooled(jnp.asarray(signal, jnp.float32))
    multiple = _pooled(jnp.asarray(multiple, jnp.float32))
    open_signal = jnp.asarray(open_signal, jnp.float32)
    view_means = jnp.maximum(multiple.mean((1, 2), keepdims=True), 1e-12 * open_signal.max())
    target = multiple / view_means

    def log_misfit(parameters: Array) -> tuple[Array, Kernel]:
        """The logarithm of the misfit at the best amplitudes, and the kernel that has them."""
        kernel = Kernel(
            amplitudes=jnp.ones(2, jnp.float32),
            alpha=parameters[0],
            beta=jnp.exp(parameters[1]),
            sigmas_mm=jnp.exp(parameters[2:]) * panel_mm[1],
        )
        terms = _terms(kernel, signal, open_signal, panel_mm, multiple.shape[1:]) / view_means[:, None]
        amplitudes = lax.stop_gradient(_amplitudes(terms, target))
        predicted = (amplitudes[:, None, None] * terms).sum(1)
        misfit = optax.squared_error(predicted, target).mean()
        return jnp.log(misfit + 1e-12), eqx.tree_at(lambda kernel: kernel.amplitudes, kernel, amplitudes)

    optimiser = optax.adam(optax.cosine_decay_schedule(_FIT_LEARNING_RATE, _FIT_STEPS), b2=0.95)

    def step(carry: Any, lowest: Any) -> tuple[Any, tuple[Array, Kernel]]:
        parameters, optimiser_state = carry
        misfit_and_kernel, gradient = jax.value_and_grad(log_misfit, has_aux=True)(parameters)
        with jax.numpy_dtype_promotion("standard"):  # optax's schedules need it
            change, optimiser_state = optimiser.update(jnp.nan_to_num(gradient), optimiser_state)
        parameters = jnp.clip(optax.apply_updates(parameters, change), lowest, _HIGHEST)
        return (parameters, optimiser_state), misfit_and_kernel

    def descend(start: Array) -> tuple[Array, Kernel]:
        _, every_step = lax.scan(step, (start, optimiser.init(start)), _lowest_by_step())
        return every_step

    # The best kernel of any step from any start is kept.
    misfits, kernels = jax.vmap(descend)(jnp.asarray(starts, jnp.float32))
    misfits = jnp.nan_to_num(misfits, nan=jnp.inf)
    best = jnp.unravel_index(jnp.argmin(misfits), misfits.shape)
    return jax.tree.map(lambda leaf: leaf[best], kernels)
