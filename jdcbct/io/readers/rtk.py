"""RTK's geometry XML, mapped to our axes by (x, y, z) = (x_rtk, −z_rtk, y_rtk)."""

import dataclasses
import difflib
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.geometry.matrices import centre_and_steps, facing_the_object, panel_units
from jdcbct.io.readers.source import Source
from jdcbct.io.readers.view_geometry import placed_by_vectors, stated_pitch
from jdcbct.io.text.decoding import number
from jdcbct.io.text.xml_file import name_of, read_xml

_FIELDS = (
    "sourcetoisocenterdistance", "sourcetodetectordistance", "gantryangle", "outofplaneangle", "inplaneangle",
    "sourceoffsetx", "sourceoffsety", "projectionoffsetx", "projectionoffsety", "radiuscylindricaldetector",
    "collimationuinf", "collimationusup", "collimationvinf", "collimationvsup",
)  # fmt: skip
_TO_WORLD = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])


@dataclasses.dataclass(frozen=True)
class RtkGeometry:
    """Each view in our world: the source, the origin of the panel's coordinates and their two axes."""

    angles_deg: Float[np.ndarray, " views"]
    source: Float[np.ndarray, "views 3"]
    origin: Float[np.ndarray, "views 3"]
    axes: Float[np.ndarray, "views 3 2"]


def _name(element: Any) -> str:
    return "gantryangle" if name_of(element) == "angle" else name_of(element)  # as early RTK wrote it


def _root(path: Path) -> Any:
    root = read_xml(path)
    if _name(root) != "rtkthreedcirculargeometry":
        raise InputError(
            f"{path} is not RTK geometry: its root is <{root.tag}>. For a Varian or Elekta export, name its "
            "folder and leave out --geometry"
        )
    version = {key.lower(): value for key, value in root.attrib.items()}.get("version", "missing")
    if version.strip() not in ("2", "3"):
        raise InputError(f"{path} has the RTK geometry version {version}; only 2 and 3 are read")
    return root


def _views(path: Path) -> tuple[dict[str, np.ndarray], dict[int, list[float]]]:
    current, matrices = dict.fromkeys(_FIELDS, 0.0), {}
    views: list[list[float]] = []
    extras: set[str] = set()
    for child in _root(path):
        is_view = _name(child) == "projection"
        for element in child if is_view else [child]:
            name, where, text = _name(element), f"<{element.tag}> in {path}", element.text or ""
            if name in current:
                # RTK writes the largest double, rounded up to infinity, for a jaw that is not there.
                unset = name.startswith("collimation") and re.search(r"e\+?308|inf", text)
                current[name] = 0.0 if unset else number(text, where)
            elif name == "matrix":
                matrices[len(views)] = [number(word, where) for word in text.split(maxsplit=12)[:13]]
            elif name not in extras:
                known = (*_FIELDS, "matrix", "projection")
                if len(element) or len(extras) > 20 or difflib.get_close_matches(name[:60], known, 1, 0.7):
                    raise InputError(f"{where} is not an element of RTK geometry; check its spelling")
                extras.add(name)
                warnings.warn(f"{where} is not RTK geometry, and is not used", DataWarning, stacklevel=2)
        if is_view:
            views.append(list(current.values()))
            check_scan_size(len(views), 1, 1)
    if not views or np.abs(views).max() > 1e7:
        raise InputError(f"{path} has no <Projection> element, or a value over 10⁷; write it again with RTK")
    return dict(zip(_FIELDS, np.transpose(views), strict=True)), matrices


def _check_matrices(geometry: RtkGeometry, matrices: dict[int, list[float]], path: Path) -> None:
    """Points on three rays must land where the file's redundant matrices put them."""
    on_panel = np.array([[0.0, 100, 0], [0, 0, 100]])
    for view, matrix in matrices.items():
        points = geometry.origin[view, :, None] + geometry.axes[view] @ on_panel
        points = _TO_WORLD.T @ (points + geometry.source[view, :, None]) / 2
        with np.errstate(all="ignore"):
            image = np.resize(matrix, (3, 4)) @ np.vstack([points, np.ones(3)])
            if len(matrix) != 12 or not np.allclose(image[:2] / image[2], on_panel, atol=0.05):
                raise InputError(
                    f"{path}: the <Matrix> of projection {view + 1} disagrees with its distances and angles; "
                    "write the file again with RTK, or remove the matrices after editing it"
                )


def read_rtk_geometry(path: Path, settings: Mapping[str, Any] = {}) -> RtkGeometry:
    """The settings supply a distance that the file lacks."""
    values, matrices = _views(path)
    for name, key in zip(_FIELDS, ("source_to_axis_mm", "source_to_detector_mm"), strict=False):
        values[name] = np.where(values[name] == 0, settings.get(key, 0.0), values[name])
    sod, sdd, gantry, out_of_plane, in_plane, *offsets = (values[name] for name in _FIELDS[:9])
    if values["radiuscylindricaldetector"].any():
        raise InputError(f"{path} describes a curved (cylindrical) panel; only flat panels are supported")
    if not sdd.all():
        raise InputError(
            f"{path} describes a parallel beam (SourceToDetectorDistance is 0 or missing); only cone beams "
            "are supported. If it is one, give --source-to-detector"
        )
    if not sod.all():
        raise InputError(f"SourceToIsocenterDistance in {path} is 0 or missing; give --source-to-axis")
    if any(values[name].any() for name in _FIELDS[10:]):
        message = f"the collimation in {path} is not used; if the jaws shade the panel, give --field"
        warnings.warn(message, DataWarning, stacklevel=2)
    euler = np.column_stack([gantry, out_of_plane, in_plane])
    turn = _TO_WORLD @ Rotation.from_euler("YXZ", euler, degrees=True).as_matrix()
    source = np.einsum("vij,jv->vi", turn, [*offsets[:2], sod])
    origin = np.einsum("vij,jv->vi", turn, [*offsets[2:], sod - sdd])
    geometry = RtkGeometry(gantry, source, origin, turn[:, :, :2])
    _check_matrices(geometry, matrices, path)
    return geometry


def placed_by_rtk(source: Source, path: Path, settings: Mapping[str, Any]) -> Source:
    """Images with the geometry of an RTK file. Those that carry no origin are taken as centred."""
    rtk, shape = read_rtk_geometry(path, settings), source.images.shape
    pitch, placement = stated_pitch(source, path, settings), source.images.placement
    placement = panel_units("mm", shape, pitch) if placement is None else placement
    centre, column, row = (rtk.axes @ placement @ centre_and_steps(shape)).transpose(2, 0, 1)
    vectors = facing_the_object(np.stack([rtk.source, rtk.origin + centre, column, row], 1))
    placed = placed_by_vectors(source, vectors, path, keep_height=True)
    apart = (rtk.angles_deg - placed.stated["angles_deg"] + 180) % 360 - 180
    own = {"angles_deg": rtk.angles_deg} if np.abs(apart).max() < 1e-3 else {}  # with their whole turns
    return dataclasses.replace(placed, stated={**placed.stated, **own})
