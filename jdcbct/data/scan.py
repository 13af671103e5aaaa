"""One scan as plain data: counts, geometry, beam and panel."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import shrink
from jdcbct._util.validation import require, require_real
from jdcbct.data.beam import Beam, refuse_traced
from jdcbct.data.doubts import Doubt
from jdcbct.data.panel_effect import FlatByAngle, PanelEffect
from jdcbct.geometry.upright import upright_parts, upright_views
from jdcbct.geometry.views import Geometry

COHERENT_SCATTER = ("molecular", "free-atom")
_FLAT_CELLS = 64


class AntiScatterGrid(eqx.Module):
    """A linear grid of lead strips, focused on the source.

    Args:
        ratio: The strips' height over the gap between them.
        lines_per_cm: Strips in a centimetre.
        strip_mm: A strip's thickness, in mm.
        strips_along: "z" for strips parallel to the rotation axis, or "u" for parallel to the panel's rows.
        filling: The material between the strips, by name; by default none. The stated response leaves it out.
    """

    ratio: float
    lines_per_cm: float
    strip_mm: float = 0.036
    strips_along: str = eqx.field(static=True, default="z")
    filling: str | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        refuse_traced("an AntiScatterGrid", self)
        if not (self.ratio > 0 and self.lines_per_cm > 0 and 0 < self.strip_mm * self.lines_per_cm < 10):
            raise InputError(
                "an anti-scatter grid needs a positive ratio and line density, and strips thinner than "
                "their period"
            )
        if self.strips_along not in ("z", "u"):
            raise InputError(f"the grid's strips_along must be 'z' or 'u', not {self.strips_along!r}")

    @property
    def height_mm(self) -> float:
        """The strips' height, in mm."""
        return self.ratio * (10 / self.lines_per_cm - self.strip_mm)


def _sequence(effects: Any) -> tuple:
    return tuple(effects) if isinstance(effects, list | tuple) else (effects,)


def _pairs(terms: Any) -> tuple[tuple[float, float], ...]:
    refuse_traced("a Panel's glare tail or lag", terms)
    table = np.asarray(terms, float)
    if table.size and (table.shape[-1:] != (2,) or table.ndim > 2):
        raise InputError(
            f"a glare tail and lag are lists of (share, width) pairs, not of shape {table.shape}"
        )
    return tuple((share, width) for share, width in table.reshape(-1, 2).tolist())


class Panel(eqx.Module):
    """What the panel does besides counting.

    Args:
        grid: Its anti-scatter grid, if any.
        glare_fraction: The share of the signal that a Gaussian spreads, from 0 to 0.3.
        glare_sigma_mm: That Gaussian's standard deviation, in mm.
        effects: Further effects, in the order in which they act after all of these. Files cannot store them.
        glare_tail: Glare as Gaussians: pairs of a share of the signal, and a standard deviation in mm.
        lag: Pairs of a share of each frame that comes late, and its time constant in frames.
        gain: Each pixel's sensitivity, [row, column]; by default the flat field's fine pattern.
    """

    grid: AntiScatterGrid | None = None
    glare_fraction: float = 0.0
    glare_sigma_mm: float = 10.0
    effects: tuple[PanelEffect, ...] = eqx.field(default=(), converter=_sequence)
    glare_tail: Any = eqx.field(default=(), converter=_pairs)
    lag: Any = eqx.field(default=(), converter=_pairs)
    gain: Float[np.ndarray, "rows columns"] | None = None

    def __check_init__(self) -> None:
        refuse_traced("a Panel's glare", self.glare_fraction, self.glare_sigma_mm)
        require(self.grid, AntiScatterGrid | None, "grid")
        for effect in self.effects:
            require(effect, PanelEffect, "effects[...]")
        if not (0 <= self.glare_fraction <= 0.3 and self.glare_sigma_mm > 0):
            raise InputError("the glare fraction must be from 0 to 0.3, and its width positive")
        for name, terms in (("glare tail", self.glare_tail), ("lag", self.lag)):
            if not (all(a >= 0 and 0 < b < np.inf for a, b in terms) and sum(a for a, _ in terms) < 0.45):
                raise InputError(f"the {name} needs positive widths, and shares that sum to less than 0.45")
        if self.gain is not None and not np.all(np.isfinite(self.gain) & np.greater(self.gain, 0)):
            raise InputError("the panel's gain must be finite and positive in every pixel")


class FlatFields(eqx.Module):
    """Flat fields taken around the orbit.

    Args:
        angles_deg: The gantry angle of each, in degrees.
        ratio: Each over their mean, which is the scan's `flat`: [angle, row, column].
    """

    angles_deg: Float[np.ndarray, " k"]
    ratio: Float[np.ndarray, "k rows columns"]

    def __check_init__(self) -> None:
        if np.ndim(self.ratio) != 3 or np.shape(self.angles_deg) != np.shape(self.ratio)[:1]:
            raise InputError("the flat fields need one angle each, and the axes angle, row, column")
        if not (np.isfinite(self.angles_deg).all() and np.all(np.isfinite(self.ratio) & (self.ratio > 0))):
            raise InputError("the flat fields' angles must be finite, and their ratios finite and positive")

    def effect(self, geometry: Geometry) -> FlatByAngle:
        """What they do to each view, without their noise, for `Panel.effects` or a `Model`'s.

        Args:
            geometry: The views.
        """
        weights = [
            np.interp(geometry.angles_deg, self.angles_deg, unit, period=360)
            for unit in np.eye(len(self.ratio))
        ]
        cells = [min(n, _FLAT_CELLS) for n in geometry.shape]
        return FlatByAngle(shrink(np.float32(self.ratio), cells), np.array(weights, np.float32).T)


