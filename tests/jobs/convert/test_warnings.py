"""Every warning of a conversion has a registered code, and the command's last line counts them all."""

import numpy as np
import pytest

import jdcbct
from jdcbct.data.doubt_codes import CODES
from jdcbct.data.doubts import collected
from tests.support.spheres import (
    PITCH,
    SDD,
    SOD,
    VIEWS,
    command,
    counts,
    plain_flags,
    spectrum_file,
    tiff_folder,
)


def printed(capsys, folder, projections, **changes):
    """The warnings, and the last line of the standard output."""
    assert command("convert", projections, "-o", folder / "scan.h5", *plain_flags(folder, **changes)) == 0
    output = capsys.readouterr()
    warnings = [line for line in output.err.splitlines() if line.startswith("warning: ")]
    return warnings, output.out.splitlines()[-1]


def test_a_clean_conversion_ends_by_naming_its_file(tmp_path, capsys):
    warnings, last_line = printed(capsys, tmp_path, tiff_folder(tmp_path / "views"))
    assert warnings == []
    assert last_line == f"wrote {tmp_path / 'scan.h5'}"


def test_the_last_line_counts_warnings_from_reading_surveying_and_checking(tmp_path, capsys):
    np.save(tmp_path / "views.npy", counts(offset=(0, 5))[:, ::-1])
    warnings, last_line = printed(capsys, tmp_path, tmp_path / "views.npy", open_beam=None)
    for words in ("--array-order", "no flat field", "column offset"):
        assert any(words in warning for warning in warnings)
    count, codes = last_line.partition(", with ")[2].split(" warnings: ")
    assert int(count) == len(warnings)
    assert {"assumed", "flat", "axis"} <= set(codes.split(", "))


def test_a_warning_that_is_raised_twice_is_printed_and_counted_once(tmp_path, capsys):
    # The same guess at the axes is made for each file of flat fields.
    folder = tiff_folder(tmp_path / "views")
    (tmp_path / "flats").mkdir()
    for number in range(2):
        np.savez(tmp_path / "flats" / f"{number}.npz", p=np.full((2, *VIEWS.shape[1:]), 50_000, np.uint16))
    warnings, last_line = printed(capsys, tmp_path, folder, flat=tmp_path / "flats", open_beam=None)
    assert len(warnings) == 1
    assert last_line.endswith(", with 1 warning: assumed")


def test_the_function_raises_its_warnings_with_their_codes(tmp_path):
    np.save(tmp_path / "views.npy", VIEWS)
    with collected() as doubts, pytest.warns(jdcbct.DataWarning) as raised:
        jdcbct.convert(
            tmp_path / "views.npy",
            tmp_path / "scan.h5",
            source_to_axis_mm=SOD,
            source_to_detector_mm=SDD,
            pixel_size_mm=PITCH,
            axis="as-stored",
            angle_range_deg=360,
            spectrum=spectrum_file(tmp_path),
        )
    ours = [record for record in raised if record.category is jdcbct.DataWarning]
    assert [record.message.code for record in ours] == [doubt.code for doubt in doubts]
    assert all(doubt.code in CODES for doubt in doubts)
