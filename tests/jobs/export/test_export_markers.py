"""What an export reports as a marker."""

import dataclasses

import numpy as np
import pytest

import jdcbct
from tests.support.ramp_result import RESULT
from tests.support.spheres import command

pytestmark = pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")


@pytest.mark.parametrize(
    ("slices", "half_length_mm", "is_bead"), [(30, 6, True), (30, 12.5, False), (6, 12.5, False)]
)
def test_an_insert_is_called_a_marker_only_if_one_is_asked_for(
    tmp_path, capsys, slices, half_length_mm, is_bead
):
    grid = jdcbct.Grid((slices, 40, 40), 2.0)
    z, y, x = np.ix_(*map(grid.coordinates, range(3)))
    teflon = (np.hypot(x - 20, y + 10) < 6.1) & (np.abs(z) < half_length_mm)
    red = np.float32(np.where(teflon, 1.87, np.hypot(x, y) < 36))
    jdcbct.write_result(tmp_path / "red.h5", dataclasses.replace(RESULT, red=red, grid=grid, determined=None))
    for words, is_reported in (([], is_bead), (["--marker"], True)):
        assert command("export", tmp_path / "red.h5", "-o", tmp_path / "v.mha", *words) == 0
        assert ("spot is 20.0 mm left, 10.0 mm anterior" in capsys.readouterr().out) == is_reported
