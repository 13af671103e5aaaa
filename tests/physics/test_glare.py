"""`Glare` is a tail of one Gaussian, which is sampled at the pixels' centres and normalised at the rim."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import jdcbct

PITCH_MM = (1.0, 2.0)
GLARE = jdcbct.Glare(0.1, 3.0, PITCH_MM)
# Large enough for a `GlareTail` to be spread on coarser cells, which a `Glare` must not be.
IMAGES = np.random.default_rng(0).random((2, 170, 164), np.float32)


def by_hand(fraction, sigma_mm):
    def weights(axis):
        centres_mm = np.arange(IMAGES.shape[1 + axis]) * PITCH_MM[axis]
        gaussian = np.exp(-(np.subtract.outer(centres_mm, centres_mm) ** 2) / (2 * sigma_mm**2))
        return gaussian / gaussian.sum(1, keepdims=True)

    return (1 - fraction) * IMAGES + fraction * weights(0) @ IMAGES @ weights(1).T


@pytest.mark.parametrize(
    ("glare", "fraction", "sigma_mm"),
    [
        (GLARE, 0.1, 3.0),
        (dataclasses.replace(GLARE, sigma_mm=0.8), 0.1, 0.8),
        (eqx.tree_at(lambda glare: glare.fraction, GLARE, 0.25), 0.25, 3.0),
    ],
)
def test_it_spreads_by_its_own_attributes(glare, fraction, sigma_mm):
    np.testing.assert_allclose(glare.apply(IMAGES, IMAGES), by_hand(fraction, sigma_mm), atol=1e-6)


def test_a_gradient_reaches_both_attributes():
    slopes = jax.grad(lambda glare: glare.apply(IMAGES, IMAGES)[0, 5, 7])(GLARE)
    by_fraction = by_hand(1.0, 3.0) - IMAGES
    by_sigma = (by_hand(0.1, 3.001) - by_hand(0.1, 2.999)) / 0.002
    assert float(slopes.fraction) == pytest.approx(by_fraction[0, 5, 7], rel=1e-3)
    assert float(slopes.sigma_mm) == pytest.approx(by_sigma[0, 5, 7], rel=1e-2)


def test_it_is_told_apart_from_a_tail():
    view = jdcbct.Geometry.circular([0.0], 800, 1100, (8, 8), 20.0)
    panel = jdcbct.Panel(glare_fraction=0.1, glare_tail=[(0.05, 30.0)])
    effects = jdcbct.build_model(jdcbct.Beam([60.0], [1.0]), view, panel=panel).effects
    assert [isinstance(effect, jdcbct.Glare) for effect in effects] == [False, True, False]
    assert [isinstance(effect, jdcbct.GlareTail) for effect in effects] == [False, False, True]
