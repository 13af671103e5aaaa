"""`jdcbct convert`: every setting of the TOML file is also a flag."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from jdcbct.io.native import hdf5
from jdcbct.io.native.beam_file import load_beam
from jdcbct.io.native.scan_file import read_geometry
from jdcbct.io.readers.settings import SETTINGS, flag
from jdcbct.jobs.convert import convert
from jdcbct.report.summary import describe_geometry, describe_spectrum, printable


def _options(key: str) -> dict[str, Any]:
    kind = SETTINGS[key].kind
    if kind == "switch":
        return {"action": "store_const", "const": True}
    if isinstance(kind, tuple):
        return {"metavar": "{" + ",".join(kind) + "}"}
    if kind == "layers":
        return {"nargs": "+", "action": "extend", "metavar": "MATERIAL=MM"}
    if kind == "shape":
        return {"nargs": 2, "metavar": ("ROWS", "COLUMNS")}
    unit = key.rpartition("_")[2].upper() if key.endswith(("_mm", "_deg")) else "VALUE"
    counts = {"pair": "+" if key == "pixel_size_mm" else 2, "four": 4}
    words = {"file": "FILE", "angles": "FILE", "date": "DATE"}
    return {"nargs": counts.get(kind), "metavar": words.get(kind, unit)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "projections",
        metavar="PROJECTIONS",
        help="a Varian or Elekta export, a folder or quoted pattern of images, or a TIFF, MHA/MHD, DICOM, "
        "HDF5, NeXus, .npy, .npz, .mat, raw, .xtekct or .log file",
    )
    parser.add_argument("-o", "--output", required=True, metavar="SCAN.h5")
    parser.add_argument(
        "--geometry",
        metavar="FILE",
        help="RTK's .xml; matrices or ASTRA's cone vectors, as text or arrays; a .toml, .xtekct or .log",
    )
    parser.add_argument(
        "--settings", metavar="FILE", help="a TOML file of any values below; flags override it"
    )
    groups = {
        name: parser.add_argument_group(name) for name in dict.fromkeys(s.group for s in SETTINGS.values())
    }
    for key, setting in SETTINGS.items():
        groups[setting.group].add_argument(flag(key), dest=key, help=setting.help, **_options(key))


def _progress(views: Iterator[np.ndarray], count: int) -> Iterator[np.ndarray]:
    yield from tqdm(views, total=count, unit="view", leave=False, disable=None, delay=1)


def _say(line: str) -> None:
    print(printable(line))


def run(arguments: argparse.Namespace) -> None:
    convert(
        arguments.projections,
        arguments.output,
        geometry=arguments.geometry,
        settings=arguments.settings,
        say=_say,
        progress=_progress,
        **{key: getattr(arguments, key) for key in SETTINGS},
    )
    for name, value in describe_geometry(read_geometry(arguments.output)).items():
        _say(f"{name}: {value}")
    with hdf5.opened(arguments.output) as file:
        _say(f"spectrum: {describe_spectrum(load_beam(file))}")
    _say(f"wrote {arguments.output}")
