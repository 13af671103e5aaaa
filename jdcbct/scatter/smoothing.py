"""Smooth a noisy field over views and panel by as much as its noise calls for.

This is Gaussian-process regression. The correlation lengths and the amplitude are those of highest
marginal likelihood; the covariance is a Kronecker product, so each candidate costs one rotation.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# The candidates for the correlation length, as shares of the panel's side and as angles between views.
_PANEL_LENGTHS = (0.08, 0.15, 0.3, 0.6, 1.2)
_ANGLE_LENGTHS_RAD = (0.15, 0.3, 0.6, 1.2)
# The candidates for the field's variance over that of the noise.
_AMPLITUDES = np.geomspace(1e-3, 1e3, 13).astype(np.float32)
# The weight of the third differences in `despeckle`.
_STIFFNESS = 0.5
# This share of a view's mean is added before a ratio is taken, so that empty cells do not dominate it.
_RATIO_FLOOR = 0.05


def _modes(distance: np.ndarray, lengths: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of the Matérn 5/2 covariance, for each correlation length."""
    r = 5**0.5 * distance / np.array(lengths)[:, None, None]
    covariance = (1 + r + r**2 / 3) * np.exp(-r)
    values, vectors = np.linalg.eigh(covariance)
    return np.maximum(values, 0).astype(np.float32), vectors.astype(np.float32)


def view_modes(angles_deg: Float[np.ndarray, " views"]) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and modes over views that `smooth` needs."""
    theta = np.deg2rad(angles_deg)
    chords = 2 * np.abs(np.sin((theta[:, None] - theta) / 2))
    return _modes(chords, _ANGLE_LENGTHS_RAD)


@functools.cache
def _panel_modes(count: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.arange(count)
    return _modes(np.abs(index[:, None] - index) / count, _PANEL_LENGTHS)


def _regress(field: Float[Array, "v r c"], variance: Array, along_views: tuple) -> Float[Array, "v r c"]:
    """The mean of the Gaussian process, given the field and the variance of its noise.

    A mode whose variance is s times the noise's is multiplied by s / (1 + s). With y the field's
    coefficient in that mode, a candidate's deviance is Σ ln(1 + s) + y² / (variance · (1 + s)).
    """
    along_rows = _panel_modes(field.shape[1])
    along_columns = _panel_modes(field.shape[2])
    modes_by_axis = jax.tree.map(jnp.asarray, [along_views, along_rows, along_columns])
    length_counts = [len(values) for values, _ in modes_by_axis]

    def candidate(number: Array) -> tuple[Array, Array]:
        """The deviance and the smoothed field for one set of lengths, at its best amplitude."""
        lengths = jnp.unravel_index(number, length_counts)
        values = []
        vectors = []
        for (all_values, all_vectors), length in zip(modes_by_axis, lengths, strict=True):
            values.append(all_values[length])
            vectors.append(all_vectors[length])
        spectrum = jnp.einsum("vrc,vi,rj,ck->ijk", field, *vectors, precision="highest")
        ratios = _AMPLITUDES[:, None, None, None] * values[0][:, None, None] * values[1][:, None] * values[2]
        deviance = (jnp.log1p(ratios) + spectrum**2 / variance / (1 + ratios)).sum((1, 2, 3))
        best_ratios = ratios[jnp.argmin(deviance)]
        filtered = spectrum * best_ratios / (1 + best_ratios)
        smoothed = jnp.einsum("ijk,vi,rj,ck->vrc", filtered, *vectors, precision="highest")
        return deviance.min(), smoothed

    deviances, smoothed = jax.lax.map(candidate, jnp.arange(np.prod(length_counts)))
    # Averaging by likelihood, not picking the best, keeps the result continuous in the data.
    likelihoods = jax.nn.softmax(-deviances / 2)
    return jnp.tensordot(likelihoods, smoothed, 1, precision="highest")


def smooth(field: Float[Array, "v r c"], variance: Float[Array, ""], modes: tuple) -> Float[Array, "v r c"]:
    """Smooth a field whose noise has this variance. `modes` are from `view_modes`.

    The mean view is known best, so it is smoothed apart and keeps finer detail.
    """
    variance = jnp.maximum(variance, 1e-10)
    mean = field.mean()
    mean_view = field.mean(0, keepdims=True)
    modes_of_one_view = (np.ones((1, 1), np.float32), np.ones((1, 1, 1), np.float32))
    common_part = _regress(mean_view - mean, variance / len(field), modes_of_one_view)
    varying_part = _regress(field - mean_view, variance, modes)
    return mean + common_part + varying_part


@functools.cache
def _whittaker(count: int) -> np.ndarray:
    """The matrix (1 + stiffness · DᵀD)⁻¹, where D takes third differences."""
    if count <= 3:
        return np.eye(count, dtype=np.float32)
    differences = np.diff(np.eye(count), 3, axis=0)
    return np.linalg.inv(np.eye(count) + _STIFFNESS * differences.T @ differences).astype(np.float32)


def despeckle(nodes: Float[Array, "r c"]) -> Float[Array, "r c"]:
    """A broad field without the noise of single nodes: Whittaker's smoother, which keeps any parabola."""
    rows, columns = nodes.shape
    return jnp.einsum("ar,rc,bc->ab", _whittaker(rows), nodes, _whittaker(columns), precision="highest")


def match_to_tally(
    guide: Float[Array, "v r c"], tally: Float[Array, "v r c"], error: Float[Array, "v r c"], modes: tuple
) -> Float[Array, "v r c"]:
    """`guide` times its smooth ratio to a noisy `tally` with standard errors `error`."""
    floor = _RATIO_FLOOR * tally.mean((1, 2), keepdims=True) + 1e-30
    guide = jnp.maximum(guide, 0) + floor
    tally = tally + floor
    relative_variance = jnp.mean((error / tally) ** 2)
    log_ratio = smooth(jnp.log(tally / guide), relative_variance, modes)
    estimate = guide * jnp.exp(log_ratio)
    # The mean of a logarithm falls short; this restores the tally's own mean.
    estimate = estimate * jnp.mean(tally / estimate)
    return jnp.maximum(estimate - floor, 0)
