"""A folder with a CT, its table, and a result that is registered to it."""

import numpy as np
import pytest

import jdcbct
from tests.support.planning_cts import TABLE, series
from tests.support.ramp_result import posed


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series(tmp_path / "ct")
    np.savetxt("table.csv", TABLE, delimiter=",", header="HU,RED")
    jdcbct.write_result("red.h5", posed("ct"))
    return tmp_path
