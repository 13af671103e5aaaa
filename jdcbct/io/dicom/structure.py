"""A mask as an RT structure set on the images of an exported series."""

from pathlib import Path

import contourpy
import numpy as np
from jaxtyping import Bool, Float
from pydicom import uid

from jdcbct.io.dicom.series import Series, dataset, new_series, save_instance
from jdcbct.io.volumes.volume import Volume, plain_text

_NAME = "Undetermined"
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"  # Detached Study Management
_ORANGE = [255, 128, 0]


def _opened(ring: Float[np.ndarray, "n 2"], x: float, y: float) -> Float[np.ndarray, "opened 2"]:
    """The ring from and back to the place where it crosses a column `x` next above `y`."""
    step = np.roll(ring, -1, 0) - ring
    edges = np.flatnonzero((ring[:, 0] - x) * (ring[:, 0] + step[:, 0] - x) < 0)
    crossings = ring[edges] + step[edges] * ((x - ring[edges, 0]) / step[edges, 0])[:, None]
    nearest = np.where(crossings[:, 1] < y, crossings[:, 1], -np.inf).argmax()
    return np.vstack([crossings[nearest], np.roll(ring, -edges[nearest] - 1, 0), crossings[nearest]])


def _with_hole(
    ring: Float[np.ndarray, "n 2"], hole: Float[np.ndarray, "m 2"]
) -> Float[np.ndarray, "joined 2"]:
    """Joined by a channel of no width, straight up from the hole's top.

    It passes beside the voxels' centres, since readers differ about a point on an edge.
    """
    x, y = hole[hole[:, 1].argmin()] + [0.25, 0]
    return np.vstack([_opened(ring, x, y), _opened(hole, x, y + 0.5)])


def _corners(ring: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "corners 2"]:
    return ring[(ring - np.roll(ring, 1, 0) != np.roll(ring, -1, 0) - ring).any(1)]


def outlines(plane: Bool[np.ndarray, "y x"]) -> list[Float[np.ndarray, "_ 2"]]:
    """Polygons in (column, row), midway between voxels, that neither overlap nor enclose each other's area.

    Holes are DICOM's "keyholes", so a reader may take either the union of the polygons or their parity.
    """
    tracer = contourpy.contour_generator(z=np.pad(plane, 1).astype(float), fill_type="OuterOffset")
    found = []
    for points, starts in zip(*tracer.filled(0.5, 2), strict=True):  # type: ignore[call-overload]
        ring, *holes = (closed[:-1] for closed in np.split(np.rint(2 * points) / 2 - 1, starts[1:-1]))
        for hole in sorted(holes, key=lambda hole: hole[:, 1].min()):  # a channel may end on a higher hole
            ring = _with_hole(ring, hole)
        found.append(_corners(ring))
    return found


def write_structure(path: Path, mask: Volume, series: Series, series_uid: str, image_uids: list[str]) -> None:
    def image(index: int) -> object:
        return dataset(ReferencedSOPClassUID=uid.CTImageStorage, ReferencedSOPInstanceUID=image_uids[index])

    def contour(index: int, outline: np.ndarray) -> object:
        points_mm = outline @ mask.to_mm[:, :2].T + mask.to_mm @ [0, 0, index, 1]
        return dataset(
            ContourImageSequence=[image(index)],
            ContourGeometricType="CLOSED_PLANAR",
            NumberOfContourPoints=len(outline),
            ContourData=[f"{mm:.4f}" for mm in points_mm.ravel().tolist()],
        )

    frame = series.owner["FrameOfReferenceUID"]
    images = dataset(SeriesInstanceUID=series_uid, ContourImageSequence=[*map(image, range(len(image_uids)))])
    study = dataset(
        ReferencedSOPClassUID=_STUDY_CLASS,
        ReferencedSOPInstanceUID=series.owner["StudyInstanceUID"],
        RTReferencedSeriesSequence=[images],
    )
    region = dataset(
        ROINumber=1,
        ReferencedFrameOfReferenceUID=frame,
        ROIName=_NAME,
        ROIDescription=mask.quantity,
        ROIGenerationAlgorithm="AUTOMATIC",
    )
    drawn = dataset(ReferencedROINumber=1, ROIDisplayColor=_ORANGE)
    if contours := [
        contour(k, outline) for k, plane in enumerate(mask.values) for outline in outlines(plane)
    ]:
        drawn.ContourSequence = contours
    observed = dataset(ObservationNumber=1, ReferencedROINumber=1, RTROIInterpretedType="", ROIInterpreter="")
    structures = new_series(
        series,
        mask,
        uid.ImplicitVRLittleEndian,  # the explicit syntax holds at most 64 kB of a contour
        SOPClassUID=uid.RTStructureSetStorage,
        Modality="RTSTRUCT",
        OperatorsName=None,
        InstanceNumber=1,
        StructureSetLabel=f"CBCT {series.number}",
        StructureSetName=series.description,
        StructureSetDescription=plain_text(mask.doubts, 1024),
        ReferencedFrameOfReferenceSequence=[
            dataset(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
        ],
        StructureSetROISequence=[region],
        ROIContourSequence=[drawn],
        RTROIObservationsSequence=[observed],
    )
    structures.StructureSetDate = structures.InstanceCreationDate
    structures.StructureSetTime = structures.InstanceCreationTime
    save_instance(path, structures)
