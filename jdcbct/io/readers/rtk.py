"""RTK's geometry XML, mapped to our axes by (x, y, z) = (x_rtk, −z_rtk, y_rtk)."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.data.doubts import warn
from jdcbct.geometry.cone_vectors import Vectors
from jdcbct.geometry.matrices import centre_and_steps, facing_the_object, panel_units
from jdcbct.io.readers.angles import wrapped_deg
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.settings import NO_SETTINGS, Settings
from jdcbct.io.readers.stack import Stack
from jdcbct.io.readers.view_geometry import fits_the_panel, placed_by_vectors, stored_pitch_mm
from jdcbct.io.text.decoding import number
from jdcbct.io.text.spelling import is_misspelling
from jdcbct.io.text.xml_file import name_of, read_xml

_COLLIMATION = ("collimationuinf", "collimationusup", "collimationvinf", "collimationvsup")
# The elements that hold one number, in lower case.
_PARAMETERS = (
    "sourcetoisocenterdistance", "sourcetodetectordistance", "gantryangle", "outofplaneangle", "inplaneangle",
    "sourceoffsetx", "sourceoffsety", "projectionoffsetx", "projectionoffsety", "radiuscylindricaldetector",
    *_COLLIMATION,
)  # fmt: skip
_TO_WORLD = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
_MATRIX_SIZE = 12
_LARGEST_VALUE = 1e7
_MOST_UNKNOWN_ELEMENTS = 20
_LONGEST_NAME = 60
_MATRIX_AGREES_MM = 0.05
_SAME_ANGLE_DEG = 1e-3

Parameters = dict[str, Float[np.ndarray, " views"]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class RtkGeometry:
    """Each view of an RTK file, in our axes and in mm.

    Attributes:
        angles_deg: RTK's gantry angle.
        source: The place of the source.
        origin: The origin of the panel's coordinates.
        axes: The directions of the panel's two coordinates, as columns.
    """

    angles_deg: Float[np.ndarray, " views"]
    source: Float[np.ndarray, "views 3"]
    origin: Float[np.ndarray, "views 3"]
    axes: Float[np.ndarray, "views 3 2"]


def _name(element: Any) -> str:
    name = name_of(element)
    return "gantryangle" if name == "angle" else name  # early versions of RTK wrote <Angle>


def _root(path: Path) -> Any:
    root = read_xml(path)
    if _name(root) != "rtkthreedcirculargeometry":
        raise InputError(
            f"{path} is not RTK geometry: its root is <{root.tag}>. For a Varian or Elekta export, name its "
            "folder and leave out --geometry"
        )
    attributes = {key.lower(): value for key, value in root.attrib.items()}
    version = attributes.get("version", "missing")
    if version.strip() not in ("2", "3"):
        raise InputError(f"{path} has the RTK geometry version {version}; only 2 and 3 are read")
    return root


def _parameter(name: str, text: str, where: str) -> float:
    # RTK writes the largest double, rounded up to infinity, for a jaw that is not there.
    if name in _COLLIMATION and re.search(r"e\+?308|inf", text):
        return 0.0
    return number(text, where)


def _pass_over(element: Any, where: str, unknown_count: int) -> None:
    """Warn of an element that RTK does not have, or refuse it if it may be meant as one that RTK has."""
    known = (*_PARAMETERS, "matrix", "projection")
    names = {re.sub(r"[\W_]", "", _name(part)[:_LONGEST_NAME]) for part in element.iter()}
    is_too_much = max(unknown_count, len(names)) > _MOST_UNKNOWN_ELEMENTS
    if is_too_much or any(is_misspelling(name, other) for name in names for other in known):
        raise InputError(f"{where} is not an element of RTK geometry; check its spelling")
    warn("ignored", f"{where} is not RTK geometry, and is not used")


def _read_views(path: Path) -> tuple[Parameters, dict[int, list[float]]]:
    """Each parameter in each view, and the matrices by view. A value holds until another replaces it."""
    current = dict.fromkeys(_PARAMETERS, 0.0)
    views: list[list[float]] = []
    matrices = {}
    unknown_names: set[str] = set()
    for child in _root(path):
        is_view = _name(child) == "projection"
        for element in child if is_view else [child]:
            name = _name(element)
            where = f"<{element.tag}> in {path}"
            text = element.text or ""
            if name in current:
                current[name] = _parameter(name, text, where)
            elif name == "matrix":
                words = text.split(maxsplit=_MATRIX_SIZE)
                matrices[len(views)] = [number(word, where) for word in words]
            elif name not in unknown_names:
                _pass_over(element, where, len(unknown_names))
                unknown_names.add(name)
        if is_view:
            views.append(list(current.values()))
            check_scan_size(len(views), 1, 1)
    if not views or np.abs(views).max() > _LARGEST_VALUE:
        raise InputError(f"{path} has no <Projection> element, or a value over 10⁷; write it again with RTK")
    return dict(zip(_PARAMETERS, np.transpose(views), strict=True)), matrices


def _matrix_agrees(matrix: list[float], geometry: RtkGeometry, view: int) -> bool:
    """Whether the midpoints of three rays land where those rays meet the panel."""
    if len(matrix) != _MATRIX_SIZE:
        return False
    on_panel_mm = np.array([[0.0, 100, 0], [0, 0, 100]])
    ray_ends = geometry.origin[view, :, None] + geometry.axes[view] @ on_panel_mm
    midpoints = _TO_WORLD.T @ (ray_ends + geometry.source[view, :, None]) / 2
    with np.errstate(all="ignore"):
        homogeneous = np.reshape(matrix, (3, 4)) @ np.vstack([midpoints, np.ones(3)])
        return np.allclose(homogeneous[:2] / homogeneous[2], on_panel_mm, atol=_MATRIX_AGREES_MM)


def _distance_mm(
    stated_mm: Float[np.ndarray, " views"], given_mm: float | None
) -> Float[np.ndarray, " views"]:
    """The user's distance stands in where the file has none."""
    return np.where(stated_mm == 0, given_mm or 0.0, stated_mm)


