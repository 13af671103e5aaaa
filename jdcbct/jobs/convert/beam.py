"""The beam and the panel, from the source and the settings."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

from jdcbct._util.errors import DataWarning, InputError
from jdcbct.data.beam import Beam
from jdcbct.data.scan import AntiScatterGrid, Panel
from jdcbct.io.native.beam_file import read_beam
from jdcbct.io.readers.folder import HDF5_SUFFIXES
from jdcbct.io.readers.settings import TUBE_KEYS, layers_mm
from jdcbct.io.readers.source import Source
from jdcbct.io.text.column import THICKNESS_NAMES, read_column
from jdcbct.io.text.spectrum import read_spectrum
from jdcbct.jobs.convert.placement import orientation
from jdcbct.physics.materials import material
from jdcbct.physics.spectrum import Table, detector_response, tube_spectrum


def _spectrum(source: Source, settings: Mapping[str, Any]) -> Table | None:
    """None where the source's own beam stands."""
    if "spectrum" in settings:
        return read_spectrum(
            settings["spectrum"], settings.get("spectrum_unit"), settings.get("spectrum_values")
        )
    if source.beam is not None and not any(key in settings for key in TUBE_KEYS):
        return None
    values = {**source.stated, **settings}
    if "filters_mm" not in settings:
        layers = " ".join(f"{name}={mm:g}" for name, mm in values["filters_mm"].items()) or "none"
        warnings.warn(
            f"the beam is the header's nominal one ({values['kvp']:g} kVp, filters {layers}), without the "
            "tube's window; give --filters or --spectrum, or see `jdcbct commission`",
            DataWarning,
            stacklevel=2,
        )
    angle, anode = values.get("anode_angle_deg", 12.0), values.get("anode", "W")
    if angle < 1:
        raise InputError(f"an anode angle of {angle:g} looks like radians; --anode-angle is in degrees")
    return tube_spectrum(values["kvp"], values["filters_mm"], angle, anode)


def _response(text: str) -> Table:
    if text.lower() in ("integrating", "counting"):
        return detector_response(text.lower())
    if len(layers := layers_mm(text, "--detector, unless integrating or counting,")) != 1:
        raise InputError("--detector takes one scintillator with its thickness in mm, such as CsI=0.6")
    return detector_response(*layers.popitem())


def beam_of(source: Source, settings: Mapping[str, Any]) -> Beam:
    """What the settings leave unsaid is kept from the source: a new spectrum keeps the panel's response."""
    if "spectrum" in settings and any(key in settings for key in TUBE_KEYS):
        raise InputError("give the beam either as --spectrum or as --kvp with --filters, not both")
    parts = {} if source.beam is None else dict(vars(source.beam))
    parts |= {key: source.stated[key] for key in ("bowtie_mm", "bowtie_material") if key in source.stated}
    if parts.get("bowtie_mm") is not None and settings.get("flip_columns"):
        parts["bowtie_mm"] = parts["bowtie_mm"][::-1]
    if (heel := parts.get("heel")) and settings.get(
        "flip_rows" if "z" in heel.anode_side else "flip_columns"
    ):
        parts["heel"] = dataclasses.replace(
            heel, anode_side=heel.anode_side.translate(str.maketrans("+-", "-+"))
        )
    if "spectrum" in settings and settings["spectrum"].suffix.lower() in HDF5_SUFFIXES:
        saved = vars(read_beam(settings["spectrum"]))
        parts |= {k: v for k, v in saved.items() if saved["bowtie_mm"] is not None or "bowtie" not in k}
    elif (spectrum := _spectrum(source, settings)) is not None:
        parts["energy_kev"], parts["photon_fraction"] = spectrum
    if "detector" in settings:
        parts["detector_energy_kev"], parts["detector_response"] = _response(settings["detector"])
        parts["screen"] = None
    if "bowtie" in settings:
        columns = source.images.shape[0 if orientation(source, settings).transpose else 1]
        parts["bowtie_mm"] = read_column(settings["bowtie"], THICKNESS_NAMES, columns)[0]
    if "bowtie_material" in settings:
        material(settings["bowtie_material"])
    return Beam(
        **parts | {k: settings[k] for k in ("bowtie_material", "background_fraction") if k in settings}
    )


def panel_of(source: Source, settings: Mapping[str, Any]) -> Panel:
    changes = {key: settings[key] for key in ("glare_fraction", "glare_sigma_mm") if key in settings}
    if grid := {key.removeprefix("grid_"): v for key, v in settings.items() if key.startswith("grid_")}:
        changes["grid"] = AntiScatterGrid(**grid)
    gain = None if source.panel.gain is None else orientation(source, settings)(source.panel.gain)
    return dataclasses.replace(source.panel, gain=gain, **changes)
