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
_FIT_VIEWS = 8
# α, then the logarithms of β and of the two widths as fractions of the panel's.
_STARTS = np.array([[-0.7, 0.0, -2.0, -0.3], [0.0, 0.7, -1.2, 0.3], [-0.9, -0.7, -1.0, 0.5]], np.float32)
_LOWEST, _HIGHEST = np.array([[-1.5, -3.0, -4.0, -4.0], [2.0, 1.6, 2.0, 2.0]], np.float32)
# Below α = -1 the source grows with depth, a false minimum. The bound on α reaches there only late.
_FLOORS = np.tile(_LOWEST, (_FIT_STEPS, 1))
_FLOORS[:, 0] = np.interp(np.arange(_FIT_STEPS) / _FIT_STEPS, [0.15, 0.4], [-0.3, _LOWEST[0]])


class Kernel(eqx.Module):
    """The paper's multiple-scatter kernel, with c = t^α · ln(1/t)^β for transmission t.

    Args:
        amplitudes: Of the two Gaussians, per mm²: the paper's A and A · B.
        alpha: α.
        beta: β.
        sigmas_mm: The Gaussians' standard deviations on the panel, in mm.
    """

    amplitudes: Float[Any, " 2"]
    alpha: Any
    beta: Any
    sigmas_mm: Float[Any, " 2"]


def convolve(
    source: Float[Any, "... r c"], spread: Any, cell_mm: tuple[float, ...]
) -> Float[Array, "... r c"]:
    """The integral of `source` × `spread`(squared distance in mm²) over the panel, by zero-padded FFT."""
    rows, columns = source.shape[-2:]
    v, u = (
        (np.fft.fftfreq(2 * n) * 2 * n * step).astype(np.float32)
        for n, step in zip((rows, columns), cell_mm, strict=True)
    )
    transfer = jnp.fft.rfft2(spread(v[:, None] ** 2 + u**2)) * (cell_mm[0] * cell_mm[1])
    padded = (2 * rows, 2 * columns)
    return jnp.fft.irfft2(jnp.fft.rfft2(source, padded) * transfer, padded)[..., :rows, :columns]


def scatter_source(kernel: Kernel, signal: Array, open_signal: Array) -> Array:
    """Equation 14, without its A and times the signal: what each pixel gives off."""
    # Scatter lifts t above one beside every object, where the paper's c is undefined.
    depth = -jnp.log(jnp.clip(signal / jnp.maximum(open_signal, 1e-20), 1e-6, 1))
    safe = jnp.maximum(depth, 1e-4)
    return open_signal * jnp.exp(kernel.beta * jnp.log(safe) - (1 + kernel.alpha) * safe) * (depth / safe)


def gaussians(kernel: Kernel, squared_mm2: Float[Any, "r c"]) -> Float[Array, "2 r c"]:
    """Equation 15: the two terms of g, without their amplitudes."""
    return jnp.exp(-squared_mm2 / (2 * kernel.sigmas_mm[:, None, None] ** 2))


def _terms(
    kernel: Kernel, signal: Array, open_signal: Array, panel_mm: Sequence[float], cells: Sequence[int]
) -> Float[Array, "*v 2 r c"]:
    source = shrink(scatter_source(kernel, signal, open_signal), cells)[..., None, :, :]
    cell_mm = tuple(size / n for size, n in zip(panel_mm, cells, strict=True))
    return convolve(source, functools.partial(gaussians, kernel), cell_mm)


@validated
def multiple_scatter(
    kernel: Kernel,
    signal: Float[ArrayLike, "*v rows columns"],
    open_signal: Float[ArrayLike, "rows columns"],
    panel_mm: Sequence[float],
    cells: Sequence[int] = (16, 16),
) -> Float[Array, "*v r c"]:
    """Equations 12 and 13: multiple scatter per pixel, (c · I) ∗ g, in cells that tile the panel.

    Args:
        kernel: From `fit_kernel`.
        signal: The total signal, in counts, [..., row, column] at any resolution.
        open_signal: The flat field at the same resolution, in counts.
        panel_mm: The panel's height and width, in mm.
        cells: The rows and columns of the cells.
    """
    kernel, signal, open_signal = single_precision(kernel), jnp.float32(signal), jnp.float32(open_signal)
    return (kernel.amplitudes[:, None, None] * _terms(kernel, signal, open_signal, panel_mm, cells)).sum(-3)


