"""`materialise` leans on a habit of XLA's, and the operators are many times slower if that changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdcbct._util.fusion import materialise, take


def gathers_compute_their_indices(store):
    def lookup(table, position):
        return take(table, store(jnp.floor(position * 7).astype(jnp.int32))) * 2

    program = jax.jit(lookup).lower(np.ones((8, 64), np.float32), np.ones(500, np.float32)).compile()
    computations = program.as_text().split("\n}")
    return any(" gather(" in body and " floor(" in body for body in computations)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="it acts only on a CPU")
def test_materialise_keeps_index_arithmetic_out_of_a_gather():
    assert gathers_compute_their_indices(lambda index: index), (
        "XLA no longer fuses these; is it still needed?"
    )
    assert not gathers_compute_their_indices(materialise)
