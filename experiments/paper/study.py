"""What the experiments share: their arguments, their scans, and the cache that lets a run resume."""

import argparse
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path

import jdcbct
from jdcbct import METHODS
from jdcbct.cli import runtime
from jdcbct.io.native.scan_file import read_geometry
from jdcbct.io.native.truth_file import read_truth, truth_path, write_truth
from jdcbct.simulate import PHANTOMS, SCANNERS, Truth, phantom, scanner_for, simulate_scan

ORDER = (*METHODS[2:], "paper", "default")  # as in the paper's tables: ours last
_VIEWS, _PIXELS, _HISTORIES, _SCATTER_VIEWS = (240, 36), (96, 32), (2e5, 2e4), (36, 6)  # full, then quick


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
        path, scanner, size = self.folder / "scan.h5", scanner_for(self.source), self.quick
        if not path.exists():
            scan, truth = simulate_scan(
                phantom(self.source),
                scanner.geometry(_VIEWS[size], _PIXELS[size]),
                scanner.beam(),
                histories=_HISTORIES[size],
                scatter_view_count=_SCATTER_VIEWS[size],
            )
            write_truth(truth_path(path), truth)
            jdcbct.write_scan(path, scan)
        return path

    @functools.cached_property
    def scan(self) -> jdcbct.Scan:
        widest = max(read_geometry(self.path).shape)
        return jdcbct.read_scan(self.path, max(1, widest // _PIXELS[True]) if self.quick else 1)

    @functools.cached_property
    def truth(self) -> Truth:
        return read_truth(truth_path(self.path))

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
        (self.folder / f"{name}.md").write_text(table)
        print(f"\n{self.name}: {name}\n\n{table}", flush=True)


def parse_cases(description: str | None, arguments: Sequence[str] | None = None) -> list[Case]:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add(
        "sources",
        nargs="*",
        default=list(SCANNERS),
        metavar="SCAN",
        help="NAME.h5 with NAME_truth.h5 beside it, or a phantom to simulate; by default the paper's four",
    )
    add("--quick", action="store_true", help="a tiny size that only shows that the experiment runs")
    add("--methods", nargs="+", choices=ORDER, default=ORDER, help="compare only these")
    add(
        "--output",
        type=Path,
        default=Path(__file__).parents[1] / "output",
        help="what is found here is not computed again; empty it after changing the code",
    )
    given = parser.parse_args(arguments)
    for source in given.sources:
        if source not in PHANTOMS and not (Path(source).is_file() and truth_path(source).is_file()):
            parser.error(
                f"{source} is neither a phantom ({', '.join(PHANTOMS)}) nor a scan file with "
                f"{truth_path(source).name} beside it"
            )
    return [Case(source, given.output, given.quick, given.methods) for source in given.sources]


def main(experiment: Callable[[Case], object], description: str | None) -> None:
    cases = parse_cases(description)
    runtime.configure()
    for case in cases:
        experiment(case)
