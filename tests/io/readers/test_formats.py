"""The choice of a reader, and that one format does not need another's library."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile

from jdcbct.io.readers import formats
from jdcbct.io.readers.settings import NO_SETTINGS
from tests.jobs.convert.test_arrays import nxtomo
from tests.support.spheres import VIEWS, plain_flags, tiff_folder

# It converts each file that is named before "--", with the flags after it, and prints the statuses.
WITHOUT_LIBRARIES = """
import sys
from jdcbct._util.optional import OPTIONAL
for name in OPTIONAL:
    sys.modules[name] = None
import jdcbct
from jdcbct.cli import main
assert callable(jdcbct.convert)
divider = sys.argv.index("--")
statuses = [main(["convert", path, *sys.argv[divider + 1 :]]) for path in sys.argv[1:divider]]
print(statuses)
"""


def reader_of(path):
    inputs = formats.Inputs(path=path, geometry=None, settings=NO_SETTINGS)
    reader = formats.find_reader((*formats.LINAC_READERS, *formats.READERS), inputs)
    return (reader or formats.IMAGE_READER).name


@pytest.mark.parametrize(
    ("file", "content", "name"),
    [
        ("Acquisitions/1/Proj_00000.xim", b"", "Varian XIM"),
        ("Scan0/Proj_00000.hnd", b"", "Varian HND"),
        ("img_1/00001.1.his", b"", "Elekta XVI"),
        ("part.xtekct", b"", "Nikon"),
        ("part.log", b"[Acquisition]", "Bruker SkyScan"),
        ("part_rec.log", b"[Acquisition]", "images"),
        ("run", bytes(128) + b"DICM", "DICOM"),
        ("view0.tif", b"", "images"),
    ],
)
def test_a_folder_is_recognised_by_names_and_first_bytes(tmp_path, file, content, name):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_bytes(content)
    assert reader_of(tmp_path) == name


def test_a_file_is_recognised_by_its_ending_or_its_groups(tmp_path):
    (tmp_path / "views.MAT").touch()
    with h5py.File(tmp_path / "exchange.nxs", "w") as file:
        file["exchange/data"] = VIEWS[:2]
    assert reader_of(tmp_path / "views.MAT") == "NumPy or MATLAB"
    assert reader_of(tmp_path / "exchange.nxs") == "Data Exchange"
    assert reader_of(nxtomo(tmp_path / "scan.h5")) == "NeXus NXtomo"


def test_arrays_need_no_other_formats_library_and_a_missing_one_is_named(tmp_path):
    np.save(tmp_path / "views.npy", VIEWS[:, ::-1])
    (tmp_path / "run.dcm").write_bytes(bytes(128) + b"DICM")
    inputs = [tmp_path / "views.npy", tiff_folder(tmp_path / "tiffs", VIEWS[:3]), tmp_path / "run.dcm"]
    words = [*inputs, "--", "-o", tmp_path / "scan.h5", *plain_flags(tmp_path)]
    command = [sys.executable, "-c", WITHOUT_LIBRARIES, *map(str, words)]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.stdout.endswith("[0, 2, 2]\n"), process.stderr
    assert "pip install tifffile" in process.stderr
    assert "pip install pydicom" in process.stderr
    assert "damaged" not in process.stderr


def test_a_tiff_that_needs_imagecodecs_is_not_called_damaged_without_it(tmp_path):
    tifffile.imwrite(tmp_path / "views.tif", VIEWS, compression="jpeg2000")
    program = WITHOUT_LIBRARIES.replace("in OPTIONAL:", "in ['imagecodecs']:")
    words = [tmp_path / "views.tif", "--", "-o", tmp_path / "scan.h5", *plain_flags(tmp_path)]
    command = [sys.executable, "-c", program, *map(str, words)]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.stdout.endswith("[2]\n"), process.stderr
    assert "pip install imagecodecs" in process.stderr
    assert "damaged" not in process.stderr