def read_rtk_geometry(path: Path, settings: Settings = NO_SETTINGS) -> RtkGeometry:
    """Read an RTK geometry file, and check its redundant matrices against its other elements.

    Args:
        path: The XML file.
        settings: What the user gave, which may supply a distance that the file lacks.
    """
    parameters, matrices = _read_views(path)
    to_axis_mm = _distance_mm(parameters["sourcetoisocenterdistance"], settings.source_to_axis_mm)
    to_detector_mm = _distance_mm(parameters["sourcetodetectordistance"], settings.source_to_detector_mm)
    if parameters["radiuscylindricaldetector"].any():
        raise InputError(f"{path} describes a curved (cylindrical) panel; only flat panels are supported")
    if not to_detector_mm.all():
        raise InputError(
            f"{path} describes a parallel beam (SourceToDetectorDistance is 0 or missing); only cone beams "
            "are supported. If it is one, give --source-to-detector"
        )
    if not to_axis_mm.all():
        raise InputError(f"SourceToIsocenterDistance in {path} is 0 or missing; give --source-to-axis")
    if any(parameters[name].any() for name in _COLLIMATION):
        warn("ignored", f"the collimation in {path} is not used; if the jaws shade the panel, give --field")

    euler_deg = np.column_stack(
        [parameters["gantryangle"], parameters["outofplaneangle"], parameters["inplaneangle"]]
    )
    gantry_to_world = _TO_WORLD @ Rotation.from_euler("YXZ", euler_deg, degrees=True).as_matrix()
    source_mm = [parameters["sourceoffsetx"], parameters["sourceoffsety"], to_axis_mm]
    origin_mm = [
        parameters["projectionoffsetx"],
        parameters["projectionoffsety"],
        to_axis_mm - to_detector_mm,
    ]
    geometry = RtkGeometry(
        angles_deg=parameters["gantryangle"],
        source=np.einsum("vij,jv->vi", gantry_to_world, source_mm),
        origin=np.einsum("vij,jv->vi", gantry_to_world, origin_mm),
        axes=gantry_to_world[:, :, :2],
    )
    for view, matrix in matrices.items():
        if not _matrix_agrees(matrix, geometry, view):
            raise InputError(
                f"{path}: the <Matrix> of projection {view + 1} disagrees with its distances and angles; "
                "write the file again with RTK, or remove the matrices after editing it"
            )
    return geometry


def _vectors(rtk: RtkGeometry, placement: Float[np.ndarray, "2 3"], shape: tuple[int, ...]) -> Vectors:
    """The cone vectors, if `placement` maps a pixel's (column, row, 1) to the panel's coordinates."""
    in_world = rtk.axes @ placement @ centre_and_steps(shape)
    centre, column_step, row_step = in_world.transpose(2, 0, 1)
    return facing_the_object(np.stack([rtk.source, rtk.origin + centre, column_step, row_step], 1))


