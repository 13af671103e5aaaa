"""The spectrum, the filter and the bowtie in the calibration that a TrueBeam export carries."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct.data.beam import Beam
from jdcbct.data.doubts import warn
from jdcbct.geometry.grid import centred
from jdcbct.io.readers.input_scan import InputScan
from jdcbct.io.readers.linacs.files import find_below
from jdcbct.io.readers.settings import Settings
from jdcbct.io.readers.stack import Stack
from jdcbct.io.text.decoding import number
from jdcbct.io.text.xml_file import descendants, number_in, read_xml, text_in
from jdcbct.physics.materials import material

# A material with an unknown name is taken as one of these if its attenuation matches.
_METALS = ("Al", "Ti", "Cu")
_MATCH_ABOVE_KEV = 30
_SAME_ATTENUATION_SHARE = 0.1
_SAME_VOLTAGE_KV = 0.5

# The air scan shows which way round the bowtie lies.
_LEAST_RELIEF_MM = 1  # a flatter bowtie leaves no trace there
_COLUMN_PERCENTILE = 75  # stands for a column's lit rows
_LIT_SHARE = 0.03  # of the brightest column
_LEAST_CORRELATION = 0.8  # of the bowtie's thickness with the air scan's line integral
_CLEARLY_BETTER = 1e-3  # a symmetric bowtie keeps its stated direction


@dataclasses.dataclass(frozen=True)
class _Calibration:
    """The file Calibration.xml, which lists spectra, filters, bowties and materials."""

    path: Path
    document: Any

    def entry(self, kind: str, name: str) -> Any:
        """The element of that kind whose Id is `name`, or None."""
        entries = descendants(self.document, f"{kind}Properties")
        return next((entry for entry in entries if text_in(entry, "Id").lower() == name.lower()), None)

    def spectrum_entry(self, kvp: float) -> Any:
        for entry in descendants(self.document, "SpectrumProperties"):
            if abs(number_in(entry, self.path, "Voltage", default=0) - kvp) < _SAME_VOLTAGE_KV:
                return entry
        return None

    def floats(self, entry: Any, name: str) -> Float[np.ndarray, " _"]:
        lists = descendants(entry, name)
        cells = descendants(lists[0], "float") if lists else []
        return np.array([number(cell.text or "", f"<{name}> in {self.path}") for cell in cells])

    def energies_kev(self, count: int) -> Float[np.ndarray, " _"]:
        bin_kev = number_in(self.document, self.path, "EnergyBinWidth", default=1.0)
        return 1 + bin_kev * np.arange(count, dtype=float)

    def substance(self, entry: Any) -> str:
        """What a filter or a bowtie is made of: by its name, or else by the file's own attenuation table."""
        name = text_in(entry, "Material")
        try:
            return material(name).name
        except InputError:
            described = self.entry("Material", name)
        listed_per_mm = np.zeros(0) if described is None else self.floats(described, "AttenuationCoefficient")
        energy_kev = self.energies_kev(len(listed_per_mm))
        compared = energy_kev > _MATCH_ABOVE_KEV
        if compared.any():
            for metal in _METALS:
                ratio = listed_per_mm[compared] / material(metal).attenuation_per_mm(energy_kev[compared])
                if abs(np.median(ratio) - 1) < _SAME_ATTENUATION_SHARE:
                    return metal
        raise InputError(
            f"{self.path} names the unknown material {name[:40]!r}; give --spectrum and --bowtie"
        )

    def warn_unused(self, reason: str) -> None:
        warn("ignored", f"{self.path} {reason}, so that part of it is not used")


def _with_spectrum(scan: InputScan, calibration: _Calibration, kvp: float, filter_name: str) -> InputScan:
    """The tube's spectrum at the scan's voltage, behind the scan's filter."""
    entry = calibration.spectrum_entry(kvp)
    if entry is None:
        calibration.warn_unused(f"has no spectrum at {kvp:g} kV")
        return scan
    photons = calibration.floats(entry, "Flux")
    energy_kev = calibration.energies_kev(len(photons))
    filtration = "no filter"
    if filter_name.lower() != "none":
        filter_entry = calibration.entry("Filter", filter_name)
        if filter_entry is None:
            calibration.warn_unused(f"does not describe the scan's filter, {filter_name[:40]!r}")
            return scan
        thickness_mm = number_in(filter_entry, calibration.path, "Thickness")
        if thickness_mm > 0:
            substance = calibration.substance(filter_entry)
            photons = photons * np.exp(-thickness_mm * material(substance).attenuation_per_mm(energy_kev))
            filtration = f"{thickness_mm:g} mm of {substance}"
    try:
        beam = Beam(energy_kev, photons)
    except InputError as error:
        raise InputError(f"{calibration.path} is damaged: {error}; or give --spectrum") from None
    note = f"spectrum: the export's at {kvp:g} kV, taken as photons, behind {filtration}"
    return dataclasses.replace(scan, beam=beam).with_notes(note)


