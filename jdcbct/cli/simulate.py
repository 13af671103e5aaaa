"""`jdcbct simulate`."""

import argparse
import dataclasses
from pathlib import Path

import jax
import numpy as np

from jdcbct._util.errors import InputError
from jdcbct._util.limits import check_scan_size
from jdcbct.cli import runtime
from jdcbct.data.beam import Beam
from jdcbct.data.scan import Panel
from jdcbct.geometry.views import Geometry
from jdcbct.io.atomic import check_outputs, together
from jdcbct.io.native.scan_file import write_scan
from jdcbct.io.native.scanner_file import read_scanner
from jdcbct.io.native.truth_file import read_red_volume, truth_path, write_truth
from jdcbct.io.text.phantom_file import read_layout
from jdcbct.report.summary import printable
from jdcbct.simulate import (
    PHANTOMS,
    SCANNERS,
    Phantom,
    cylinder_phantom,
    phantom,
    placed,
    scanner_for,
    simulate_scan,
    volume_phantom,
    with_couch,
)
from jdcbct.simulate.catalogue import layout_phantom


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "phantoms:\n" + "\n".join(f"  {name:9} {text}" for name, text in PHANTOMS.items())
    add = parser.add_argument
    add(
        "phantom",
        metavar="PHANTOM",
        help="a name below, a TOML file, or a RED volume: a result file, MHA, NRRD or NIfTI",
    )
    add("-o", "--output", type=Path, required=True, metavar="SCAN.h5", help="the truth is written beside it")
    add(
        "--scanner",
        help=f"a scanner file, or one of {', '.join(SCANNERS)}; default: the phantom's own, or head",
    )
    add("--shift", type=float, nargs=3, metavar=("X", "Y", "Z"), help="move the phantom, in mm")
    add("--turn", type=float, metavar="DEG", help="turn it about z, from x towards y")
    add("--tilt", type=float, metavar="DEG", help="then tilt it about x; 180 lays it end for end")
    add("--couch", type=float, nargs="?", const=420.0, metavar="MM", help="lay it on a couch this wide (420)")
    add("--views", type=int, metavar="N", help="over a full turn; default: 360")
    add("--pixels", type=int, metavar="N", help="across the panel; default: 128, or a scanner file's")
    add("--paper-size", action="store_true", help="720 views of 256 pixels a side")
    add("--kvp", type=float, help="default: 120")
    add("--filters", nargs="+", action="extend", metavar="MATERIAL=MM", help="replace the scanner's")
    add("--photons", type=float, default=2e6, metavar="N", help="in an open pixel (2e6); 0 gives no noise")
    add("--no-scatter", action="store_true")
    add("--histories", type=float, default=2e5, metavar="N", help="of the Monte Carlo, at each of 24 views")
    add("--material", metavar="NAME", help="of the cylinder, as in acrylic or C2H4@0.94; default: water")
    add("--diameter", type=float, metavar="MM", help="of the cylinder; default: 200")
    add("--height", type=float, metavar="MM", help="of the cylinder; default: half its diameter")
    add("--seed", type=int, default=0, help="of the noise and the Monte Carlo")
    add("--quiet", action="store_true", help="show errors only")


def _phantom(arguments: argparse.Namespace) -> Phantom:
    name = arguments.phantom
    options = {
        "substance": arguments.material,
        "diameter_mm": arguments.diameter,
        "height_mm": arguments.height,
    }
    given = {key: value for key, value in options.items() if value is not None}
    if name == "cylinder":
        return cylinder_phantom(**given)
    if given:
        raise InputError(f"--material, --diameter and --height are for the cylinder only, not for {name}")
    if name in PHANTOMS:
        return phantom(name)
    if not Path(name).is_file():
        raise InputError(f"{name} is neither a file nor a phantom; choose from {', '.join(PHANTOMS)}")
    if name.lower().endswith(".toml"):
        return layout_phantom(layout := read_layout(name), f"the phantom {layout.name}")
    return volume_phantom(*read_red_volume(name), name=Path(name).name)


def _commissioned(arguments: argparse.Namespace, views: int) -> tuple[Geometry, Beam, Panel]:
    if not Path(arguments.scanner).is_file():
        raise InputError(f"{arguments.scanner} is neither a scanner file nor one of {', '.join(SCANNERS)}")
    if arguments.kvp is not None or arguments.filters or arguments.paper_size:
        raise InputError(
            "a scanner file holds the beam and the panel; leave out --kvp, --filters and --paper-size"
        )
    scanner = read_scanner(arguments.scanner)
    rows, columns = scanner.geometry.shape
    pixels = columns if arguments.pixels is None else arguments.pixels
    if views < 1 or pixels < 8:
        raise InputError(f"a scan needs at least 1 view and 8 columns, not {views} and {pixels}")
    check_scan_size(views, rows := max(1, round(rows * pixels / columns)), pixels)
    geometry = scanner.geometry.resampled((rows, pixels))[np.zeros(views, int)]
    geometry = dataclasses.replace(geometry, angles_deg=np.float32(np.arange(views) * 360 / views))
    return geometry, scanner.beam_for(geometry), scanner.panel


def _scanner(arguments: argparse.Namespace) -> tuple[Geometry, Beam, Panel]:
    scale = 2 if arguments.paper_size else 1
    views = 360 * scale if arguments.views is None else arguments.views
    if arguments.scanner not in (None, *SCANNERS):
        return _commissioned(arguments, views)
    scanner = scanner_for(arguments.scanner or arguments.phantom)
    filters_mm: dict[str, float] = {}
    for entry in arguments.filters or ():
        try:
            name, thickness = entry.replace(":", "=").rsplit("=", 1)
            filters_mm[name] = filters_mm.get(name, 0.0) + float(thickness)
        except ValueError:
            raise InputError(f"a filter is a material and its mm, as in Al=2.5, not {entry!r}") from None
    kvp = scanner.kvp if arguments.kvp is None else arguments.kvp
    scanner = dataclasses.replace(scanner, kvp=kvp, filters_mm=filters_mm or scanner.filters_mm)
    geometry = scanner.geometry(views, 128 * scale if arguments.pixels is None else arguments.pixels)
    return geometry, scanner.beam(), Panel()


def run(arguments: argparse.Namespace) -> None:
    beside = truth_path(arguments.output)
    inputs = [name for name in (arguments.phantom, arguments.scanner) if name not in PHANTOMS]
    check_outputs([arguments.output, beside], inputs)
    if not 0 <= arguments.seed < 2**32:
        raise InputError(f"the seed must be from 0 to {2**32 - 1}, not {arguments.seed}")
    specimen, (geometry, beam, panel) = _phantom(arguments), _scanner(arguments)
    if arguments.shift or arguments.turn or arguments.tilt:
        specimen = placed(specimen, arguments.shift or (0, 0, 0), arguments.turn or 0, arguments.tilt or 0)
    if arguments.couch is not None:
        specimen = with_couch(specimen, arguments.couch)
    runtime.configure()
    scan, truth = simulate_scan(
        specimen,
        geometry,
        beam,
        panel,
        photons=arguments.photons,
        scatter=not arguments.no_scatter,
        histories=arguments.histories,
        key=jax.random.key(arguments.seed),
        progress=not arguments.quiet,
    )
    with together():
        write_truth(beside, truth)
        write_scan(arguments.output, scan)
    if not arguments.quiet:
        rows, columns = geometry.shape
        print(f"wrote {arguments.output} and {beside}: {geometry.views} views of {rows} × {columns} pixels")
        print(printable(truth.description))
