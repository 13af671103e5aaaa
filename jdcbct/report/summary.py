"""A scan or a result in a few labelled lines, for `jdcbct info` and the report."""

import sys
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from jdcbct.data.beam import Beam
from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import Registration
from jdcbct.data.result import Result, Status
from jdcbct.data.scan import Scan
from jdcbct.data.scanner import CommissionedScanner
from jdcbct.geometry.views import Frame, Geometry
from jdcbct.io.volumes.volume import position_in, to_patient
from jdcbct.preprocess.scanner_match import beam_quality

_FOR_PROGRAMS = ("curve_densities", "curve_compositions")  # a reader has them as curve_materials


def printable(line: str) -> str:
    """Safe for any terminal: a file's own text cannot move the cursor, nor an encoding stop the program."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(c if c.isprintable() else " " for c in line).encode(encoding, "replace").decode(encoding)


def _span(values: Any) -> str:
    low, high = (f"{round(float(v), 4):z.6g}" for v in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def _product(values: Any) -> str:
    return " × ".join(f"{value:.5g}" for value in values)


def covered_deg(geometry: Geometry) -> float:
    """The part of the circle that the views cover, whatever their order."""
    angles = np.unique(np.round(np.asarray(geometry.angles_deg, float) % 360, 3))
    gaps = np.diff(angles, append=angles[0] + 360)
    usual = np.median(gaps) if len(gaps) > 2 else 0.0
    return float(np.where(gaps > max(3 * usual, 5.0), usual, gaps).sum())


def describe_geometry(geometry: Geometry) -> dict[str, str]:
    first, last = np.asarray(geometry.angles_deg)[[0, -1]] + 0.0
    magnification = np.mean(geometry.source_to_detector / geometry.source_to_axis)
    step = np.median(np.abs(np.diff(geometry.angles_deg))) if geometry.views > 1 else 0.0
    lines = {
        "views": f"{geometry.views}, from {first:.5g}° to {last:.5g}°, covering {covered_deg(geometry):.0f}°",
        "angle step": f"{step:.4g}°",
        "panel": f"{_product(geometry.shape)} pixels of {_product(geometry.pixel_size)} mm (rows × columns)",
        "source to axis": f"{_span(geometry.source_to_axis)} mm",
        "source to detector": f"{_span(geometry.source_to_detector)} mm",
        "pixel at the axis": f"{geometry.pixel_size[1] / magnification:.4g} mm",
    }
    for name, offset in (("detector", geometry.detector_offset), ("source", geometry.source_offset)):
        if name == "detector" or np.any(offset):
            lines[f"{name} offset"] = f"row {_span(offset[:, 0])} mm, column {_span(offset[:, 1])} mm"
    if geometry.user_frame is not None:
        axis, centre = (", ".join(map(_span, each)) for each in np.transpose(geometry.user_frame)[2:])
        lines["your frame"] = f"the axis runs along ({axis}), through the isocentre at ({centre}) mm"
    return lines


def describe_spectrum(beam: Beam) -> str:
    top, mean, weighted = beam_quality(beam)
    return f"up to {top:.4g} keV, mean {mean:.1f} keV; {weighted:.1f} keV as the panel weights it"


def describe_identity(name: str, date: str) -> dict[str, str]:
    return {label: text for label, text in (("scan", name), ("taken", date.replace("T", " "))) if text}


def describe_scan(scan: Scan) -> dict[str, str]:
    """All but its name, its date and the geometry."""
    beam, panel = scan.beam, scan.panel
    lines = {
        "spectrum": describe_spectrum(beam),
        "flat field": f"{np.nanmin(scan.flat):.5g} to {np.nanmax(scan.flat):.5g}, with "
        f"{np.isnan(scan.flat).mean():.2%} of its pixels masked",
    }
    if beam.bowtie_mm is not None:
        lines["bowtie"] = f"{_span(beam.bowtie_mm)} mm of {beam.bowtie_material}"
    if beam.background_fraction:
        lines["background"] = f"{beam.background_fraction:.1%} of the open signal"
    if scan.tube_output is not None:
        lines["tube output"] = f"{_span(scan.tube_output.round(3))} of the flat field's"
    if panel.grid is not None:
        lines["anti-scatter grid"] = f"ratio {panel.grid.ratio:g}, {panel.grid.lines_per_cm:g} lines/cm"
    if panel.glare_fraction:
        lines["glare"] = f"{panel.glare_fraction:.1%}, σ {panel.glare_sigma_mm:g} mm"
    for name, terms in (("glare's tail", panel.glare_tail), ("lag", panel.lag)):
        if terms:
            lines[name] = f"{sum(share for share, _ in terms):.1%}"
    if scan.flats_by_angle is not None:
        lines["flat fields"] = f"at {len(scan.flats_by_angle.ratio)} angles"
    return lines


def describe_estimates(scanner: CommissionedScanner) -> dict[str, str]:
    lines = {}
    for each in scanner.estimates:
        digits = int(np.clip(1 - np.floor(np.log10(max(each.uncertainty, 1e-9))), 0, 5))
        found = f"{each.value:.{digits}f} ± {each.uncertainty:.{digits}f} {each.unit}"
        lines[each.name] = f"{found} (prior {each.expected:.3g})"
    if scanner.beam.bowtie_mm is not None:
        lines["bowtie"] = f"{_span(scanner.beam.bowtie_mm.round(1))} mm of {scanner.beam.bowtie_material}"
    return lines


def describe_suited(scanner: CommissionedScanner) -> dict[str, str]:
    """The scans that a scanner suits."""
    panel = describe_geometry(scanner.geometry)
    del panel["views"], panel["angle step"]
    return {"stated spectrum": describe_spectrum(scanner.stated_beam), **panel}


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_brief(entry)}" for name, entry in value.items())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_brief, value))}]"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def describe_settings(result: Result) -> dict[str, str]:
    return {str(name): _brief(value) for name, value in result.settings.items() if name not in _FOR_PROGRAMS}


def describe_drift(result: Result) -> dict[str, str]:
    lines = {}
    if result.tube_output is not None and len(result.tube_output):
        lines["tube output"] = f"{_span(result.tube_output.round(3))} of the flat field's"
    if result.additive_level is not None:
        lines["additive level"] = f"{result.additive_level:+.3%} of the open beam"
        lines["additive level"] += ", on top of any that was stated or commissioned"
    return lines


def describe_pose(found: Registration, user_frame: Frame | None) -> str:
    """The turn is from the patient's position, so that it is small for one who lies feet first too."""
    position = position_in(pose := np.asarray(found.pose, float), user_frame)
    turn, turned = pose[:, :3] @ to_patient(position, user_frame)[:, :3].T, "mirrored or distorted"
    if abs(np.linalg.det(turn) - 1) < 0.01:
        angles = Rotation.from_matrix(turn).as_rotvec(degrees=True)
        turned = f"turned by ({', '.join(f'{deg:z.1f}' for deg in angles)})° about x, y and z from {position}"
    shift = ", ".join(f"{mm:z.1f}" for mm in pose[:, 3])
    return f"isocentre at ({shift}) mm, {turned}; agreement {found.agreement:.2f} of 1"


