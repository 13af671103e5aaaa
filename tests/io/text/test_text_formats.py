"""Text as people save it reads the same as clean text, and damaged text is read or refused, never a crash."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jdcbct import DataWarning, InputError
from jdcbct.io.readers.metaimage import open_metaimage
from jdcbct.io.readers.nikon import read_nikon_header
from jdcbct.io.readers.rtk import read_rtk_geometry
from jdcbct.io.readers.settings import read_settings
from jdcbct.io.readers.skyscan import read_skyscan_header
from jdcbct.io.text.column import ANGLE_NAMES, read_column
from jdcbct.io.text.spectrum import read_spectrum
from jdcbct.io.text.step_table import read_step
from tests.jobs.convert.test_vendors import NIKON, SKYSCAN

SPECTRUM = "Energy (keV), photons/µGy\n20.5, 0.5\n40.5, 1250\n60.5, 749.5\n"
TOML = (
    "[geometry]\nsource_to_axis_mm = 308.7 # é\npixel_size_mm = [1, 2]\n"
    '[beam]\nfilters_mm = { Al = 2.5 }\nspectrum = "s.txt"\n'
)
XML = (
    '<?xml version="1.0"?>\n<RTKThreeDCircularGeometry version="3">\n<!-- é -->\n'
    "<SourceToIsocenterDistance>800.5</SourceToIsocenterDistance>\n"
    "<SourceToDetectorDistance>1100</SourceToDetectorDistance>\n<Projection>\n<GantryAngle>0</GantryAngle>\n"
    "<Matrix>-1100 0 0 0 0 -1100 0 0 0 0 1 -800.5</Matrix>\n</Projection>\n</RTKThreeDCircularGeometry>\n"
)
MHD = (
    "NDims = 3\nDimSize = 3 2 2\nElementSpacing = 1.5 2 1\nElementType = MET_UCHAR\nElementDataFile = p.raw\n"
)


def pixels(path):
    (path.parent / "p.raw").write_bytes(bytes(range(12)))
    stack = open_metaimage(path)
    return list(stack), stack.placement


FORMATS = {
    "s.csv": (SPECTRUM, read_spectrum),
    "a.txt": ("angle °\n0\n1.5\n3\n", lambda path: read_column(path)[0]),
    "c.toml": (TOML, read_settings),
    "g.xml": (XML, lambda path: read_rtk_geometry(path).source),
    "n.xtekct": (NIKON, lambda path: read_nikon_header(path).stated),
    "s.log": (SKYSCAN, lambda path: read_skyscan_header(path).stated),
    "p.mhd": (MHD, pixels),
}


def saved(folder, text, name="s.txt", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize("name", FORMATS)
def test_encodings_and_line_ends(tmp_path, name):
    text, read = FORMATS[name]
    clean = read(saved(tmp_path, text, name))
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252"):
        for end in ("\r\n", "\r", "  \n\n"):
            np.testing.assert_equal(read(saved(tmp_path, text.replace("\n", end), name, encoding)), clean)


@pytest.mark.parametrize("name", ["n.xtekct", "s.log"])
def test_headers_with_decimal_commas(tmp_path, name):
    text, read = FORMATS[name]
    np.testing.assert_equal(
        read(saved(tmp_path, text.replace(".", ","), name)), read(saved(tmp_path, text, name))
    )


@pytest.mark.parametrize(
    "text",
    [
        SPECTRUM,
        "20500 0.5\n40500 1.25D3\n60500 749.5",
        "# MeV\n0.0205\t.5\n0.0405\t1250\n0.0605\t749.5  # last\n",
        "120 kVp tube\n\nE;N\n20,5;0,5;\n;;\n40,5;1.250,0;\n60,5;749,5;\n",
        "20,5 0,5\n40,5 1250\n60,5 749,5\n",
        '"keV","N"\n"20.5","0.5"\n"40.5","1,250"\n"60.5","749.5"\n',
        ",E,N\n0,20.5,0.5\n1,40.5,1250\n2,60.5,749.5\n",
        "Photons,Note,Energy\n0.5,a b,20.5\n1250,,40.5\n749.5,c,60.5\n",
        "3\n20.5,0.5\n40.5,1250\n60.5,749.5\n7.0\n",
        "Exposure 0.5\n20.5 0.5\n40.5 1250\n60.5 749.5\nTotal 2000\n",
        "N,E\n1/cm2,keV\n0.5,20.5 keV\n1250,40.5 keV\n749.5,60.5 keV\n",
        "60.5 749.5\n40.5 1250\n20.5 0.5\n",
        "# MC-GPU lists lower edges\n10.5e3 0.5\n30.5e3 1250\n50.5e3 749.5\n70.5e3 -1\n",
        "20.5 0.5\n40.5 1250\n60.5 749.5\n\nkVp:\n120\n\nmm Al:\n2.5\n",
    ],
)
def test_one_spectrum_in_many_spellings(tmp_path, text):
    energy, fraction = read_spectrum(saved(tmp_path, text))
    np.testing.assert_allclose([energy, 2000 * fraction], [[20.5, 40.5, 60.5], [0.5, 1250, 749.5]])


def test_spektr_vector_and_uneven_bins(tmp_path):
    energy, fraction = read_spectrum(saved(tmp_path, "0\n" * 59 + "7\n" + "0\n" * 90))
    assert energy @ fraction == 60
    path = saved(tmp_path, "20 1\n30 1\n60 1\n")
    np.testing.assert_allclose(read_spectrum(path, values="per-kev")[1], np.array([10, 20, 30]) / 60)
    np.testing.assert_allclose(read_spectrum(path, values="per-bin")[1], 1 / 3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("20 1\n30 1\n60 1\n", "unevenly"),
        ("5 1\n10 2\n15 1\n", "keV or MeV"),
        ("E (MeV) N\n20 1\n40 2\n", "must end between"),
        ("4\n20,1\n40,2\n60,1\n", "line 1"),
        ("20 1\n40 x\n60 1\n", "line 2"),
        ("20 1\n40 2\n60 nan\n", "line 3"),
        ("E,N\nn/a,1\n40,2\n60,1\n", "line 2"),
        ("E,N\n#DIV/0!,1\n40,2\n60,1\n", "line 2"),
        ("keV,energy fluence\n40,2\n60,1\n", "energy fluence"),
        ("20 1\noops\n60 1\n", "line 2"),
        ("20 1\n40 2\n60", "line 3"),
        ("20 1\n40 -2\n60 1\n", "negative"),
        ("20\t1,250\n40\t2,500\n", "thousands"),
        ("0.1 20\n0.7 40\n0.2 60\n", "first column"),
        ("20 1 3\n40 2 3\n", "3 columns"),
        ("", "empty"),
    ],
)
def test_ambiguous_or_damaged_spectra_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_spectrum(saved(tmp_path, text))


def test_a_spectrum_cut_short(tmp_path):
    with pytest.raises(InputError, match="truncated"):
        read_spectrum(saved(tmp_path, "20e3 1\n30e3 2\n", "cut.spc"))
    with pytest.warns(DataWarning, match="cut short"):
        read_spectrum(saved(tmp_path, "".join(f"{20 + i} {i}\n" for i in range(30))))


@pytest.mark.parametrize(
    "text",
    [
        "0\n1,5\n3\n4,5\n",
        "0,0\n1,5\n3,0\n4,5\n",
        "0, 1.5, 3, 4.5",
        "n,deg\n1,0\n2,1.5\n3,3\n4,4.5\n",
        "4\n0\n1.5\n3\n4.5\n",
        "0°\n1.5°\n3°\n4.5°\n",
        "1: 0,0\n2: 1,5\n3: 3,0\n4: 4,5\n",
        "view,angle,time\n,deg,s\n1,0,0\n2,1.5,1\n3,3,2\n4,4.5,3\n",
        "Projs Frames Exposure\n4 1 500\nProj Angle Time\n1 0 0\n2 1.5 1\n3 3 2\n4 4.5 3\n",
    ],
)
def test_lists_of_angles(tmp_path, text):
    np.testing.assert_array_equal(read_column(saved(tmp_path, text), ANGLE_NAMES, 4)[0], [0, 1.5, 3, 4.5])


@pytest.mark.parametrize(
    "text",
    [
        "view,angle\n1,\n2,\n3,\n",
        "view;angle\n1\n2\n3\n",
        "Proj\tAngle(deg)\n1:\t\n2:\t\n3:\t\n",
        "0,\n1,\n2,\n",
        "index\n0\n1\n2\n",
        "view\tangle\ttime\n1\t\t0.5\n2\t\t1.0\n3\t\t1.5\n",
    ],
)
def test_a_counter_is_not_read_in_place_of_an_empty_column(tmp_path, text):
    with pytest.raises(InputError, match=r"no numbers|only counts"):
        read_column(saved(tmp_path, text), ANGLE_NAMES, 3)


def test_a_step_table_without_its_signal(tmp_path):
    with pytest.raises(InputError, match="only counts"):
        read_step(saved(tmp_path, "frame,signal\n0,\n1,\n2,\n"))


@pytest.mark.parametrize("name", ["s.csv", "c.toml", "n.xtekct", "p.mhd"])
def test_a_huge_line_is_refused_before_it_is_parsed(tmp_path, name):
    with pytest.raises(InputError, match="over the limit"):
        FORMATS[name][1](saved(tmp_path, "1," * 2_200_000, name))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("source_to_axsi_mm = 3", "did you mean source_to_axis_mm"),
        ("kvp = true", "must be a number"),
        ("kvp = 80\n[beam]\nkvp = 90", "twice"),
        ("axis = vertical", "not valid TOML"),
        ("filters_mm = 2.5", "Al=2.5"),
        ("detector_offset_mm = 3", "needs 2 numbers"),
    ],
)
def test_toml_faults_are_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_settings(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("name", "bins", "first", "last"),
    [
        ("125kVp_0.89mmTi_varian_norm.spc", 120, 5.5, 124.5),
        ("crip_02-Spectrum.txt", 131, 10, 140),
        ("spectrum_120kVp_2mmAl.dat", 111, 11, 121),
        ("spektr_sampleSpectrum.txt", 150, 1, 150),
    ],
)
def test_sample_spectra(reference_data, name, bins, first, last):
    energy, _ = read_spectrum(reference_data / "formats/spectra" / name)
    assert (len(energy), energy[0], energy[-1]) == pytest.approx((bins, first, last))


JUNK = st.sampled_from(
    [
        b"",
        b"nan",
        b"-1",
        b"0",
        b"1e999",
        b"1e308",
        b"1e-320",
        b"9" * 30,
        b",",
        b"\n",
        b'"',
        b"[",
        b"=",
        b"\0",
        b"\xff",
    ]
) | st.binary(max_size=6)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.filterwarnings("ignore::jdcbct.DataWarning", "error::RuntimeWarning")
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_damaged_text_is_read_or_refused(tmp_path_factory, name, data):
    text, read = FORMATS[name]
    pieces = re.findall(rb"[\w.]+|[^\w.]", text.encode())
    numbers = [i for i, piece in enumerate(pieces) if piece[:1].isdigit()]
    places = st.sampled_from(numbers) | st.integers(0, len(pieces) - 1)
    for place, junk in data.draw(st.lists(st.tuples(places, JUNK), min_size=1, max_size=3)):
        pieces[place] = junk
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(b"".join(pieces[: data.draw(st.none() | places)]))
    with contextlib.suppress(InputError):
        assert not re.search(r"\b(nan|inf)\b", re.sub(r"'[^']*'", "", repr(read(path))))


@pytest.mark.parametrize(("key", "value"), [("Optical Axis", "1e308"), ("Object to Source", "1e-320")])
def test_header_values_that_would_overflow(tmp_path, key, value):
    text = re.sub(rf"({key}.*=).*", rf"\g<1>{value}", SKYSCAN)
    with pytest.raises(InputError, match=key):
        read_skyscan_header(saved(tmp_path, text, "s.log"))
