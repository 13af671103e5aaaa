"""The steps of a conversion, cheapest check first."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.validation import validated
from jdcbct.checks.scan import doubts_about_scan
from jdcbct.data.scan import FlatFields, Scan, ScanLabel
from jdcbct.geometry.tilt import MAX_TILT_DEG, tilted
from jdcbct.geometry.upright import upright_parts, upright_views
from jdcbct.io.atomic import PathLike, check_output
from jdcbct.io.native.overview import read_overview
from jdcbct.io.native.scan_file import write_scan
from jdcbct.io.readers.settings import ANGLE_KEYS, SETTINGS, TUBE_KEYS, checked_settings, flag, read_settings
from jdcbct.io.readers.source import Source
from jdcbct.io.text.column import read_column
from jdcbct.jobs.convert.aligning import aligned, preview
from jdcbct.jobs.convert.beam import beam_of, panel_of
from jdcbct.jobs.convert.counts import Counts, lit_field, measured
from jdcbct.jobs.convert.opening import open_source
from jdcbct.jobs.convert.placement import (
    geometry_of,
    leaning,
    names_look_like_degrees,
    orientation,
    panel_axes,
)
from jdcbct.physics.tabulate import in_field

# Ways to say one thing: a later layer's choice replaces an earlier layer's.
_RIVALS = (
    *(((key,), tuple(other for other in ANGLE_KEYS if other != key)) for key in ANGLE_KEYS),
    (("spectrum",), TUBE_KEYS),
    (TUBE_KEYS, ("spectrum",)),
    (("open_beam",), ("flat",)),
)


def _merged(files: Iterable[Path], given: Mapping[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for layer in (*map(read_settings, files), checked_settings(given)):
        for keys, rivals in _RIVALS:
            if any(key in layer for key in keys):
                settings = {key: value for key, value in settings.items() if key not in rivals}
        settings |= layer
    return settings


def _check_complete(source: Source, settings: Mapping[str, Any]) -> None:
    """Ask for everything that is missing at once."""
    values = {**source.stated, **settings}
    needed = ["source_to_axis_mm", "source_to_detector_mm", "pixel_size_mm", "axis"]
    if not any(key in values for key in (*ANGLE_KEYS, "angles_deg", "theta")) and not names_look_like_degrees(
        source
    ):
        needed.append("angle_range_deg")
    if "spectrum" not in values and (source.beam is None or any(key in settings for key in TUBE_KEYS)):
        needed += ["kvp", "filters_mm"]
    needed += ["bowtie_material"] * ("bowtie" in values) + ["glare_sigma_mm"] * bool(
        values.get("glare_fraction")
    )
    needed += ["grid_ratio", "grid_lines_per_cm"] * any(key.startswith("grid_") for key in values)
    others = {
        "angle_range_deg": "; or --angle-step, --angles FILE or --angles names",
        "kvp": "; or --spectrum FILE",
        "axis": ": vertical, horizontal or as-stored",
    }
    if lines := [
        f"  {flag(k)} ({k}): {SETTINGS[k].help}{others.get(k, '')}" for k in needed if k not in values
    ]:
        raise InputError(
            "the files do not say these; give each as a flag or as a TOML key:\n" + "\n".join(lines)
        )
    if abs(values.get("tilt_deg", 0.0)) > MAX_TILT_DEG:
        raise InputError(f"a tilt of {values['tilt_deg']:g}° is over the {MAX_TILT_DEG:g}° that is resampled")


def _check_inputs_survive(output: PathLike, source: Source) -> None:
    stacks = filter(None, (source.images, source.flat, source.dark))
    check_output(output, [*source.header_files, *(file for stack in stacks for file in stack.files)])


def _header(source: Source, settings: Mapping[str, Any]) -> Scan:
    """Everything but the pixels, checked for agreement before any is read."""
    geometry = geometry_of(source, settings)
    output = source.tube_output
    if "tube_output" in settings:
        output = read_column(settings["tube_output"], count=geometry.views)[0]
    field = settings.get("field_mm", source.stated.get("field_mm"))
    if field is not None and "field_mm" not in settings and np.shape(field) == (4,):
        pairs = zip(np.reshape(field, (2, 2)), ("flip_rows", "flip_columns"), strict=True)
        field = np.concatenate([-pair[::-1] if settings.get(key) else pair for pair, key in pairs])
    data = np.broadcast_to(np.float32(0), (geometry.views, *geometry.shape))
    beam, panel = beam_of(source, settings), panel_of(source, settings)
    field, turning = None if field is None else np.asarray(field), _flats_by_angle(source, settings)
    coherent, label = source.coherent_scatter, ScanLabel(date=settings.get("date", source.date))
    return Scan(data, data[0], geometry, beam, panel, output, field, None, turning, coherent, label=label)


def _flats_by_angle(source: Source, settings: Mapping[str, Any]) -> FlatFields | None:
    """The source's own, unless the settings turn its images or replace its angles."""
    if (turning := source.flats_by_angle) is None:
        return None
    turned = settings.get("axis", source.stated["axis"]) != source.stated["axis"]
    if turned or any(key in settings for key in (*ANGLE_KEYS, "reverse")):
        warnings.warn("the flat fields were averaged, since the axis or the angles change", DataWarning, 4)
        return None
    angles = turning.angles_deg + settings.get("angle_offset_deg", 0.0)
    return FlatFields(angles, orientation(source, settings)(turning.ratio))


