"""Each format needs only its own optional library, and a missing one is named."""

import subprocess
import sys

import numpy as np

import jdcbct
from tests.support.planning_cts import series, volume

# A library that is None in `sys.modules` cannot be imported. They come back one by one.
PROGRAM = """
import sys
from jdcbct._util.optional import OPTIONAL
sys.modules.update(dict.fromkeys(OPTIONAL))

import jdcbct.io.text.xml_file
from jdcbct._util.errors import MissingLibraryError
from jdcbct.io.ct.reading import read_ct
from jdcbct.io.native.result_file import read_result
from jdcbct.io.native.truth_file import read_red_volume
from jdcbct.jobs.export.job import export

def needs(library, function, *arguments, **options):
    try:
        function(*arguments, **options)
    except MissingLibraryError as error:
        assert f"pip install {library}" in str(error), error
    else:
        raise AssertionError(f"{library} was not missed")

result = read_result("red.h5")
for name in ("v.mha", "v.nrrd", "v.nii.gz"):
    export(name, result, mask=f"mask_{name}")
needs("tifffile", export, "refused.tif", result)
needs("pydicom", export, "refused", result)
needs("pydicom", read_ct, "ct")
needs("SimpleITK", read_ct, "ct.mha")
needs("SimpleITK", read_red_volume, "ct.mha")

del sys.modules["pydicom"]
export("series", result)
needs("contourpy", export, "refused", result, structure="refused.dcm")
needs("SimpleITK", export, "refused.mha", result, like=read_ct("ct"))
"""


def test_a_missing_library_is_named_and_stops_only_its_own_format(tmp_path):
    red = np.ones((2, 3, 4), np.float32)
    history = jdcbct.History(*np.ones((3, 2)))
    result = jdcbct.Result(
        red, jdcbct.Grid(red.shape, 1.0), history, jdcbct.Status(True, 2), determined=red > 0
    )
    jdcbct.write_result(tmp_path / "red.h5", result)
    series(tmp_path / "ct")
    volume(tmp_path / "ct.mha")
    program = f"import jdcbct, os; os.chdir({str(tmp_path)!r})\n{PROGRAM}"
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert not list(tmp_path.glob("refused*")) and not list(tmp_path.glob(".jdcbct*"))