def _amplitudes(terms: Float[Array, "v 2 r c"], target: Float[Array, "v r c"]) -> Float[Array, " 2"]:
    """Non-negative amplitudes that bring the terms' sum nearest to the target."""
    terms = jnp.swapaxes(terms, 0, 1).reshape(2, -1)
    norm = jnp.maximum(jnp.linalg.norm(terms, axis=1), 1e-15)
    unit = terms / norm[:, None]
    overlap, alone = jnp.minimum((unit[0] * unit[1]).sum(), 0.99999), (unit * target.ravel()).sum(1)
    both = (alone - overlap * alone[::-1]) / (1 - overlap**2)
    return jnp.where((both > 0).all(), both, jnp.where(jnp.arange(2) == jnp.argmax(alone), alone, 0)) / norm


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
    """Least squares against simulated multiple scatter, relative to each view's mean.

    The amplitudes are solved for; optax descends the other four parameters from each start.

    Args:
        signal: The total signal of some views, in counts, at any resolution.
        open_signal: The flat field at the same resolution, in counts.
        multiple: Those views' multiple scatter, in counts, in cells that tile the panel.
        panel_mm: The panel's height and width, in mm.
        starts: For each start α, then the logarithms of β and of the widths as fractions of the panel's.
    """
    signal, open_signal, multiple = (jnp.asarray(a, jnp.float32) for a in (signal, open_signal, multiple))
    stride = max(1, len(signal) // _FIT_VIEWS)
    # Neighbouring views are pooled: the fit is cheaper, and every photon still counts.
    signal, multiple = (
        a[: len(a) // stride * stride].reshape(-1, stride, *a.shape[1:]).mean(1) for a in (signal, multiple)
    )
    level = jnp.maximum(multiple.mean((1, 2), keepdims=True), 1e-12 * open_signal.max())
    target = multiple / level

    def solved(shape: Array) -> tuple[Array, Kernel]:
        kernel = Kernel(
            jnp.ones(2, jnp.float32), shape[0], jnp.exp(shape[1]), jnp.exp(shape[2:]) * panel_mm[1]
        )
        terms = _terms(kernel, signal, open_signal, panel_mm, multiple.shape[1:]) / level[:, None]
        amplitudes = lax.stop_gradient(_amplitudes(terms, target))
        misfit = optax.squared_error((amplitudes[:, None, None] * terms).sum(1), target).mean()
        return jnp.log(misfit + 1e-12), eqx.tree_at(lambda k: k.amplitudes, kernel, amplitudes)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, _FIT_STEPS), b2=0.95)

    def descend(shape: Array) -> tuple[Array, Kernel]:
        def step(carry: Any, floor: Any) -> tuple[Any, tuple[Array, Kernel]]:
            shape, state = carry
            visited, gradient = jax.value_and_grad(solved, has_aux=True)(shape)
            with jax.numpy_dtype_promotion("standard"):  # optax's schedules need it
                change, state = optimiser.update(jnp.nan_to_num(gradient), state)
            return (jnp.clip(optax.apply_updates(shape, change), floor, _HIGHEST), state), visited

        return lax.scan(step, (shape, optimiser.init(shape)), _FLOORS)[1]

    misfits, kernels = jax.vmap(descend)(jnp.asarray(starts, jnp.float32))
    best = jnp.unravel_index(jnp.argmin(jnp.nan_to_num(misfits, nan=jnp.inf)), misfits.shape)
    return jax.tree.map(lambda a: a[best], kernels)
