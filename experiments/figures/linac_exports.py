"""The linac readers on a simulated pelvis, and against RTK's. The tests' own writers make the exports."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jdcbct
from experiments.figures.record import Row, Tables
from experiments.figures.workspace import LINAC, Workspace, read_true_volume, scores
from tests.support import linac_exports as exports

_PANEL_SHAPE = (64, 64)
_BOWTIE_DISTANCE_MM = 150.0


def _write_truebeam_export(folder: Path, scan: jdcbct.Scan, scanner: jdcbct.CommissionedScanner) -> None:
    flats = scan.flats_by_angle
    air_scans = dict(zip(flats.angles_deg, scan.flat * flats.ratio, strict=True))
    exports.truebeam(folder, scan.data, scan.geometry, air_scans, scan.tube_output, air_exposure=0.37)
    # The export states the bowtie's thickness along the central ray, at the bowtie's own distance.
    slope = scan.geometry.pixel_offsets(1)[0] / scan.geometry.source_to_detector[0]
    thickness_mm = scanner.beam_for(scan.geometry).bowtie_mm / np.hypot(1, slope)
    bowtie = (_BOWTIE_DISTANCE_MM, np.float64(_BOWTIE_DISTANCE_MM * slope), thickness_mm)
    exports.calibration(folder, scan.beam.energy_kev, scan.beam.photon_fraction, 125, 0.89, bowtie)


def pelvis_as_an_export(workspace: Workspace) -> Tables:
    original = workspace.patient_path(LINAC)
    scanner = workspace.scanner(LINAC)

    def compute() -> jdcbct.Result:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch) / "export"
            converted = Path(scratch) / "scan.h5"
            _write_truebeam_export(folder, jdcbct.read_scan(original), scanner)
            jdcbct.convert(folder, converted)
            scan = jdcbct.read_scan(converted)
        return jdcbct.reconstruct(jdcbct.with_scanner(scan, scanner))

    truth = read_true_volume(original)
    from_export = scores(workspace.result("the linac's pelvis as an export", compute), truth)
    from_file = scores(workspace.patient_result(LINAC), truth)
    change = np.ceil(1000 * abs(from_export["mre"] - from_file["mre"])) / 1000
    return {"pelvis": {"pelvis": {"mre_change_at_most": change}}}


def _compared(export: Path, frames: list[str], rtk_reader: Any, **settings: object) -> Row:
    """The stored pixels, the angles and the offsets, as RTK reads them and as we do."""
    import itk
    from itk import RTK as rtk

    converted = export.parent / "scan.h5"
    jdcbct.convert(export, converted, keep_bad_pixels=True, **settings)
    scan = jdcbct.read_scan(converted)

    pixel_reader = rtk.ProjectionsReader[itk.Image[itk.F, 3]].New(FileNames=frames, ComputeLineIntegral=False)
    pixel_reader.Update()
    theirs = itk.array_from_image(pixel_reader.GetOutput())
    rim = (_PANEL_SHAPE[0] - theirs.shape[1]) // 2  # RTK crops Elekta's frames
    kept = slice(rim, _PANEL_SHAPE[0] - rim)
    ours = scan.data[:, ::-1][:, kept, kept]

    their_geometry = rtk_reader.GetGeometry()
    their_angles_deg = np.rad2deg(their_geometry.GetGantryAngles())
    angle_deg = (scan.geometry.angles_deg - their_angles_deg + 180) % 360 - 180
    their_offsets_mm = np.c_[their_geometry.GetProjectionOffsetsY(), their_geometry.GetProjectionOffsetsX()]
    return {
        "differing_pixels": np.count_nonzero(ours != theirs),
        "angle_deg": angle_deg.mean(),
        "angle_range_deg": np.ptp(angle_deg),
        "offset_mm": np.abs(scan.geometry.detector_offset * [-1, 1] - their_offsets_mm).max(),
    }


def against_rtk_readers(_: Workspace) -> Tables:
    from itk import RTK as rtk

    random = np.random.default_rng(0)
    angles_deg = np.arange(100.0, 460, 12)
    view_count = len(angles_deg)
    offsets_mm = np.array([6, -115]) + random.uniform(-1, 1, (view_count, 2))
    # Varian's formats pack the differences between pixels in one, two or four bytes. These need all three.
    spreads = random.choice([40, 4000, 60000], (view_count, _PANEL_SHAPE[0], 1))
    views = 5000 + random.integers(0, spreads, (view_count, *_PANEL_SHAPE))
    flat = np.full(_PANEL_SHAPE, 65_000.0)

    def orbit(source_to_detector_mm: float, offset_mm: np.ndarray) -> jdcbct.Geometry:
        return jdcbct.Geometry.circular(angles_deg, 1000, source_to_detector_mm, _PANEL_SHAPE, 6.4, offset_mm)

    def frames(folder: Path, pattern: str) -> list[str]:
        return [str(path) for path in sorted(folder.glob(pattern))[:view_count]]

    rows = {}
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)

        export = exports.truebeam(scratch / "xim", views, orbit(1500, offsets_mm), {0: flat})
        files = frames(export, "Acquisitions/*/*.xim")
        reader = rtk.VarianProBeamGeometryReader.New()
        reader.SetXMLFileName(str(export / "Scan.xml"))
        reader.SetProjectionsFileNames(files)
        reader.UpdateOutputData()
        rows["XIM"] = _compared(export, files, reader)

        export = exports.obi(scratch / "hnd", views, orbit(1500, offsets_mm[0]), flat)
        files = frames(export, "Scan0/*.hnd")
        reader = rtk.VarianObiGeometryReader.New()
        reader.SetXMLFileName(str(export / "ProjectionInfo.xml"))
        reader.SetProjectionsFileNames(files)
        reader.UpdateOutputData()
        rows["HND"] = _compared(export, files, reader, flat=export / "air.hnd")

        export = exports.xvi(scratch / "xvi5", views, orbit(1536, offsets_mm), 65e3, database=False)
        reader = rtk.ElektaXVI5GeometryXMLFileReader.New()
        reader.SetFilename(str(export / "_Frames.xml"))
        reader.GenerateOutputInformation()
        rows["HIS"] = _compared(export, frames(export, "*.his"), reader)

        export = exports.xvi(scratch / "xvi4", views, orbit(1536, offsets_mm), 65e3, database=True)
        reader = rtk.ElektaSynergyGeometryReader.New()
        reader.SetDicomUID(export.name.removeprefix("img_"))
        reader.SetImageDbfFileName(str(scratch / "xvi4" / "IMAGE.DBF"))
        reader.SetFrameDbfFileName(str(scratch / "xvi4" / "FRAME.DBF"))
        reader.UpdateOutputData()
        rows["HIS with a database"] = _compared(export, frames(export, "*.his"), reader)
    return {"formats": rows}
