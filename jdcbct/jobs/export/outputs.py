"""Where an export goes: a volume file or a DICOM series, and perhaps a mask beside either."""

import contextlib
from pathlib import Path

import numpy as np

from jdcbct.data.doubts import Doubt
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.data.result import Result, Status
from jdcbct.io.atomic import PathLike, atomic_output, together
from jdcbct.io.volumes.formats import WRITERS
from jdcbct.io.volumes.volume import Volume, oblique_deg, volume_at
from jdcbct.jobs.export.image import ExportImage
from jdcbct.jobs.export.quantity import TABLE_NAME, Quantity
from jdcbct.jobs.export.request import ExportRequest, is_tiff, volume_ending

_MASK_QUANTITY = "1 where the scan does not determine the image"
_MOST_UNSTATED_TURN_DEG = 0.01


def _mask_of(image: ExportImage, status: Status) -> Volume:
    return volume_at(image.undetermined, image.to_mm, _MASK_QUANTITY, status)


def _write_file(draft: Path, volume: Volume) -> None:
    ending = volume_ending(draft)
    assert ending is not None, "the request has checked the names"
    with draft.open("wb") as file:
        WRITERS[ending](file, volume)


class FileOutput:
    """An export as a volume file.

    Args:
        request: What is asked for.
        quantity: What the voxels hold.
    """

    def __init__(self, request: ExportRequest, quantity: Quantity):
        self.request = request
        self.quantity = quantity

    def losses(self, image: ExportImage) -> list[Doubt]:
        """What the formats cannot hold of `image`. It is found beforehand, so that the headers record it."""
        files = [path for path in (self.request.path, self.request.mask) if path is not None]
        turn_deg = oblique_deg(image.to_mm)
        if turn_deg <= _MOST_UNSTATED_TURN_DEG or not any(map(is_tiff, files)):
            return []
        message = f"TIFF cannot state that the volume is turned by {turn_deg:.3g}°; export MHA or NRRD"
        return [Doubt("export", message)]

    def write(self, image: ExportImage, status: Status) -> None:
        """Write `image` and any mask, with `status` in their headers. All appear together, or none does."""
        with together(), atomic_output(self.request.path, folder=self.request.is_dicom) as draft:
            self._write_main(draft, image, status)
            if self.request.mask is not None:
                with self._further_output(self.request.mask, draft) as mask_draft:
                    _write_file(mask_draft, _mask_of(image, status))

    def _write_main(self, draft: Path, image: ExportImage, status: Status) -> None:
        _write_file(draft, volume_at(image.values, image.to_mm, self.quantity.name, status))

    def _further_output(self, path: PathLike, main_draft: Path) -> contextlib.AbstractContextManager[Path]:
        if self.request.is_in_series_folder(path):
            return contextlib.nullcontext(main_draft / Path(path).name)
        return atomic_output(path)


class SeriesOutput(FileOutput):
    """An export as a DICOM series. Our modules that need pydicom are imported only here.

    Making one checks how the series is to be filed, so that a refusal comes before the long work.

    Args:
        request: What is asked for.
        quantity: What the voxels hold.
        result: The reconstruction.
        ct: The planning CT, if there is one.
    """

    def __init__(self, request: ExportRequest, quantity: Quantity, result: Result, ct: PlanningCt | None):
        from jdcbct.jobs.export.labelling import series_label

        super().__init__(request, quantity)
        self._label = series_label(request, result, quantity, ct)
        self._ct_position = None if ct is None else ct.position

    def losses(self, image: ExportImage) -> list[Doubt]:
        from jdcbct.io.dicom.series import count_clipped

        doubts = super().losses(image)
        clipped = count_clipped(image.values, self.quantity.rescale_type)
        if clipped:
            message = f"{clipped} voxels are above what 16 bits hold and are clipped; export MHA to keep them"
            doubts.append(Doubt("export", message))
        return doubts

    def _write_main(self, draft: Path, image: ExportImage, status: Status) -> None:
        from jdcbct.io.dicom.series import write_series
        from jdcbct.io.dicom.structure import write_structure

        quantity = self.quantity
        written = write_series(
            draft,
            volume_at(image.values, image.to_mm, quantity.name, status),
            self._label,
            rescale_type=quantity.rescale_type,
            position=image.position if self._ct_position is None else self._ct_position,
            history=image.history,
        )
        if quantity.table is not None:
            np.savetxt(
                draft / TABLE_NAME, quantity.table, "%.2f,%.5f", header=f"{quantity.name},RED", comments=""
            )
        if self.request.structure is not None:
            with self._further_output(self.request.structure, draft) as structure_draft:
                write_structure(structure_draft, _mask_of(image, status), self._label, written)
