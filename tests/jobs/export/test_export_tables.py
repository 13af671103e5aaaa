"""Exports in the HU of a CT's table."""

import dataclasses

import numpy as np
import pytest
import SimpleITK
from SimpleITK import GetArrayFromImage as values_of

import jdcbct
from tests.support.planning_cts import TABLE, read
from tests.support.ramp_result import RESULT, posed
from tests.support.spheres import command

pytestmark = pytest.mark.filterwarnings("ignore::jdcbct.DataWarning")


def hu_of(name, *words):
    assert command("export", "red.h5", "-o", name, "--values", "hu", *words) == 0
    return values_of(SimpleITK.ReadImage(name))


def test_the_table_that_reconstruct_had_is_the_default(files, capsys):
    on_table = hu_of("a.mha", "--like", "ct", "--fill", "--ct-table", "table.csv")
    own_grid, generic = hu_of("b.mha", "--ct-table", "table.csv"), hu_of("c.mha")
    result = posed("ct")
    with_table = dataclasses.replace(result.registration, ct_table=TABLE)
    jdcbct.write_result("red.h5", dataclasses.replace(result, registration=with_table))
    capsys.readouterr()
    np.testing.assert_array_equal(hu_of("a.mha", "--like", "ct", "--fill"), on_table)
    np.testing.assert_array_equal(hu_of("b.mha"), own_grid)
    assert capsys.readouterr().err == "" and np.abs(own_grid - generic).max() > 20
    np.testing.assert_array_equal(hu_of("c.mha", "--energy", "70"), generic)


@pytest.mark.parametrize(
    "end", [[3071, 1.30001], [3071, 1.3], [32767, 1.3], [3071, 1.32], [9000, 1.4, 32767, 1.4]]
)
def test_what_lies_above_a_tables_level_end_comes_back(tmp_path, end):
    rows = np.array([[-1000, 0], [0, 1], [500, 1.3], *np.reshape(end, (-1, 2))])
    jdcbct.export(
        tmp_path / "s", dataclasses.replace(RESULT, red=RESULT.red + np.float32(0.6)), ct_table=rows
    )
    hu, red = np.loadtxt(tmp_path / "s/hu_to_red.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(
        np.interp(values_of(read(tmp_path / "s")), hu, red), RESULT.red + 0.6, atol=1e-3
    )
    assert end[-2] > 30_000 or np.interp(rows[:, 0], hu, red) == pytest.approx(rows[:, 1])
