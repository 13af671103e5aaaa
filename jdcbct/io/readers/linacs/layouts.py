"""Where each kind of export keeps its frames, which is how the export is recognised."""

import dataclasses
from pathlib import Path

from jdcbct._util.errors import InputError
from jdcbct.io.readers.folder import MOST_PREVIEWS
from jdcbct.io.readers.linacs.files import find_below, find_first
from jdcbct.io.readers.listing import listed, picture_files, suffix_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class ExportLayout:
    """The names in one kind of export.

    Attributes:
        header: The name of its header.
        frames: The pattern of its frames' names.
        places: Where the frames may lie under a folder that a user names, the nearest first.
        usual_place: The one of those that a refusal names.
        landmark: A file or folder that shows a folder to be such an export, even if it has no frames.
    """

    header: str
    frames: str
    places: tuple[str, ...]
    usual_place: str
    landmark: str

    def frames_at(self, path: Path) -> list[Path]:
        """The frames of the export that a folder, a header or a frame names; none if it is not this kind."""
        is_own_file = path.name.lower() == self.header.lower() or suffix_of(path) == Path(self.frames).suffix
        if path.is_dir():
            if len(picture_files(path)) > MOST_PREVIEWS:  # pictures that were made from an export come first
                return []
            top = path
        elif is_own_file and listed(path):
            top = path.parent
        else:
            return []
        files = find_first(top, [place + self.frames for place in self.places])
        folders = sorted({file.parent for file in files})
        if len(folders) > 1:
            raise InputError(
                f"{top} holds {len(folders)} scans; name the folder of one, such as {folders[0]} or "
                f"{folders[1]}"
            )
        if not files and (is_own_file or find_below(top, self.landmark)):
            raise InputError(
                f"{top} has no frames named {self.usual_place}{self.frames}; copy the whole export again"
            )
        return files


TRUEBEAM = ExportLayout(
    header="Scan.xml",
    frames="Proj_*.xim",
    places=("", "*/", "Acquisitions/*/", "*/Acquisitions/*/"),
    usual_place="Acquisitions/*/",
    landmark="Acquisitions",
)
OBI = ExportLayout(
    header="ProjectionInfo.xml",
    frames="Proj_*.hnd",
    places=("", "Scan*/", "*/Scan*/"),
    usual_place="Scan*/",
    landmark="ProjectionInfo.xml",
)
XVI = ExportLayout(
    header="_Frames.xml",
    frames="[0-9]*.his",
    places=("", "img_*/", "IMAGES/img_*/", "patient_*/IMAGES/img_*/"),
    usual_place="IMAGES/img_*/",
    landmark="_Frames.xml",
)
