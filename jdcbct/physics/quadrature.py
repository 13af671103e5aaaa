"""Gauss quadrature over a spectrum: a few energies that stand for all its bins."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh_tridiagonal

_NEGLIGIBLE_WEIGHT = 1e-12  # as a share of the total


def gauss_energies(
    energy_kev: Float[np.ndarray, " bins"],
    weight: Float[np.ndarray, " bins"],
    count: int,
    edges_kev: tuple[float, ...] = (),
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Energies and weights that sum smooth functions of log E as the bins do.

    Each interval between the absorption edges at `edges_kev` gets its own `count` energies.
    """
    interval_of_bin = np.searchsorted(edges_kev, energy_kev)
    all_nodes = []
    all_weights = []
    for interval in np.unique(interval_of_bin):
        inside = interval_of_bin == interval
        nodes, weights = _gauss_rule(np.log(energy_kev[inside]), weight[inside], count)
        all_nodes.append(nodes)
        all_weights.append(weights)
    return np.exp(np.concatenate(all_nodes)), np.concatenate(all_weights)


def _gauss_rule(points: np.ndarray, weight: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights that sum polynomials of degree under 2 · `count` as the weighted points do."""
    significant = weight > _NEGLIGIBLE_WEIGHT * weight.sum()
    points = points[significant]
    weight = weight[significant]
    if len(points) <= count:
        # Few lines are their own rule. Copies fill it up, so that shapes do not depend on the spectrum.
        line = np.arange(count) % len(points)
        copies = np.bincount(line)[line]
        return points[line], weight[line] / copies
    # Lanczos on the diagonal matrix of the points gives the Jacobi matrix (Golub and Welsch).
    vectors = [np.sqrt(weight / weight.sum())]
    diagonal = []
    off_diagonal = []
    for _ in range(count):
        vector = points * vectors[-1]
        diagonal.append(vector @ vectors[-1])
        for _ in range(2):  # one pass leaves rounding errors that grow
            vector = vector - np.transpose(vectors) @ (np.array(vectors) @ vector)
        off_diagonal.append(np.linalg.norm(vector))
        vectors.append(vector / off_diagonal[-1])
    nodes, eigenvectors = eigh_tridiagonal(diagonal, off_diagonal[:-1])
    return nodes, weight.sum() * eigenvectors[0] ** 2