def _magnified(vectors: Vectors, factor: float) -> Vectors:
    """The same rays, with a panel that is larger, and further from the source, by this factor."""
    fixed = vectors[:, :1] * np.array([[1], [1], [0], [0]])
    return fixed + factor * (vectors - fixed)


def _has_unit_spacing(images: Stack) -> bool:
    stated = images.placement
    return stated is not None and np.allclose(np.linalg.norm(stated[:, :2], axis=0), 1)


def _has_itk_defaults(images: Stack) -> bool:
    """Whether the images state a spacing of 1 and an origin of 0."""
    return images.placement is not None and np.array_equal(images.placement, np.eye(2, 3))


def _vectors_in_mm(rtk: RtkGeometry, images: Stack, pitch_mm: tuple[float, ...]) -> Vectors:
    """The cone vectors if the file measures the panel in mm. Images without an origin are centred."""
    if images.placement is None or (_has_itk_defaults(images) and not np.allclose(pitch_mm, 1)):
        return _vectors(rtk, panel_units("mm", images.shape, pitch_mm), images.shape)
    return _vectors(rtk, images.placement, images.shape)


def _vectors_in_pixels(rtk: RtkGeometry, images: Stack, pitch_mm: tuple[float, ...]) -> Vectors:
    """RTK turns matrices in pixels into a panel of unit pixels, at whatever distance that takes."""
    placement = images.placement
    if placement is None or not _has_unit_spacing(images):
        placement = panel_units("pixels", images.shape, pitch_mm)
    return _magnified(_vectors(rtk, placement, images.shape), float(np.sqrt(np.prod(pitch_mm))))


def _likely_units(rtk: RtkGeometry, images: Stack, pitch_mm: tuple[float, ...], path: Path) -> str:
    """The file measures the panel in "mm", unless only "pixels" puts the axis on it."""
    shape = images.shape
    could_be_pixels = not np.allclose(pitch_mm, 1) and (images.placement is None or _has_unit_spacing(images))
    if not could_be_pixels or not fits_the_panel(_vectors_in_pixels(rtk, images, pitch_mm), shape):
        return "mm"
    from_first_pixel = panel_units("pixels", shape, pitch_mm) * np.array(pitch_mm[::-1])[:, None]
    readings_in_mm = (_vectors_in_mm(rtk, images, pitch_mm), _vectors(rtk, from_first_pixel, shape))
    if not any(fits_the_panel(vectors, shape) for vectors in readings_in_mm):
        return "pixels"
    if _has_unit_spacing(images):
        warn(
            "assumed",
            f"{path} is taken to measure the panel in mm, although the images' own spacing is 1; if it was "
            "made from matrices in pixels, give --matrix-units pixels",
        )
    return "mm"


def placed_by_rtk(scan: InputScan, path: Path, settings: Settings) -> InputScan:
    """Give images the geometry of an RTK file. Images that carry no origin are taken as centred.

    Args:
        scan: The images.
        path: The XML file.
        settings: What the user gave.
    """
    rtk = read_rtk_geometry(path, settings)
    pitch_mm = stored_pitch_mm(scan, path, settings)
    if _has_itk_defaults(scan.images) and settings.pixel_size_mm is None:
        warn(
            "assumed",
            f"{scan.images.files[0]} has a spacing of 1 and an origin of 0, which may be only defaults, so "
            "its pixels are taken as 1 mm wide; --pixel-size confirms or replaces that",
        )
    units = settings.matrix_units or _likely_units(rtk, scan.images, pitch_mm, path)
    vectors_of = _vectors_in_pixels if units == "pixels" else _vectors_in_mm
    vectors = vectors_of(rtk, scan.images, pitch_mm)
    placed = placed_by_vectors(scan, vectors, path, keep_height=True)
    if units == "pixels":
        placed = placed.with_notes(f"geometry: {path.name} measures the panel in pixels")
    differences_deg = wrapped_deg(rtk.angles_deg - placed.stated.angles_deg)
    if np.abs(differences_deg).max() < _SAME_ANGLE_DEG:
        return placed.stating(angles_deg=rtk.angles_deg)  # these keep the file's whole turns
    return placed
