"""Bad input exits with 2, names its cause, and leaves every file as it was."""

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from jdcbct.io.text import decoding as text
from tests.support.spheres import ANGLES, VIEWS, converted, plain_flags, refusal, tiff_folder


@pytest.fixture
def folder(tmp_path):
    return tiff_folder(tmp_path / "views")


@pytest.fixture
def refuse(tmp_path, capsys):
    def run(projections, output=tmp_path / "scan.h5", **changes):
        return refusal(
            capsys, tmp_path, "convert", projections, "-o", output, *plain_flags(tmp_path, **changes)
        )

    return run


def cut(path, share=0.6):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    return path


def test_truncated_image_in_a_folder(folder, refuse):
    cut(folder / "view31.tif")
    assert "view31.tif is truncated" in refuse(folder)


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"imagej": True, "truncate": True}])
@pytest.mark.parametrize("share", [0, 0.5, 0.98])
def test_truncated_stack(tmp_path, refuse, options, share):
    tifffile.imwrite(tmp_path / "stack.tif", VIEWS, **options)
    assert "truncated" in refuse(cut(tmp_path / "stack.tif", share))


def test_truncated_and_coloured_png(tmp_path, refuse):
    for index, view in enumerate(VIEWS):
        Image.fromarray(view).save(tmp_path / f"{index}.png")
    cut(tmp_path / "9.png")
    assert "9.png is truncated" in refuse(tmp_path)
    for index, view in enumerate((VIEWS // 256).astype(np.uint8)):
        Image.fromarray(np.dstack([view, view, view // 2])).save(tmp_path / f"{index}.png")
    assert "colour" in refuse(tmp_path)


def test_missing_image_unless_gaps_are_allowed(tmp_path, refuse):
    folder = tiff_folder(tmp_path / "views", numbers=ANGLES.astype(int))
    (folder / "view42.tif").unlink()
    assert "missing between" in refuse(folder, angle_range=None, angles="names")
    scan = converted(
        tmp_path, folder, *plain_flags(tmp_path, angle_range=None, angles="names"), "--allow-gaps"
    )
    np.testing.assert_array_equal(scan.geometry.angles_deg, ANGLES[ANGLES != 42])


def test_mixed_sizes_and_strays(tmp_path, folder, refuse):
    tifffile.imwrite(tmp_path / "flat.tif", VIEWS[0, :-2])
    assert "mixed image sizes" in refuse(folder, flat=tmp_path / "flat.tif")
    tifffile.imwrite(folder / "view8.tif", VIEWS[0, :-2])
    assert "mixed image sizes" in refuse(folder)
    tifffile.imwrite(folder / "preview.tif", VIEWS[0])
    assert "preview.tif" in refuse(folder)


@pytest.mark.parametrize(
    ("angles", "unit", "cause"),
    [
        (ANGLES[1:], None, "59 angles but there are 60"),
        (np.deg2rad(ANGLES), None, "radians"),
        (ANGLES, "rad", "degrees"),
    ],
)
def test_wrong_count_or_unit_of_angles(tmp_path, folder, refuse, angles, unit, cause):
    np.savetxt(tmp_path / "angles.txt", angles)
    assert cause in refuse(folder, angle_range=None, angles=tmp_path / "angles.txt", angle_unit=unit)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"angle_range": 6.283}, "not radians"),
        ({"angle_step": 6}, "only one of"),
        ({"source_to_axis": 400}, "swapped"),
        ({"source_to_axis": "nan"}, "must be a number"),
        ({"pixel_size": 200}, "all in mm"),
        ({"pixel_size": -1}, "positive"),
        ({"axis": "diagonal"}, "vertical, horizontal"),
        ({"tilt": 40}, "tilt"),
        ({"kvp": 80}, "not both"),
        ({"detector": "CsI"}, "thickness"),
        ({"flat": "nowhere.tif"}, "no such file"),
    ],
)
def test_senseless_values(folder, refuse, changes, cause):
    assert cause in refuse(folder, **changes)


def test_all_missing_values_are_asked_for_by_name(tmp_path, folder, capsys):
    message = refusal(capsys, tmp_path, "convert", folder, "-o", tmp_path / "scan.h5")
    for name in (
        "source-to-axis",
        "source-to-detector",
        "pixel-size",
        "axis",
        "angle-range",
        "kvp",
        "filters",
    ):
        assert f"--{name} (" in message


def test_outputs_that_cannot_or_must_not_be_written(tmp_path, folder, refuse):
    assert "does not exist" in refuse(folder, tmp_path / "absent" / "scan.h5")
    for victim in (folder, folder / "view5.tif", tmp_path / "spectrum.txt"):
        assert "also an input" in refuse(folder, victim)
    (tmp_path / "link.h5").symlink_to(folder / "view5.tif")
    assert "also an input" in refuse(folder, tmp_path / "link.h5")


def test_headers_that_declare_more_than_they_hold(tmp_path, refuse):
    header = (
        "NDims = 3\nDimSize = {}\nElementType = MET_FLOAT\nCompressedData = {}\nElementDataFile = LOCAL\n"
    )
    for packed in (False, True):
        (tmp_path / "huge.mha").write_text(header.format("16000 16000 90000", packed) + "few bytes")
        assert "truncated" in refuse(tmp_path / "huge.mha")
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("exchange/data", (9000, 4000, 4000), "u2", chunks=(1, 100, 100))[0, 0, 0] = 1
    assert "never written" in refuse(tmp_path / "huge.h5")


def test_limits(tmp_path, folder, refuse, monkeypatch):
    tifffile.imwrite(tmp_path / "wide.tif", np.ones((2, 20_000), np.uint8))
    assert "over the limit" in refuse(tmp_path / "wide.tif")
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 8)
    assert "over the limit" in refuse(folder)
