"""What is asked of an export, checked before any file is read."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any

from jdcbct._util.errors import InputError
from jdcbct._util.optional import optional_libraries
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.io.atomic import PathLike, check_writable
from jdcbct.io.kinds import Kind
from jdcbct.io.outputs import check_outputs, refuse_input_as_output
from jdcbct.io.volumes.formats import WRITERS, write_tiff

VALUES = ("red", "hu", "spr")
_DICOM_OPTIONS = ("structure", "series_number", "series_description")
_FILE_ENDING = re.compile(r"\.[a-z]\w{0,3}$")
_STRUCTURE_NAME = re.compile(r"(?i)(?!CT\d{5}\.).+\.dcm")  # any .dcm but a slice's


def volume_ending(path: PathLike) -> str | None:
    """The ending of `path` that chooses a volume format, or None if it names a folder for DICOM."""
    if os.fspath(path).endswith(("/", os.sep)) or Path(path).is_dir():
        return None
    name = Path(path).name.lower()
    for ending in WRITERS:
        if name.endswith(ending):
            return ending
    if _FILE_ENDING.search(name):
        raise InputError(
            f"cannot tell the format of {path}; end its name with {', '.join(WRITERS)}, "
            "or with / for a DICOM folder"
        )
    return None


def is_tiff(path: PathLike) -> bool:
    """Whether `path` names a TIFF stack, the one format that cannot state its axes' directions."""
    ending = volume_ending(path)
    return ending is not None and WRITERS[ending] is write_tiff


@dataclasses.dataclass(frozen=True, kw_only=True)
class ExportRequest:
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

    def __post_init__(self) -> None:
        self._check_values()
        self._check_outputs()

    @property
    def is_dicom(self) -> bool:
        """Whether the main output is a DICOM series."""
        return volume_ending(self.path) is None

    @property
    def chosen_values(self) -> str:
        """One of `VALUES`: the one that is named, or else the one that the other arguments imply."""
        if self.values:
            return self.values.lower()
        if self.proton_energy_mev is not None:
            return "spr"
        return "hu" if self.is_dicom or self.energy_kev is not None else "red"

    def is_in_series_folder(self, path: PathLike) -> bool:
        """Whether a further output lies in the folder of the series, which does not exist yet."""
        return self.is_dicom and Path(path).resolve().parent == Path(self.path).resolve()

    def check_paths(self, *other_inputs: PathLike) -> None:
        """Refuse outputs that cannot be written, or that would replace an input or a file of another kind."""
        ct_inputs = [given for given in (self.like, self.ct_table) if isinstance(given, str | os.PathLike)]
        inputs = [*other_inputs, *ct_inputs]
        further = [(self.mask, Kind.VOLUME), (self.structure, Kind.STRUCTURE_SET)]
        files = [(path, kind) for path, kind in further if path and not self.is_in_series_folder(path)]
        if self.is_dicom:
            refuse_input_as_output(self.path, inputs)
            check_writable(self.path, folder=True)
            self._refuse_structure_of_other_series()
        else:
            files.insert(0, (self.path, Kind.VOLUME))
        check_outputs(files, inputs)

    def _refuse_structure_of_other_series(self) -> None:
        """Each export is a new series, so the slices beside an older structure set would lose theirs."""
        if self.structure is None or not Path(self.structure).exists():
            return
        with optional_libraries():
            from jdcbct.io.ct.finding import lies_beside_slices  # it needs pydicom
        if lies_beside_slices(Path(self.structure).resolve()):
            raise InputError(
                f"{self.structure} belongs to the series beside it, which is an input or an earlier export; "
                f"put the new one in {self.path}, or give it another name"
            )

    def _check_values(self) -> None:
        values = self.chosen_values
        if values not in VALUES:
            raise InputError(f"the values are red, hu or spr, not {self.values!r}")
        if self.energy_kev is not None and values != "hu":
            raise InputError(f"an energy in keV goes only with hu, not with {values}; leave it out")
        if self.proton_energy_mev is not None and values != "spr":
            raise InputError(f"a proton energy goes only with spr, not with {values}; leave it out")
        if self.like is None and self.fill:
            raise InputError("there is no CT to fill from; name it with --like")
        if self.like is None and self.ct_table is not None and values != "hu":
            raise InputError("a CT's table is of use only with --like or with --values hu; give either")
        if self.energy_kev is not None and self.ct_table is not None:
            raise InputError("HU are either those of an energy or those of the CT's table; leave one out")

    def _check_outputs(self) -> None:
        dicom_only = [*self.identity, *(name for name in _DICOM_OPTIONS if getattr(self, name) is not None)]
        if not self.is_dicom and dicom_only:
            raise InputError(f"only a DICOM series holds {', '.join(dicom_only)}; export to a folder")
        if self.mask is not None and volume_ending(self.mask) is None:
            raise InputError(
                f"the mask's name must end with {', '.join(WRITERS)}; for DICOM, give --structure"
            )
        if self.structure is not None and not _STRUCTURE_NAME.fullmatch(Path(self.structure).name):
            raise InputError("the structure set's name must end with .dcm and not be a slice's; try RS.dcm")
