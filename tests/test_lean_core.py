"""The core runs without the libraries for other formats and for pictures."""

import subprocess
import sys

import pytest

import jdcbct
from jdcbct._util.optional import OPTIONAL
from tests.support import blocks

WITHOUT_THEM = f"""
import sys

class Absent:
    def find_spec(self, name, *_):
        if name.partition(".")[0] in {list(OPTIONAL)}:
            raise ModuleNotFoundError(f"No module named {{name!r}}", name=name)

sys.meta_path.insert(0, Absent())
import jdcbct
from jdcbct import *
from jdcbct.cli import main
"""


def run_without_them(code, folder, scan):
    jdcbct.write_scan(folder / "scan.h5", scan)
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_THEM + code], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def test_a_scan_file_is_reconstructed_and_a_missing_library_is_named(tmp_path):
    code = """
assert main("reconstruct scan.h5 -o red.h5 --method uncorrected".split()) == 0
assert main("export red.h5 -o red.mha".split()) == 0
assert main("export red.h5 -o red.tif".split()) == 2
assert main("reconstruct scan.h5 -o other.h5 --report red.html".split()) == 2
assert main("simulate head -o head.h5".split()) == 2
"""
    done = run_without_them(code, tmp_path, blocks.ball_scan(blocks.geometry()))
    for library in ("tifffile", "matplotlib", "spekpy"):
        assert f"pip install {library}" in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["red.h5", "red.mha", "scan.h5"]


@pytest.mark.slow
def test_the_default_method_runs(tmp_path):
    # With few photons, as in the solver's tests, whose compiled code it then shares.
    code = """
import dataclasses
scatter = HybridScatter.default(photons=4e4, rays=128.0)
method = dataclasses.replace(make_method("default", None), scatter=scatter, scatter_views=6)
write_result("red.h5", reconstruct(read_scan("scan.h5"), method=method))
"""
    run_without_them(code, tmp_path, blocks.scattered()[0])
    result = jdcbct.read_result(tmp_path / "red.h5")
    assert blocks.means(result.red, result.grid) == pytest.approx((1, blocks.BONE), rel=0.012)
