"""What the experiments share: their arguments, their scans, and the cache that lets a run resume."""

import argparse
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jdcbct
from jdcbct.io.native.scan_file import read_geometry
from jdcbct.io.native.truth_file import truth_path, write_truth
from jdcbct.simulate import PHANTOMS, SCANNERS, Truth, scanner_for

# As in the paper's tables, with ours last.
ORDER = ("uncorrected", "ibhc", "pmsc", "fasks", "polysks", "paper", "default")


class _Size(NamedTuple):
    """Of a simulated scan."""

    views: int
    pixels: int
    histories: float
    scatter_views: int


_FULL = _Size(views=240, pixels=96, histories=2e5, scatter_views=36)
_QUICK = _Size(views=36, pixels=32, histories=2e4, scatter_views=6)


@dataclasses.dataclass(frozen=True)
class Case:
    """One scan with its truth. `source` is a scan file, or a phantom to simulate when first needed."""

    source: str
    output: Path
    quick: bool = False
    methods: Sequence[str] = ORDER

    @property
    def name(self) -> str:
        return f"simulated_{self.source}" if self.source in PHANTOMS else Path(self.source).stem

    @property
    def folder(self) -> Path:
        folder = self.output / (f"{self.name}_quick" if self.quick else self.name)
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    @functools.cached_property
    def path(self) -> Path:
        if self.source not in PHANTOMS:
            return Path(self.source)
        path = self.folder / "scan.h5"
        if not path.exists():
            scanner = scanner_for(self.source)
            size = _QUICK if self.quick else _FULL
            scan, truth = jdcbct.simulate_scan(
                jdcbct.phantom(self.source),
                scanner.geometry(size.views, size.pixels),
                scanner.beam(),
                histories=size.histories,
                scatter_view_count=size.scatter_views,
            )
            write_truth(truth_path(path), truth)
            jdcbct.write_scan(path, scan)
        return path

    @functools.cached_property
    def scan(self) -> jdcbct.Scan:
        if not self.quick:
            return jdcbct.read_scan(self.path)
        pixels = max(read_geometry(self.path).shape)
        return jdcbct.read_scan(self.path, binning=max(1, pixels // _QUICK.pixels))

    @functools.cached_property
    def truth(self) -> Truth:
        return jdcbct.read_truth(truth_path(self.path))

    @functools.cached_property
    def cache(self) -> Path:
        """Named after the scan file's bytes, so that another scan of the same name starts afresh."""
        with self.path.open("rb") as file:
            cache = self.folder / hashlib.file_digest(file, "sha256").hexdigest()[:12]
        cache.mkdir(exist_ok=True)
        return cache

    def cached(self, label: str, compute: Callable[[], jdcbct.Result]) -> jdcbct.Result:
        path = self.cache / f"{label}.h5"
        if not path.exists():
            print(f"{self.name}: reconstructing {label}", flush=True)
            jdcbct.write_result(path, compute())
        return jdcbct.read_result(path)

    def result(self, method: str) -> jdcbct.Result:
        return self.cached(method, lambda: jdcbct.reconstruct(self.scan, method=method))

    def results(self) -> dict[str, jdcbct.Result]:
        return {method: self.result(method) for method in self.methods}

    def publish(self, name: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """Print a Markdown table and keep it in the case's folder."""
        table = "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
        (self.folder / f"{name}.md").write_text(table, encoding="utf-8")
        print(f"\n{self.name}: {name}\n\n{table}", flush=True)


def parse_cases(description: str | None, arguments: Sequence[str] | None = None) -> list[Case]:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "sources",
        nargs="*",
        default=list(SCANNERS),
        metavar="SCAN",
        help="NAME.h5 with NAME_truth.h5 beside it, or a phantom to simulate; by default the paper's four",
    )
    parser.add_argument(
        "--quick", action="store_true", help="a tiny size that only shows that the experiment runs"
    )
    parser.add_argument("--methods", nargs="+", choices=ORDER, default=ORDER, help="compare only these")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(__file__).parents[1] / "output",
        help="what is found here is not computed again; empty it after changing the code",
    )
    given = parser.parse_args(arguments)
    for source in given.sources:
        has_truth = Path(source).is_file() and truth_path(source).is_file()
        if source not in PHANTOMS and not has_truth:
            parser.error(
                f"{source} is neither a phantom ({', '.join(PHANTOMS)}) nor a scan file with "
                f"{truth_path(source).name} beside it"
            )
    return [Case(source, given.output, given.quick, given.methods) for source in given.sources]
