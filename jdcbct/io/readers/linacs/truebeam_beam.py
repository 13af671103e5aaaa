"""The spectrum, the filter and the bowtie in the calibration that a TrueBeam export carries."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import DataWarning, InputError
from jdcbct.data.beam import Beam
from jdcbct.geometry.grid import centred
from jdcbct.io.readers.linacs.frames import below
from jdcbct.io.readers.source import Source
from jdcbct.io.text.decoding import number
from jdcbct.io.text.xml_file import descendants, number_in, read_xml, text_in
from jdcbct.physics.materials import material

_METALS = ("Al", "Ti", "Cu")
_LEAST_MATCH = 0.8  # the correlation of a bowtie's thickness with the air scan's shading


@dataclasses.dataclass(frozen=True)
class _Calibration:
    path: Path
    root: Any

    def entry(self, kind: str, name: str) -> Any:
        found = descendants(self.root, f"{kind}Properties")
        return next((each for each in found if text_in(each, "Id").lower() == name.lower()), None)

    def floats(self, entry: Any, name: str) -> Float[np.ndarray, " _"]:
        lists = descendants(entry, name)[:1]
        cells = (cell for each in lists for cell in descendants(each, "float"))
        return np.array([number(cell.text or "", f"<{name}> in {self.path}") for cell in cells])

    def energies_kev(self, count: int) -> Float[np.ndarray, " _"]:
        return 1 + number_in(self.root, self.path, "EnergyBinWidth", default=1.0) * np.arange(
            count, dtype=float
        )

    def substance(self, entry: Any) -> str:
        """By its name, or else by the calibration's own table of its attenuation."""
        name = text_in(entry, "Material")
        try:
            return material(name).name
        except InputError:
            listed = self.entry("Material", name)
        table = np.zeros(0) if listed is None else self.floats(listed, "AttenuationCoefficient")
        energy = self.energies_kev(len(table))
        for metal in _METALS if (used := energy > 30).any() else ():
            if abs(np.median(table[used] / material(metal).attenuation_per_mm(energy[used])) - 1) < 0.1:
                return metal
        raise InputError(
            f"{self.path} names the unknown material {name[:40]!r}; give --spectrum and --bowtie"
        )


def _spectrum(book: _Calibration, kvp: float, foil: str) -> tuple[Beam | None, str]:
    spectra = descendants(book.root, "SpectrumProperties")
    entry = next((s for s in spectra if abs(number_in(s, book.path, "Voltage", default=0) - kvp) < 0.5), None)
    if entry is None:
        return None, f"has no spectrum at {kvp:g} kV"
    flux, layer = book.floats(entry, "Flux"), "no filter"
    energy = book.energies_kev(len(flux))
    if foil.lower() != "none":
        if (listed := book.entry("Filter", foil)) is None:
            return None, f"does not describe the scan's filter, {foil[:40]!r}"
        if (thickness := number_in(listed, book.path, "Thickness")) > 0:
            flux = flux * np.exp(
                -thickness * material(name := book.substance(listed)).attenuation_per_mm(energy)
            )
            layer = f"{thickness:g} mm of {name}"
    try:
        beam = Beam(energy, flux)
    except InputError as error:
        raise InputError(f"{book.path} is damaged: {error}; or give --spectrum") from None
    return beam, f"spectrum: the export's at {kvp:g} kV, taken as photons, behind {layer}"


def _bowtie(book: _Calibration, name: str, source: Source) -> tuple[dict[str, Any], str]:
    """Its thickness on the ray to each column. The air scan tells which way its coordinate runs."""
    entry, stated = book.entry("Bowtie", name), source.stated
    if entry is None or not {"pixel_size_mm", "source_to_detector_mm"} <= stated.keys():
        return {}, f"does not place the scan's bowtie, {name[:40]!r}"
    at, profile = book.floats(entry, "Coordinate"), book.floats(entry, "Profile")
    if len(at) != len(profile) or len(at) < 2 or profile.min() < 0:
        raise InputError(
            f"{book.path} is damaged: the bowtie's profile does not fit its places; or give --bowtie"
        )
    across = (
        centred(source.images.shape[1], stated["pixel_size_mm"][1])
        + stated["detector_offset_mm"][:, 1].mean()
    )
    slope, order = across / np.mean(stated["source_to_detector_mm"]), np.argsort(at)
    place = slope * number_in(entry, book.path, "SourceDist")
    ways = [np.interp(sign * place, at[order], profile[order]) * np.hypot(1, slope) for sign in (1, -1)]
    thickness, checked = max(ways, key=np.ptp), "not checked against an air scan"
    if source.flat is not None and source.flat.shape == source.images.shape and np.ptp(thickness) > 1:
        air = np.percentile(source.flat.mean(), 75, axis=0)
        lit = air > 0.03 * air.max()
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            matches = np.nan_to_num([np.corrcoef(way[lit], -np.log(air[lit]))[0, 1] for way in ways])
        if max(matches) < _LEAST_MATCH:
            return {}, "has a bowtie that the air scan does not show"
        thickness, checked = (
            ways[int(matches[1] > matches[0] + 1e-3)],
            "the way round that the air scan shows",
        )
    substance = book.substance(entry)
    note = (
        f"bowtie: the export's, {thickness.min():.1f} to {thickness.max():.1f} mm of {substance}, {checked}"
    )
    return {"bowtie_mm": thickness, "bowtie_material": substance}, note


def with_beam(source: Source, root: Path, foil: str, bowtie: str, settings: Mapping[str, Any]) -> Source:
    """What the calibration does not give is left to the presets and to the flat field."""
    if not (files := below(root, "Calibrations/ASC*/*/Calibration.xml")):
        return source
    book, beam, outcomes = _Calibration(files[-1], read_xml(files[-1])), None, []
    found: dict[str, Any] = {}
    if "spectrum" not in settings and "kvp" in source.stated:
        beam, text = _spectrum(book, source.stated["kvp"], foil)
        outcomes.append((beam is not None, text))
    if "bowtie" not in settings and bowtie.lower() not in ("", "none"):
        found, text = _bowtie(book, bowtie, source)
        outcomes.append((bool(found), text))
    for text in (text for used, text in outcomes if not used):
        warnings.warn(f"{book.path} {text}, so that part of it is not used", DataWarning, stacklevel=2)
    notes = (*source.notes, *(text for used, text in outcomes if used))
    return dataclasses.replace(source, beam=beam, stated={**source.stated, **found}, notes=notes)
