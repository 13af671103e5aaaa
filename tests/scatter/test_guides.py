"""Scatter between the simulated views, and the body that scatters."""

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

import jdcbct
from jdcbct.scatter.body import scattering_body
from jdcbct.scatter.guides import guide_shares, pencil_guides
from jdcbct.scatter.views import scatter_views

VIEWS = scatter_views(jdcbct.Geometry.circular(np.arange(120) * 3.0, 800, 1100, (32, 32), 10.0), 16)
OPEN = np.ones((32, 32), np.float32)


def shadow_with_a_gap():
    """The transmission of a thick body, through which a gap sweeps twice in a turn."""
    gap_column = 16 + 60 * np.sin(np.deg2rad(np.arange(120) * 3.0 + 10))
    lines = 5 - 4.5 * np.exp(-(((np.arange(32) - gap_column[:, None]) / 3) ** 2))
    return np.float32(np.repeat(np.exp(-lines)[:, None], 32, 1))


def guided(scatter, primary):
    guides = pencil_guides(jnp.asarray(primary), jnp.asarray(OPEN))
    known = jnp.asarray(scatter[VIEWS.views])
    shares = guide_shares(known, guides[:, VIEWS.views], known + primary[VIEWS.views])
    guide = jnp.tensordot(shares, guides, 1)
    return VIEWS.to_all_views(known - guide[VIEWS.views], guide)


def test_guides_follow_scatter_that_changes_too_quickly_for_a_spline():
    primary = shadow_with_a_gap()
    # Another source term and kernel than the guides have.
    source = -primary * np.log(primary)
    scatter = 0.02 + 0.1 * ndimage.gaussian_filter(source, (0, 3.5, 3.5), mode="constant")
    by_spline = VIEWS.to_all_views(jnp.asarray(scatter[VIEWS.views]))
    assert np.abs(guided(scatter, primary) - scatter).mean() < 0.3 * np.abs(by_spline - scatter).mean()


def test_guides_add_nothing_to_scatter_that_does_not_follow_them():
    scatter = np.full((120, 32, 32), 0.03, np.float32)
    np.testing.assert_allclose(guided(scatter, shadow_with_a_gap()), scatter, rtol=1e-4)


def test_foam_scatters_and_haze_does_not():
    red = np.float32(np.random.default_rng(0).random((4, 40, 40)) < 0.1) * 0.06
    red[:, 5:15] = 1.0
    red[:, 15:25] = 0.05
    body = scattering_body(jnp.asarray(red), jdcbct.Grid(red.shape, 2.0))
    kept = np.reshape(body.red, red.shape)
    np.testing.assert_array_equal(kept[:, 5:24, 2:-2], red[:, 5:24, 2:-2])
    assert not kept[:, 28:].any()
