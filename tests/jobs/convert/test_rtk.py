"""RTK's files, against rays traced in RTK's own frame and images written by ITK."""

import dataclasses

import numpy as np
import pytest
import SimpleITK
from scipy import ndimage

from jdcbct import InputError
from jdcbct.io.readers.rtk import read_rtk_geometry
from tests.support.spheres import (
    ANGLES,
    OPEN,
    PITCH,
    SDD,
    SHAPE,
    SOD,
    SPHERES,
    converted,
    counts,
    line_integrals,
    refusal,
    spectrum_file,
)

IN_RTK_FRAME = [(x, z, -y, *rest) for x, y, z, *rest in SPHERES]


# Written by RTK 2.7, whose matrix is the reference for the signs of the tilts and offsets.
BY_RTK = """<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
<SourceToDetectorDistance>900</SourceToDetectorDistance>
<SourceOffsetX>4</SourceOffsetX>
<SourceOffsetY>2</SourceOffsetY>
<ProjectionOffsetX>50</ProjectionOffsetX>
<ProjectionOffsetY>-6</ProjectionOffsetY>
<InPlaneAngle>358.5</InPlaneAngle>
<OutOfPlaneAngle>1</OutOfPlaneAngle>
<Projection>
<GantryAngle>40</GantryAngle>
<SourceToIsocenterDistance>600</SourceToIsocenterDistance>
<Matrix>
-718.503179403263 24.3584759847845 543.392901899815 31200
-22.9988293110117 -899.694184342211 9.24275452048729 -3000
0.642689710020172 -0.0174524064372835 0.765927770839871 -600
</Matrix>
</Projection>
</RTKThreeDCircularGeometry>
"""


def turn(axis, degrees):
    sin, cos = np.sin(np.deg2rad(degrees)), np.cos(np.deg2rad(degrees))
    return np.roll([[1, 0, 0], [0, cos, -sin], [0, sin, cos]], (axis, axis), (0, 1))


def write_rtk(
    folder, name="views.mha", direction=((1, 0), (0, 1)), shift=(0, 0), each=lambda view: {}, **fixed
):
    """Line integrals and their XML. `each` gives the elements that change from view to view."""
    fixed = {"SourceToIsocenterDistance": SOD, "SourceToDetectorDistance": SDD} | fixed
    origin = shift - PITCH * np.dot(direction, (np.array(SHAPE[::-1]) - 1) / 2)
    local = origin + PITCH * np.dstack(np.meshgrid(*map(np.arange, SHAPE[::-1]))) @ np.transpose(direction)

    def elements(values):
        return "".join(f"<{key}>{value}</{key}>\n" for key, value in values.items())

    xml, views = elements(fixed), []
    for view, angle in enumerate(ANGLES):
        get = (fixed | each(view)).get
        frame = turn(1, angle) @ turn(0, get("OutOfPlaneAngle", 0)) @ turn(2, get("InPlaneAngle", 0))
        sod, sdd = get("SourceToIsocenterDistance"), get("SourceToDetectorDistance")
        corner = frame @ [get("ProjectionOffsetX", 0), get("ProjectionOffsetY", 0), sod - sdd]
        source = frame @ [get("SourceOffsetX", 0), get("SourceOffsetY", 0), sod]
        views.append(line_integrals(source, corner + local @ frame[:, :2].T, IN_RTK_FRAME))
        xml += f"<Projection>{elements({'GantryAngle': angle} | each(view))}</Projection>"
    root = "RTKThreeDCircularGeometry"
    (folder / "g.xml").write_text(
        f'<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<{root} version="3">{xml}</{root}>'
    )
    image = SimpleITK.GetImageFromArray(np.float32(views))
    image.SetSpacing((PITCH, PITCH, 1))
    image.SetOrigin((*origin, 0))
    image.SetDirection([*direction[0], 0, *direction[1], 0, 0, 0, 1])
    SimpleITK.WriteImage(image, folder / name, useCompression="packed" in name)
    return folder / name, "--geometry", folder / "g.xml", "--spectrum", spectrum_file(folder)


def misfit(scan):
    """Mean error of the transmission in the scan's own geometry, smoothed to forgive interpolation."""
    g = scan.geometry
    v, u = np.meshgrid(*((np.arange(n) - (n - 1) / 2) * PITCH for n in g.shape), indexing="ij")
    errors = []
    for i in range(0, g.views, 7):
        frame = turn(2, float(g.angles_deg[i]))
        (row, column), sod = g.detector_offset[i], g.source_to_axis[i]
        pixels = np.dstack([u + column, 0 * u + g.source_to_detector[i] - sod, v + row]) @ frame.T
        source = frame @ [g.source_offset[i, 1], -sod, g.source_offset[i, 0]]
        errors.append(scan.data[i] / scan.flat - np.exp(-line_integrals(source, pixels)))
    assert np.isnan(errors).mean() < 0.05
    return np.abs(ndimage.gaussian_filter(np.nan_to_num(errors), (0, 2, 2))).mean()


