"""Panel effects written as a user would, from public names only."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jdcbct
from tests.support import blocks

pytestmark = pytest.mark.xdist_group("no scatter")
SCAN = blocks.ball_scan(blocks.geometry())


class Lag(jdcbct.PanelEffect):
    """Each frame keeps a share of the last. The panel starts dark."""

    share: float

    def apply(self, signal, open_signal):
        def read_out(last, frame):
            recorded = (1 - self.share) * frame + self.share * last
            return recorded, recorded

        return jax.lax.scan(read_out, jnp.zeros_like(signal[0]), signal)[1]

    def remove(self, recorded, open_signal):
        last = jnp.concatenate([jnp.zeros_like(recorded[:1]), recorded[:-1]])
        return (recorded - self.share * last) / (1 - self.share)


class Compression(jdcbct.PanelEffect):
    """A response that bends. It has no `remove` of its own."""

    def apply(self, signal, open_signal):
        return signal / (1 + signal / 2e5)


def lagged(counts):
    return np.float32(lfilter([0.6], [1, -0.4], counts, 0))


def compressed(counts):
    return counts / (1 + counts / 2e5)


CASES = [(Lag(0.4), lagged, SCAN.flat), (Compression(), compressed, compressed(SCAN.flat))]


@pytest.mark.parametrize(("effect", "by_hand", "flat"), CASES)
def test_it_acts_in_expected_counts(effect, by_hand, flat):
    grid = jdcbct.Grid((16, 16, 16), 10.0)

    def counts(flat, panel):
        model = jdcbct.build_model(SCAN.beam, SCAN.geometry, flat, panel=panel)
        return jdcbct.expected_counts(
            blocks.balls(grid), grid, SCAN.geometry, model, jax.random.key(0), rays=0
        )

    plain = np.asarray(counts(SCAN.flat, None))
    np.testing.assert_allclose(counts(flat, jdcbct.Panel(effects=[effect])), by_hand(plain), rtol=1e-3)


@pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")
@pytest.mark.parametrize(("effect", "by_hand", "flat"), CASES)
def test_reconstruct_undoes_it(effect, by_hand, flat):
    clean, spoilt = blocks.solved(SCAN).red, dataclasses.replace(SCAN, data=by_hand(SCAN.data), flat=flat)
    stated = blocks.solved(dataclasses.replace(spoilt, panel=jdcbct.Panel(effects=[effect])))
    assert np.abs(blocks.solved(spoilt).red - clean).max() > 0.05
    assert np.abs(stated.red - clean).max() < 0.003
    assert not stated.status.warnings
    assert stated.settings["panel"]["effects"][0]["class"].endswith(type(effect).__name__)


def test_a_removal_that_does_not_invert_is_warned_of():
    class Careless(Compression):
        def remove(self, recorded, open_signal):
            return recorded

    scan = dataclasses.replace(SCAN, panel=jdcbct.Panel(effects=[Careless()]))
    with pytest.warns(jdcbct.DataWarning, match="Careless.*inverts"):
        jdcbct.prepare(scan, blocks.without_scatter())


def test_the_built_in_lag_takes_one_number_for_its_time_constant():
    lag = jdcbct.Lag(np.float32([0.1]), np.float32([3.0]))
    with_a_number = eqx.tree_at(lambda lag: lag.frames, lag, 3.0)  # the tests' shape checks would refuse it
    signal = np.ones((4, 2, 2), np.float32)
    np.testing.assert_array_equal(with_a_number.apply(signal, signal), lag.apply(signal, signal))