def _set_upright(
    header: Scan, counts: Counts, axes: np.ndarray
) -> tuple[Scan, Callable[[Sequence[int]], Iterator[np.ndarray]]]:
    """The header on an upright panel, and what reads its views."""
    if (true := tilted(header.geometry, axes)).tilt is None:
        return header, counts.floats
    parts = upright_parts(header, true)
    blank = np.broadcast_to(np.float32(0), (true.views, *parts["geometry"].shape))
    upright = dataclasses.replace(header, data=blank, **parts)
    return upright, lambda indices: upright_views(counts.floats(indices), header.flat, true, indices)


def _pixel_notes(header: Scan, settings: Mapping[str, Any]) -> Iterator[str]:
    if (field := header.field_mm) is not None and "field_mm" not in settings:
        yield "lit field: rows {:.4g} to {:.4g} mm, columns {:.4g} to {:.4g} mm; --field changes it".format(
            *field
        )
    if masked := int((np.isnan(header.flat) & in_field(header.geometry, field)).sum()):
        yield f"bad pixels: {masked} masked ({masked / header.flat.size:.2%} of the panel)"


def _check(output: PathLike, source: Source, say: Callable[[str], None]) -> None:
    """The file keeps every frame; `reconstruct` runs these checks again, and corrects what it can."""
    doubts, unchecked = doubts_about_scan(read_overview(output))
    for doubt in doubts:
        if doubt.code in ("masked", "bowtie"):  # a few are ordinary, and a scanner file may hold the bowtie
            say(doubt.message)
        else:
            warnings.warn(doubt.message, DataWarning, stacklevel=4)
    if not (source.linac or source.calibrated):
        return
    verdicts = {each.code: f"the data cannot tell, since {each.message}" for each in unchecked}
    verdicts |= {each.code: "the data disagree" for each in doubts}
    for code in ("axis", "direction"):
        say(f"{code}: {'not tested' if 'refused' in verdicts else verdicts.get(code, 'the data agree')}")
    if source.linac:
        say(
            f"sides: the {source.linac} reader has not met a real export, and data cannot show a mirror "
            "image; scan a marker once, and `jdcbct export` will say where it lands"
        )


@validated
def convert(
    projections: PathLike,
    output: PathLike,
    *,
    geometry: PathLike | None = None,
    settings: PathLike | None = None,
    say: Callable[[str], None] = lambda line: None,
    progress: Callable[[Iterator[np.ndarray], int], Iterable[np.ndarray]] = lambda views, count: views,
    **values: Any,
) -> None:
    """Turn a scanner's files into a scan file, one view at a time.

    For example, `convert("views/", "scan.h5", geometry="scanner.toml", kvp=80, filters_mm={"Al": 2.5})`.
    docs/import-export.md lists the sources and the settings.

    Args:
        projections: A folder or a pattern of images, an image stack, DICOM projections, a Data Exchange,
            NXtomo or scan file, a vendor's header, or the folder of a Varian or Elekta export.
        output: The scan file to write or replace.
        geometry: RTK's XML, projection matrices, ASTRA's cone vectors, a vendor's header or a TOML file.
        settings: A TOML file of settings, which override the scanner's own.
        say: Receives what was found, a line at a time.
        progress: Takes the iterator of views being written and their number, and yields the same views.
        **values: Settings by their TOML keys, in the units that the keys name. They override the TOML files.
    """
    path, placing = Path(projections), None if geometry is None else Path(geometry)
    files = [] if settings is None else [Path(settings)]
    if placing is not None and placing.suffix.lower() == ".toml":
        files, placing = [placing, *files], None
    chosen = _merged(files, {key: value for key, value in values.items() if value is not None})
    check_output(output, [path, placing, *files, *(v for v in chosen.values() if isinstance(v, Path))])
    source = open_source(path, placing, chosen)
    chosen = {**source.presets, **chosen}
    _check_inputs_survive(output, source)
    for line in source.notes:
        say(line)
    _check_complete(source, chosen)
    header = _header(source, chosen)
    if header.label.date or source.linac:
        say(f"date: {header.label.date or 'none is stated; --date gives one'}")

    field = lit_field(source, chosen, header)
    counts, flat, drift = measured(source, chosen, header.geometry, field)
    exposure = drift if header.tube_output is None else header.tube_output
    header = dataclasses.replace(header, flat=flat, tube_output=exposure, field_mm=field)
    for line in _pixel_notes(header, chosen):
        say(line)
    upright, read = _set_upright(header, counts, axes := panel_axes(source, chosen))
    if chosen.get("find_axis"):
        moved, tilt = aligned(upright.geometry, preview(upright, read), chosen, say)
        offset = header.geometry.detector_offset + (moved.detector_offset - upright.geometry.detector_offset)
        kept = header.flats_by_angle if np.array_equal(moved.angles_deg, header.geometry.angles_deg) else None
        moved = dataclasses.replace(header.geometry, angles_deg=moved.angles_deg, detector_offset=offset)
        header = dataclasses.replace(header, geometry=moved, flats_by_angle=kept)
        upright, read = _set_upright(header, counts, leaning(axes, tilt))
    changed = not np.array_equal(header.geometry.angles_deg, source.stated.get("angles_deg", ()))
    if source.calibrated and (changed or chosen.get("flip_rows") or chosen.get("flip_columns")):
        message = (
            f"the angles or the images are no longer as {placing} has them, so an export may be mirrored or "
            "turned in its frame. If the images are in the opposite order, reverse that file's views instead"
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    count = header.geometry.views
    write_scan(output, upright, progress((counts.read if upright is header else read)(range(count)), count))
    _check(output, source, say)
