"""Which linac's export a path belongs to."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jdcbct._util.errors import InputError
from jdcbct.io.readers.folder import image_files, listed
from jdcbct.io.readers.linacs.frames import below
from jdcbct.io.readers.linacs.obi import read_obi
from jdcbct.io.readers.linacs.truebeam import read_truebeam
from jdcbct.io.readers.linacs.xvi import read_xvi
from jdcbct.io.readers.source import Source

# Each reader, with its header, its frames' names, and where they lie under a folder that a user may name.
_EXPORTS = (
    (read_truebeam, "Scan.xml", "Proj_*.xim", ("", "*/", "Acquisitions/*/", "*/Acquisitions/*/")),
    (read_obi, "ProjectionInfo.xml", "Proj_*.hnd", ("", "Scan*/", "*/Scan*/")),
    (read_xvi, "_Frames.xml", "[0-9]*.his", ("", "img_*/", "IMAGES/img_*/", "patient_*/IMAGES/img_*/")),
)


def find_export(path: Path) -> Callable[[Mapping[str, Any]], Source] | None:
    """The reader of the export that a folder, a header or a frame names. It takes the settings."""
    if path.is_dir() and len(image_files(path)) > 2:  # pictures that were made from an export come first
        return None
    for read, header, frames, places in _EXPORTS:
        named = path.name.lower() == header.lower() or path.suffix.lower() == Path(frames).suffix
        if not (path.is_dir() or (named and listed(path))):
            continue
        top = path if path.is_dir() else path.parent
        found = next(filter(None, (below(top, place + frames) for place in places)), [])
        if len(folders := sorted({file.parent for file in found})) > 1:
            raise InputError(
                f"{top} holds {len(folders)} scans; name the folder of one, such as {folders[0]} or "
                f"{folders[1]}"
            )
        if found:
            return functools.partial(read, found)
        if named or below(top, "Acquisitions" if read is read_truebeam else header):
            raise InputError(f"{top} has no frames named {places[-2]}{frames}; copy the whole export again")
    return None
