"""Interference, the screen, the grid's filling, the heel and a wide beam, against closed forms and SpekPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import spekpy

import jdcbct
from jdcbct.physics.interference import molecular_per_mm
from jdcbct.physics.screen import escaping_share, recognise_screen
from jdcbct.physics.tabulate import ideal_flat
from jdcbct.scatter.body import emission_of, enclose
from tests.support import blocks

VIEW = blocks.geometry([0.0])


@pytest.mark.parametrize(("name", "peak"), [("water", 0.16), ("adipose", 0.115)])
def test_interference_moves_the_rayleigh_peak_and_keeps_the_total(name, peak):
    """The peaks are those that Peplow and Verghese measured."""
    matter, momentum = jdcbct.material(name), np.linspace(0, 4.8, 4801)
    bound, free = molecular_per_mm(matter, momentum), matter.coherent_per_mm(momentum)
    solid_angle = momentum * (1 + (1 - 2 * (momentum * 12.4 / 60) ** 2) ** 2)
    assert momentum[bound.argmax()] == pytest.approx(peak, abs=0.01)
    assert bound[0] < 0.2 * free[0]
    assert bound @ solid_angle == pytest.approx(free @ solid_angle, rel=0.015)


def test_only_a_model_of_free_atoms_scatters_most_straight_ahead():
    peaks = [
        jdcbct.build_model(blocks.BEAM, VIEW, coherent_scatter=kind).matter.form_per_mm[1, 3].argmax()
        for kind in ("free-atom", "molecular")
    ]
    assert peaks[0] == 0 < peaks[1]


def test_a_slanting_photon_meets_more_screen_and_more_filling():
    beam = jdcbct.Beam(*jdcbct.tube_spectrum(120), *jdcbct.detector_response("CsI", 0.3))
    screen = recognise_screen(beam)
    assert (screen.material, screen.thickness_mm) == ("CsI", pytest.approx(0.3, rel=0.01))
    assert recognise_screen(blocks.BEAM) is None

    def detected(beam, filling=None):
        """At 60 keV and 40 degrees, along the strips."""
        model = jdcbct.build_model(
            beam, VIEW, panel=jdcbct.Panel(jdcbct.AntiScatterGrid(10.0, 60.0, filling=filling))
        )
        slant, centre = jnp.array([0, np.cos(0.7), np.sin(0.7)], jnp.float32), (jnp.float32(0),) * 2
        return float(model.detected(jnp.float32(60), slant, centre, VIEW[0]))

    csi, aluminium = (jdcbct.material(name).attenuation_per_mm(60.0) for name in ("CsI", "Al"))
    more = np.expm1(-0.3 * csi / np.cos(0.7)) / np.expm1(-0.3 * csi)
    assert detected(dataclasses.replace(beam, screen=screen)) / detected(beam) == pytest.approx(
        more, rel=2e-3
    )
    less = np.exp(-aluminium * 10 * (1 / 6 - 0.036) / np.cos(0.7))
    assert detected(beam, "Al") / detected(beam) == pytest.approx(less, rel=2e-3)


def test_fluorescence_escapes_as_from_a_thick_slab():
    """Axel's closed form, with a K share of 0.82, a yield of 0.89 and lines near 29.8 keV."""
    csi = jdcbct.material("CsI")
    ratio = float(csi.attenuation_per_mm(29.8) / csi.attenuation_per_mm(45.0))
    expected = 0.82 * 0.89 * 29.8 / 45 * (1 - ratio * np.log1p(1 / ratio)) / 2
    found = escaping_share(jdcbct.Screen("CsI", 5.0), np.array([30.0, 45.0]))
    assert found == pytest.approx([0, expected], rel=0.07)


def test_one_depth_of_tungsten_follows_spekpys_heel_effect():
    def signal(toward_anode_mm):
        tube = spekpy.Spek(kvp=120, th=12, x=-toward_anode_mm / 10, z=110).filter("Al", 2.0)
        return np.dot(*tube.get_spectrum())

    beam = dataclasses.replace(blocks.BEAM, heel=jdcbct.Heel(0.009, 12.0, "+z"))
    flat, rows = ideal_flat(beam, VIEW)[:, 20], [0, 8, 24, 31]
    expected = [signal(mm) / signal(3.5) for mm in VIEW.pixel_offsets(0)[0, rows]]
    assert expected[-1] < 0.9
    np.testing.assert_allclose(flat[rows] / flat[16], expected, rtol=0.025)


def test_a_field_larger_than_the_panel_lights_what_the_whole_panel_would():
    cropped, grid = jdcbct.Geometry.circular([0.0], 800, 1100, (4, 40), 7.0), jdcbct.Grid((24, 24, 24), 6.0)
    body, found = enclose(blocks.balls(grid), grid), []
    for view, field in ((VIEW, None), (cropped, [-112, 112, -140, 140])):
        model = jdcbct.build_model(blocks.BEAM, view, np.ones(view.shape), field_mm=field)
        photons = emission_of(model).toward(view[0], jnp.float32(90), jnp.float32(0), jnp.int32(1000))
        found.append(np.append(body.lit_window(view[0], model), photons))
    assert found[0][1] > 90
    np.testing.assert_allclose(*found, rtol=1e-4)
