"""What is asked of an export, checked before any file is read."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any

from jdcbct._util.errors import InputError
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.io.atomic import PathLike, check_output, check_outputs
from jdcbct.io.volumes.volume import write_mha, write_nifti, write_nifti_gz, write_nrrd, write_tiff

VALUES = ("red", "hu", "spr")
WRITERS = {
    ".mha": write_mha, ".nrrd": write_nrrd, ".nii": write_nifti, ".nii.gz": write_nifti_gz,
    ".tif": write_tiff, ".tiff": write_tiff,
}  # fmt: skip


def volume_ending(path: PathLike) -> str | None:
    """The ending that chooses a volume format, or None for a DICOM folder."""
    if os.fspath(path).endswith(("/", os.sep)) or Path(path).is_dir():
        return None
    name = Path(path).name.lower()
    if (ending := next(filter(name.endswith, WRITERS), None)) is None and re.search(r"\.[a-z]\w{0,3}$", name):
        raise InputError(
            f"cannot tell the format of {path}; end its name with {', '.join(WRITERS)}, "
            "or with / for a DICOM folder"
        )
    return ending


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `export`, but for the result. Those that contradict each other are refused."""

    path: PathLike
    values: str | None = None
    energy_kev: float | None = None
    proton_energy_mev: float | None = None
    patient_position: str | None = None
    like: PathLike | PlanningCt | None = None
    ct_table: Any = None
    fill: bool = False
    mask: PathLike | None = None
    structure: PathLike | None = None
    series_number: int | None = None
    series_description: str | None = None
    identity: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def dicom(self) -> bool:
        return volume_ending(self.path) is None

    @property
    def kind(self) -> str:
        if self.values is None and self.proton_energy_mev is not None:
            return "spr"
        return (self.values or ("hu" if self.dicom or self.energy_kev is not None else "red")).lower()

    def in_series(self, path: PathLike) -> bool:
        return self.dicom and Path(path).resolve().parent == Path(self.path).resolve()

    def __post_init__(self) -> None:
        if self.kind not in VALUES:
            raise InputError(f"the values are red, hu or spr, not {self.values!r}")
        if self.energy_kev is not None and self.kind != "hu":
            raise InputError(f"an energy in keV goes only with hu, not with {self.kind}; leave it out")
        if self.proton_energy_mev is not None and self.kind != "spr":
            raise InputError(f"a proton energy goes only with spr, not with {self.kind}; leave it out")
        if self.like is None and self.fill:
            raise InputError("there is no CT to fill from; name it with --like")
        if self.like is None and self.ct_table is not None and self.kind != "hu":
            raise InputError("a CT's table is of use only with --like or with --values hu; give either")
        given = [
            n for n in ("structure", "series_number", "series_description") if getattr(self, n) is not None
        ]
        if not self.dicom and (given := [*self.identity, *given]):
            raise InputError(f"only a DICOM series holds {', '.join(given)}; export to a folder")
        if self.mask is not None and volume_ending(self.mask) is None:
            raise InputError(
                f"the mask's name must end with {', '.join(WRITERS)}; for DICOM, give --structure"
            )
        if self.structure is not None and not re.fullmatch(
            r"(?i)(?!CT\d{5}\.).+\.dcm", Path(self.structure).name
        ):
            raise InputError("the structure set's name must end with .dcm and not be a slice's; try RS.dcm")

    def check_paths(self, *inputs: PathLike) -> None:
        sources = [*inputs, *(s for s in (self.like, self.ct_table) if isinstance(s, str | os.PathLike))]
        check_output(self.path, sources, folder=self.dicom)
        extras = [path for path in (self.mask, self.structure) if path and not self.in_series(path)]
        check_outputs(extras if self.dicom else [self.path, *extras], sources)
