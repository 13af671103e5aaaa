"""Our programs do not meet a fault of JAX 0.10.2 on a CPU (jax-ml/jax issue 39103).

XLA hands some groups of operations to the YNNPACK library. Where a group holds a matrix product and then a
reduction of its result, results past the first 32,768 can be wrong. Products alone are right, and so are
products of a reduction, which we do have.
"""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdcbct
from jdcbct._util.nodes import shrink
from jdcbct.forward.primary import attenuate, water_equivalent_mm
from tests.support import blocks

# 36,864 pixels, which is among the sizes that go wrong.
PANEL = (192, 192)
GEOMETRY = jdcbct.Geometry.circular([0.0, 100.0], 800, 1100, PANEL, 1.2)


def reductions_of_products(compiled):
    """The names of the library's groups in which a reduction depends on a matrix product."""
    program = compiled.as_text()
    found = []
    for group in re.findall(r"calls=(%[\w.-]+).*__ynn_fusion", program):
        body = program.split(f"\n{group} (")[1].split("\n}")[0]
        from_a_product = set()
        for name, operation, operands in re.findall(r"(%[\w.-]+) = \S+ ([\w-]+)\(([^)]*)\)", body):
            depends = from_a_product & set(re.findall(r"%[\w.-]+", operands))
            if depends and operation.startswith("reduce"):
                found.append(group)
            if depends or operation == "dot":
                from_a_product.add(name)
    return found


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a GPU rounds this product, and has no YNNPACK")
def test_the_search_finds_the_reported_program_wherever_it_is_wrong():
    rows = np.random.default_rng(0).random((np.prod(PANEL), 3), np.float32)
    matrix = rows[:3]
    reported = jax.vmap(lambda matrix, row: jnp.sum((matrix @ row) ** 2), (None, 0))
    compiled = jax.jit(reported).lower(matrix, rows).compile()
    right = np.allclose(compiled(matrix, rows), ((rows @ matrix.T) ** 2).sum(1), rtol=1e-4)
    assert right or reductions_of_products(compiled)


def test_the_spectral_sums_and_their_gradient_are_right_on_a_panel_of_that_size():
    model = jdcbct.build_model(blocks.BEAM, GEOMETRY)
    basis = np.float64(model.matter.basis_at(model.source.primary_lines.energy_kev))
    red = np.random.default_rng(0).uniform(0, 1.7, (2, *PANEL)).astype(np.float32)
    paths_mm = 100 * np.asarray(model.matter.channels(red))
    spectrum = np.float64(model.detected_spectrum())[:, None]
    terms = spectrum * np.exp(-np.tensordot(basis.T, paths_mm, 1))
    slopes = np.tensordot(basis, terms, 1) / terms.sum(0)

    def outputs(paths_mm):
        attenuation = attenuate(paths_mm, model)
        gradient = jax.grad(lambda paths_mm: attenuate(paths_mm, model).lines.sum())(paths_mm)
        return attenuation, gradient, water_equivalent_mm(attenuation.lines, model)

    compiled = jax.jit(outputs).lower(paths_mm).compile()
    attenuation, gradient, _ = compiled(paths_mm)
    assert not reductions_of_products(compiled)
    np.testing.assert_allclose(attenuation.lines, -np.log(terms.sum(0)), atol=1e-5)
    np.testing.assert_allclose(attenuation.slopes, slopes, atol=1e-6)
    np.testing.assert_allclose(gradient, slopes, atol=1e-6)


@pytest.mark.parametrize("pixels", [(182, 181), PANEL, (200, 240)])
def test_a_product_of_a_reduction_is_right(pixels):
    """We sum over energies and then shrink the panel, which puts both in one group the other way round."""
    terms = np.random.default_rng(0).random((12, *pixels), np.float32)
    found = jax.jit(lambda terms: shrink(jnp.exp(-terms).sum(0), (32, 32)))(terms)
    np.testing.assert_allclose(found, shrink(np.exp(-terms).sum(0), (32, 32)), rtol=1e-5)


@pytest.mark.slow
def test_the_default_method_has_no_such_group():
    geometry = jdcbct.Geometry.circular(np.arange(40) * 9.0, 800, 1100, PANEL, 1.2)
    ball = blocks.ball_scan(geometry[:1], jdcbct.Beam([50.0, 80.0], [1.0, 1.0]), insert="water")
    scan = jdcbct.Scan(np.repeat(ball.data, geometry.views, 0), ball.flat, geometry, blocks.BEAM)
    method = jdcbct.make_method("default", scan)
    lowered = eqx.filter_jit(jdcbct.solve).lower(jdcbct.prepare(scan, method), method, jax.random.key(0))
    assert not reductions_of_products(lowered.compile().compiled)