def describe_unchecked(unchecked: tuple[Doubt, ...]) -> dict[str, str]:
    return {f"could not check {each.code}": each.message for each in unchecked}


def describe_trust(status: Status) -> dict[str, str]:
    scanner = {
        True: "commissioned",
        False: "not commissioned, so densities are only as right as the stated beam and panel",
        None: "not recorded, nor are the checks that could not run",
    }
    return {"scanner": scanner[status.commissioned], **describe_unchecked(status.unchecked)}


def describe_result(result: Result) -> dict[str, str]:
    grid, status = result.grid, result.status
    lines = {
        **describe_identity(result.scan_name, result.scan_date),
        "volume": f"{_product(grid.shape)} voxels of {_product(grid.voxel_size)} mm (z × y × x)",
        "centre": ", ".join(f"{axis} {mm:.5g}" for axis, mm in zip("zyx", grid.center, strict=True)) + " mm",
        "status": f"{'' if status.converged else 'not '}converged after {status.iterations} iterations",
        "masked pixels": str(status.masked_pixels),
    }
    lines |= describe_drift(result)
    if (found := result.registration) is not None:
        lines["planning CT"] = f"{found.ct_name or 'unnamed'}: {describe_pose(found, result.user_frame)}"
    sample = result.red.ravel()[:: 1 + result.red.size // 2_000_000]
    if len(matter := sample[np.isfinite(sample) & (sample > 0.2)]):
        low, middle, high = np.percentile(matter, [5, 50, 95])
        lines["RED above 0.2"] = f"median {middle:.3f}; 90% lies from {low:.3f} to {high:.3f}"
    if result.determined is not None:
        solid = result.determined[result.red > 0.2]
        lines["seen from all sides"] = f"{solid.sum() / max(solid.size, 1):.0%} of the voxels above 0.2"
    return lines
