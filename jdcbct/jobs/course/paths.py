"""Which scan files a course has, and where their results go."""

import collections
import os
from pathlib import Path

from jdcbct._util.errors import InputError

_HDF5_ENDINGS = (".h5", ".hdf5", ".hdf")


def scans_in(paths: list[Path]) -> list[Path]:
    """The scan files that these paths name, each once. A folder stands for the scan files in it."""
    by_real_path: dict[Path, Path] = {}
    for path in paths:
        scans = _scans_in_folder(path) if path.is_dir() else [path]
        for scan in scans:
            by_real_path.setdefault(scan.resolve(), scan)
    if not by_real_path:
        raise InputError("no scan was given; give scan files, or folders of them")
    return list(by_real_path.values())


def _scans_in_folder(folder: Path) -> list[Path]:
    not_hidden = sorted(folder.glob("[!.]*"))
    scans = [path for path in not_hidden if path.suffix.lower() in _HDF5_ENDINGS]
    if not scans:
        raise InputError(f"the folder {folder} holds no scan files; make them with `jdcbct convert`")
    return scans


def result_names(scans: list[Path]) -> list[str]:
    """A name for each scan's result, without an ending.

    It is the scan's own name, after as many of its folders' names as tell it from the other scans. Names
    that differ only in case count as equal, as they do on some file systems.
    """
    path_parts = []
    for scan in scans:
        folders = Path(os.path.abspath(scan)).parent.parts[1:]
        path_parts.append((*folders, scan.stem))
    depths = [1] * len(scans)
    for _ in range(max(len(parts) for parts in path_parts)):
        names = ["_".join(parts[-depth:]) for parts, depth in zip(path_parts, depths, strict=True)]
        counts = collections.Counter(name.casefold() for name in names)
        clashing = [index for index, name in enumerate(names) if counts[name.casefold()] > 1]
        if not clashing:
            return names
        for index in clashing:
            depths[index] += 1
    raise InputError(
        f"{scans[clashing[0]]} and {scans[clashing[1]]} would give results of one name; rename one"
    )


def make_folder(path: Path, option: str) -> None:
    """Make an output folder if there is none. `option` is what a refusal calls it."""
    is_named_as_a_file = path.suffix.lower() in (*_HDF5_ENDINGS, ".html")
    if not path.is_dir() and (path.exists() or is_named_as_a_file):
        raise InputError(f"for several scans {option} names a folder, not the file {path}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist; create it first")
    path.mkdir(exist_ok=True)
