"""What every reader returns: images that are not yet read, and all that their files say about the scan."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jdcbct.data.beam import Beam
from jdcbct.data.scan import FlatFields, Panel
from jdcbct.io.readers.settings import NO_SETTINGS, Settings
from jdcbct.io.readers.stack import Stack
from jdcbct.io.readers.stated import Stated


@dataclasses.dataclass(frozen=True, kw_only=True)
class InputScan:
    """One scan as other software's files describe it. Its images lie as they are stored.

    Attributes:
        images: The projections.
        stated: The geometry and the other values that the files state.
        flat: The flat fields, which are images with no object.
        dark: The dark fields, which are images with no beam.
        name_numbers: The number in each image's name, if those numbers rise or fall steadily.
        panel_axes: Each view's true row and column direction, as components along z, the upright panel's
            column axis and its normal. None stands for an upright panel.
        beam: The whole beam, if the files hold a spectrum.
        panel: The panel's grid, glare and gain.
        tube_output: Each view's exposure relative to the flat field's.
        header_files: The other files that were read, which the output must not replace.
        flats_by_angle: How the flat field changes around the orbit.
        coherent_scatter: As in `Scan`.
        defects: The pixels that the scanner marks as bad.
        presets: Settings from a data sheet, for what neither the files nor the user give.
        notes: Lines that tell the user what was found.
        linac_format: The name of the format, if this is a linac's export.
        calibrated: Whether matrices or cone vectors gave the orbit.
        date: When the scan was taken, in ISO 8601, or empty text.
    """

    images: Stack
    stated: Stated = dataclasses.field(default_factory=Stated)
    flat: Stack | None = None
    dark: Stack | None = None
    name_numbers: Float[np.ndarray, " views"] | None = None
    panel_axes: Float[np.ndarray, "views 2 3"] | None = None
    beam: Beam | None = None
    panel: Panel = dataclasses.field(default_factory=Panel)
    tube_output: Float[np.ndarray, " views"] | None = None
    header_files: tuple[Path, ...] = ()
    flats_by_angle: FlatFields | None = None
    coherent_scatter: str = "molecular"
    defects: Bool[np.ndarray, "rows columns"] | None = None
    presets: Settings = NO_SETTINGS
    notes: tuple[str, ...] = ()
    linac_format: str | None = None
    calibrated: bool = False
    date: str = ""

    @property
    def files(self) -> list[Path]:
        """Every file that the scan is read from."""
        stacks = [stack for stack in (self.images, self.flat, self.dark) if stack is not None]
        return [*self.header_files, *(file for stack in stacks for file in stack.files)]

    def stating(self, **values: Any) -> "InputScan":
        """This scan with some fields of `stated` replaced."""
        return dataclasses.replace(self, stated=dataclasses.replace(self.stated, **values))

    def with_notes(self, *notes: str) -> "InputScan":
        """This scan with further notes after its own."""
        return dataclasses.replace(self, notes=(*self.notes, *notes))
