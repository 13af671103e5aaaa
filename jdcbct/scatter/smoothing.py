"""Smooth a noisy field over views and panel by as much as its noise calls for.

This is Gaussian-process regression. The correlation lengths and the amplitude are those of highest
marginal likelihood; the covariance is a Kronecker product, so each candidate costs one rotation.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_PANEL_LENGTHS = (0.08, 0.15, 0.3, 0.6, 1.2)
_ANGLE_LENGTHS_RAD = (0.15, 0.3, 0.6, 1.2)
_STIFFNESS = 0.5
_AMPLITUDES = np.geomspace(1e-3, 1e3, 13).astype(np.float32)


def _modes(distance: np.ndarray, lengths: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    r = 5**0.5 * distance / np.array(lengths)[:, None, None]
    values, vectors = np.linalg.eigh((1 + r + r**2 / 3) * np.exp(-r))  # Matérn 5/2
    return np.maximum(values, 0).astype(np.float32), vectors.astype(np.float32)


def view_modes(angles_deg: Float[np.ndarray, " views"]) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and modes over views that `smooth` needs."""
    theta = np.deg2rad(angles_deg)
    return _modes(2 * np.abs(np.sin((theta[:, None] - theta) / 2)), _ANGLE_LENGTHS_RAD)


@functools.cache
def _panel_modes(count: int) -> tuple[np.ndarray, np.ndarray]:
    return _modes(np.abs(np.arange(count)[:, None] - np.arange(count)) / count, _PANEL_LENGTHS)


def _regress(field: Float[Array, "v r c"], variance: Array, along_views: tuple) -> Float[Array, "v r c"]:
    axes = [jax.tree.map(jnp.asarray, m) for m in (along_views, *map(_panel_modes, field.shape[1:]))]
    counts = [len(values) for values, _ in axes]

    def candidate(number: Array) -> tuple[Array, Array]:
        (a, views), (b, rows), (c, columns) = (
            (m[0][n], m[1][n]) for m, n in zip(axes, jnp.unravel_index(number, counts), strict=True)
        )
        spectrum = jnp.einsum("vrc,vi,rj,ck->ijk", field, views, rows, columns, precision="highest")
        signal = _AMPLITUDES[:, None, None, None] * a[:, None, None] * b[:, None] * c
        surprise = (jnp.log1p(signal) + spectrum**2 / variance / (1 + signal)).sum((1, 2, 3))
        best = signal[jnp.argmin(surprise)]
        kept = jnp.einsum(
            "ijk,vi,rj,ck->vrc", spectrum * best / (1 + best), views, rows, columns, precision="highest"
        )
        return surprise.min(), kept

    surprise, kept = jax.lax.map(candidate, jnp.arange(np.prod(counts)))
    # Averaging by likelihood, not picking the best, keeps the result continuous in the data.
    return jnp.tensordot(jax.nn.softmax(-surprise / 2), kept, 1, precision="highest")


def smooth(field: Float[Array, "v r c"], variance: Float[Array, ""], modes: tuple) -> Float[Array, "v r c"]:
    """The part common to all views is known best, so it is smoothed apart and keeps finer detail."""
    variance = jnp.maximum(variance, 1e-10)
    level, common = field.mean(), field.mean(0, keepdims=True)
    alone = (np.ones((1, 1), np.float32), np.ones((1, 1, 1), np.float32))
    return (
        level
        + _regress(common - level, variance / len(field), alone)
        + _regress(field - common, variance, modes)
    )


@functools.cache
def _stiff(count: int) -> np.ndarray:
    bends = np.diff(np.eye(count), min(3, count - 1), axis=0)
    return np.linalg.inv(np.eye(count) + _STIFFNESS * (count > 3) * bends.T @ bends).astype(np.float32)


def despeckle(nodes: Float[Array, "r c"]) -> Float[Array, "r c"]:
    """A broad field without the noise of single nodes: Whittaker's smoother, which keeps any parabola."""
    return jnp.einsum("ar,rc,bc->ab", _stiff(len(nodes)), nodes, _stiff(nodes.shape[1]), precision="highest")


def match_to_tally(
    guide: Float[Array, "v r c"], tally: Float[Array, "v r c"], error: Float[Array, "v r c"], modes: tuple
) -> Float[Array, "v r c"]:
    """`guide` times its smooth ratio to a noisy `tally` with standard errors `error`."""
    floor = 0.05 * tally.mean((1, 2), keepdims=True) + 1e-30
    guide, tally = jnp.maximum(guide, 0) + floor, tally + floor
    estimate = guide * jnp.exp(smooth(jnp.log(tally / guide), jnp.mean((error / tally) ** 2), modes))
    # The mean of a logarithm falls short; this restores the tally's own mean.
    return jnp.maximum(estimate * jnp.mean(tally / estimate) - floor, 0)