def _thicknesses_mm(
    calibration: _Calibration, entry: Any, slopes: Float[np.ndarray, " columns"]
) -> Float[np.ndarray, "2 columns"]:
    """The bowtie's thickness along rays of these slopes: with its coordinate as stated, and reversed."""
    coordinate_mm = calibration.floats(entry, "Coordinate")
    profile_mm = calibration.floats(entry, "Profile")
    if len(coordinate_mm) != len(profile_mm) or len(coordinate_mm) < 2 or profile_mm.min() < 0:
        raise InputError(
            f"{calibration.path} is damaged: the bowtie's profile does not fit its places; or give --bowtie"
        )
    order = np.argsort(coordinate_mm)
    crossing_mm = slopes * number_in(entry, calibration.path, "SourceDist")
    depths_mm = [np.interp(sign * crossing_mm, coordinate_mm[order], profile_mm[order]) for sign in (1, -1)]
    return np.array(depths_mm) * np.hypot(1, slopes)


def _shown_by_air_scan(
    candidates_mm: Float[np.ndarray, "2 columns"], flat: Stack
) -> Float[np.ndarray, " columns"] | None:
    """The candidate whose thickness follows the air scan's shading, if either does."""
    air = np.percentile(flat.mean(), _COLUMN_PERCENTILE, axis=0)
    is_lit = air > _LIT_SHARE * air.max()
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        shading = -np.log(air[is_lit])
        correlations = [np.corrcoef(candidate[is_lit], shading)[0, 1] for candidate in candidates_mm]
    as_stated, reversed_ = np.nan_to_num(correlations)
    if max(as_stated, reversed_) < _LEAST_CORRELATION:
        return None
    return candidates_mm[1] if reversed_ > as_stated + _CLEARLY_BETTER else candidates_mm[0]


def _with_bowtie(scan: InputScan, calibration: _Calibration, name: str) -> InputScan:
    """The bowtie's thickness on the ray to each column."""
    entry = calibration.entry("Bowtie", name)
    stated = scan.stated
    if entry is None or stated.pixel_size_mm is None or stated.source_to_detector_mm is None:
        calibration.warn_unused(f"does not place the scan's bowtie, {name[:40]!r}")
        return scan
    column_offset_mm = np.asarray(stated.detector_offset_mm)[:, 1].mean()
    columns_mm = centred(scan.images.shape[1], stated.pixel_size_mm[1]) + column_offset_mm
    candidates_mm = _thicknesses_mm(calibration, entry, columns_mm / np.mean(stated.source_to_detector_mm))
    thickness_mm = max(candidates_mm, key=np.ptp)
    direction = "not checked against an air scan"
    flat = scan.flat
    if flat is not None and flat.shape == scan.images.shape and np.ptp(thickness_mm) > _LEAST_RELIEF_MM:
        thickness_mm = _shown_by_air_scan(candidates_mm, flat)
        if thickness_mm is None:
            calibration.warn_unused("has a bowtie that the air scan does not show")
            return scan
        direction = "the way round that the air scan shows"
    substance = calibration.substance(entry)
    extent = f"{thickness_mm.min():.1f} to {thickness_mm.max():.1f} mm"
    scan = scan.stating(bowtie_mm=thickness_mm, bowtie_material=substance)
    return scan.with_notes(f"bowtie: the export's, {extent} of {substance}, {direction}")


def with_calibrated_beam(
    scan: InputScan, root: Path, filter_name: str, bowtie_name: str, settings: Settings
) -> InputScan:
    """Give a scan the spectrum and the bowtie in its export's calibration, if it has one.

    What the calibration does not give is left to the presets and to the flat field.

    Args:
        scan: The scan so far, with its air scans.
        root: The export's top folder.
        filter_name: The scan's filter, as Scan.xml names it.
        bowtie_name: The scan's bowtie, likewise.
        settings: What the user gave. Their own spectrum or bowtie comes first.
    """
    files = find_below(root, "Calibrations/ASC*/*/Calibration.xml")
    if not files:
        return scan
    calibration = _Calibration(files[-1], read_xml(files[-1]))
    if settings.spectrum is None and scan.stated.kvp is not None:
        scan = _with_spectrum(scan, calibration, scan.stated.kvp, filter_name)
    if settings.bowtie is None and bowtie_name.lower() not in ("", "none"):
        scan = _with_bowtie(scan, calibration, bowtie_name)
    return scan