def require_coherent_scatter(name: str) -> None:
    if name not in COHERENT_SCATTER:
        raise InputError(f"coherent_scatter must be {' or '.join(COHERENT_SCATTER)}, not {name!r}")


def iso_date(text: str, name: str) -> str:
    """Any ISO 8601 day or moment, in the usual spelling and to the second. Empty text stays empty."""
    with contextlib.suppress(ValueError, TypeError):
        if (moment := datetime.datetime.fromisoformat(text)).year >= 1900:  # earlier ones stand for "unset"
            return moment.isoformat(timespec="seconds") if len(text) > 10 else moment.date().isoformat()
    if text != "":
        raise InputError(f"{name} must read as 2026-03-14 or 2026-03-14T09:30:00, not {text!r:.40}")
    return text


@dataclasses.dataclass(frozen=True)
class ScanLabel:
    """Which scan it is. All labels compare equal, so that scans stack and share compiled code.

    Args:
        name: What its user calls it; `read_scan` gives the file's name.
        date: When it was taken, in ISO 8601, as "2026-03-14" or "2026-03-14T09:30:00"; empty if unknown.
    """

    name: str = dataclasses.field(default="", compare=False)
    date: str = dataclasses.field(default="", compare=False)


class Scan(eqx.Module):
    """Dark-subtracted counts with all that is known of how they were made.

    Args:
        data: Counts, [view, row, column]. +inf marks a saturated pixel. It, NaN, zero and negative values
            are masked by the solver.
        flat: Counts with no object, [row, column].
        geometry: Source and panel at each view. If the panel is tilted, turned or mirrored, the scan is
            resampled as it is made, and holds `geometry.upright()` with the images that it would see.
        beam: The spectrum, the detector response and the bowtie.
        panel: The anti-scatter grid, glare and other panel effects.
        tube_output: Each view's exposure relative to the flat field's; by default found from the data.
        field_mm: The collimated field on the panel, in mm from its centre: lowest and highest row, then
            lowest and highest column. By default the panel; it may be larger.
        stored_shape: The panel's rows and columns in the file, where it was binned on reading.
        flats_by_angle: How the flat field changes around the orbit, if it was measured.
        coherent_scatter: "molecular", as in real matter, or "free-atom" for a scan simulated so.
        commissioned: Whether the beam and the panel are a commissioned scanner's, as from `with_scanner`.
        doubts: What was found on reading it, or on commissioning its scanner. A result keeps them.
        label: Its name and date, which a result keeps.
    """

    data: Float[np.ndarray, "views rows columns"]
    flat: Float[np.ndarray, "rows columns"]
    geometry: Geometry
    beam: Beam
    panel: Panel = eqx.field(default_factory=Panel)
    tube_output: Float[np.ndarray, " views"] | None = None
    field_mm: Float[np.ndarray, " 4"] | None = None
    stored_shape: tuple[int, ...] | None = eqx.field(static=True, default=None)
    flats_by_angle: FlatFields | None = None
    coherent_scatter: str = eqx.field(static=True, default="molecular")
    commissioned: bool = eqx.field(static=True, default=False)
    doubts: tuple[Doubt, ...] = ()
    label: ScanLabel = eqx.field(static=True, default=ScanLabel())

    def __post_init__(self) -> None:
        if isinstance(tilted := self.geometry, Geometry) and tilted.tilt is not None:
            self.__check_init__()
            if not any(getattr(self.data, "strides", [1])):  # `write_scan` would get the real views later
                raise InputError(
                    "a scan on a tilted panel needs its views, to resample them; or use `convert`"
                )
            views = upright_views(self.data, self.flat, tilted, range(tilted.views))
            self.data = np.fromiter(views, (np.float32, tilted.upright().shape), tilted.views)
            for name, part in upright_parts(self, tilted).items():
                setattr(self, name, part)

    def __check_init__(self) -> None:
        require_coherent_scatter(self.coherent_scatter)
        iso_date(self.label.date, "the scan's date")
        require(self.flats_by_angle, FlatFields | None, "flats_by_angle")
        for name, kind in (("geometry", Geometry), ("beam", Beam), ("panel", Panel)):
            require(getattr(self, name), kind, name)
        require_real(self.data, "data")
        require_real(self.flat, "flat")
        views, shape = self.geometry.views, self.geometry.shape
        if np.shape(self.data) != (views, *shape):
            raise InputError(
                f"the projections have shape {np.shape(self.data)} but the geometry has {views} angles "
                f"and a panel of {shape}; they must agree"
            )
        turning = None if self.flats_by_angle is None else self.flats_by_angle.ratio[0]
        for name, image in (("flat field", self.flat), ("gain", self.panel.gain), ("flat by angle", turning)):
            if image is not None and np.shape(image) != shape:
                raise InputError(f"the {name} has shape {np.shape(image)} but the projections {shape}")
        bowtie, output, field = self.beam.bowtie_mm, self.tube_output, self.field_mm
        if bowtie is not None and bowtie.shape != shape[1:]:
            raise InputError(f"the bowtie has {bowtie.size} thicknesses but the panel {shape[1]} columns")
        if output is not None and (
            np.shape(output) != (views,) or not np.all(np.isfinite(output) & np.greater(output, 0))
        ):
            raise InputError(f"the tube output must be one positive number for each of the {views} views")
        if field is not None and (
            np.shape(field) != (4,) or not (field[0] < field[1] and field[2] < field[3])
        ):
            raise InputError("the field must be 4 numbers: lowest and highest row, lowest and highest column")

    def select_views(self, index: Any) -> Scan:
        """The scan with only some of its views.

        Args:
            index: A slice, or an array of view numbers.
        """
        output = None if self.tube_output is None else self.tube_output[index]
        return dataclasses.replace(
            self, data=self.data[index], geometry=self.geometry[index], tube_output=output
        )