@pytest.mark.parametrize(
    "options",
    [
        {"name": "views.mhd", "ProjectionOffsetX": 12, "ProjectionOffsetY": -3},
        {"name": "packed.mha", "shift": (7, -5), "SourceOffsetX": 6, "SourceOffsetY": 2},
        {"name": "packed.mhd", "direction": ((-1, 0), (0, -1)), "shift": (3, 1)},
        {"direction": ((0, -1), (1, 0)), "shift": (3, 1)},
        {"InPlaneAngle": 90, "ProjectionOffsetX": 4},
        {"each": lambda i: {"SourceToIsocenterDistance": SOD + i % 5, "ProjectionOffsetX": i % 3}},
    ],
)
def test_offsets_directions_and_per_view_values_are_exact(tmp_path, options, capsys):
    assert misfit(converted(tmp_path, *write_rtk(tmp_path, **options))) < 1e-5
    assert "taken as line integrals" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"InPlaneAngle": 4},
        {"OutOfPlaneAngle": 356},
        {"InPlaneAngle": -2, "OutOfPlaneAngle": 3, "ProjectionOffsetX": 9},
    ],
)
def test_small_tilts_are_resampled(tmp_path, options):
    words = write_rtk(tmp_path, **options)
    scan = converted(tmp_path, *words)
    raw = np.exp(-SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(words[0])))
    assert misfit(scan) < 0.3 * misfit(dataclasses.replace(scan, data=raw))


def test_intensities_with_a_flat(tmp_path, capsys):
    words = write_rtk(tmp_path)
    image = SimpleITK.ReadImage(words[0])
    SimpleITK.WriteImage(SimpleITK.Cast(OPEN * SimpleITK.Exp(-image), SimpleITK.sitkUInt16), words[0])
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(np.full(SHAPE, OPEN)), tmp_path / "flat.mha")
    scan = converted(tmp_path, *words, "--flat", tmp_path / "flat.mha")
    np.testing.assert_allclose(scan.data, counts(), atol=1.5)
    assert capsys.readouterr().err == ""


def test_a_value_holds_until_overwritten_whatever_its_case(tmp_path):
    (tmp_path / "g.xml").write_text(
        "<RTKThreeDCircularGeometry version='2'><sourcetodetectordistance>30</sourcetodetectordistance>"
        "<Projection><SOURCETOISOCENTERDISTANCE>20</SOURCETOISOCENTERDISTANCE></Projection>"
        "<Projection><GantryAngle>90</GantryAngle></Projection></RTKThreeDCircularGeometry>"
    )
    np.testing.assert_allclose(
        read_rtk_geometry(tmp_path / "g.xml").source, [[0, -20, 0], [20, 0, 0]], atol=1e-9
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<Projection>", "<RadiusCylindricalDetector>300</RadiusCylindricalDetector><Projection>", "curved"),
        (f">{SDD}<", ">0<", "parallel"),
        ("<Projection>", "<OutOfPlaneAngle>45</OutOfPlaneAngle><Projection>", "laminography"),
        ("<Projection>", "<Projection></Projection><Projection>", "61 angles but there are 60"),
        ("<Projection>", "<Projection><Matrix>1 0 0 0 0 1 0 0 0 0 1 0</Matrix>", "disagrees"),
        ("<Projection>", "<ProjectionOfsetX>3</ProjectionOfsetX><Projection>", "spelling"),
        ("RTKGEOMETRY>", "RTKGEOMETRY [<!ENTITY a 'b'>]>", "entities"),
        ("</RTKThreeDCircularGeometry>", "", "truncated"),
        ('version="3"', 'version="4"', "version 4"),
    ],
)
def test_geometry_that_is_refused(tmp_path, capsys, old, new, cause):
    words = write_rtk(tmp_path)
    (tmp_path / "g.xml").write_text((tmp_path / "g.xml").read_text().replace(old, new, 1))
    assert cause in refusal(capsys, tmp_path, "convert", *words, "-o", tmp_path / "scan.h5")


@pytest.mark.parametrize("name", ["views.mha", "packed.mha"])
def test_truncated_projections(tmp_path, capsys, name):
    words = write_rtk(tmp_path, name)
    words[0].write_bytes(words[0].read_bytes()[:-3])
    assert "truncated" in refusal(capsys, tmp_path, "convert", *words, "-o", tmp_path / "scan.h5")


def test_the_raw_file_of_an_mhd_is_an_input(tmp_path, capsys):
    words = write_rtk(tmp_path, "views.mhd")
    assert "also an input" in refusal(capsys, tmp_path, "convert", *words, "-o", tmp_path / "views.raw")


@pytest.mark.parametrize("element", ["InPlaneAngle", "OutOfPlaneAngle", "SourceOffsetX", "ProjectionOffsetY"])
def test_signs_agree_with_a_matrix_from_rtk(tmp_path, element):
    (tmp_path / "g.xml").write_text(BY_RTK)
    assert read_rtk_geometry(tmp_path / "g.xml").angles_deg == [40]
    (tmp_path / "g.xml").write_text(BY_RTK.replace(f"<{element}>", f"<{element}>-").replace(">--", ">"))
    with pytest.raises(InputError, match="disagrees"):
        read_rtk_geometry(tmp_path / "g.xml")


def test_sample_geometry(reference_data):
    geometry = read_rtk_geometry(reference_data / "formats/rtk/gammex.xml")
    np.testing.assert_allclose(geometry.angles_deg, np.arange(360))
    np.testing.assert_allclose(
        [geometry.source[90], geometry.origin[90]], [[800, 0, 0], [-300, 0, 0]], atol=1e-9
    )
