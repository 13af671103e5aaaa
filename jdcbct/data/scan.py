"""One scan as plain data: counts, geometry, beam and panel."""

from __future__ import annotations

import dataclasses
import datetime
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jdcbct._util.describe import counted, known, name_and_date, span
from jdcbct._util.errors import InputError
from jdcbct._util.nodes import shrink
from jdcbct._util.validation import require, require_real
from jdcbct.data.beam import Beam, refuse_traced
from jdcbct.data.doubts import Doubt
from jdcbct.data.panel_effect import FlatByAngle, PanelEffect
from jdcbct.geometry.upright import upright_parts, upright_views
from jdcbct.geometry.views import Geometry

COHERENT_SCATTER = ("molecular", "free-atom")

# The flat field's change around the orbit is smooth, so averaging it into this many cells removes its noise.
_FLAT_CELLS = 64
# Glare and lag are removed by iterating, which needs them to move well under half of the signal.
_MAX_GLARE_FRACTION = 0.3
_MAX_TOTAL_SHARE = 0.45
# Scanners write an earlier year where the date is not set.
_FIRST_YEAR = 1900
_MM_PER_CM = 10


class AntiScatterGrid(eqx.Module):
    """A linear grid of lead strips, focused on the source.

    Args:
        ratio: The strips' height over the gap between them.
        lines_per_cm: The number of strips in a centimetre.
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
        strips_leave_gaps = 0 < self.strip_mm * self.lines_per_cm < _MM_PER_CM
        if not (self.ratio > 0 and self.lines_per_cm > 0 and strips_leave_gaps):
            raise InputError(
                "an anti-scatter grid needs a positive ratio and line density, and strips thinner than "
                "their period"
            )
        if self.strips_along not in ("z", "u"):
            raise InputError(f"the grid's strips_along must be 'z' or 'u', not {self.strips_along!r}")

    @property
    def height_mm(self) -> float:
        """The strips' height, in mm."""
        gap_mm = _MM_PER_CM / self.lines_per_cm - self.strip_mm
        return self.ratio * gap_mm


def _as_tuple(effects: Any) -> tuple:
    return tuple(effects) if isinstance(effects, list | tuple) else (effects,)


def _as_pairs(terms: Any) -> tuple[tuple[float, float], ...]:
    refuse_traced("a Panel's glare tail or lag", terms)
    table = np.asarray(terms, float)
    if table.size and (table.shape[-1:] != (2,) or table.ndim > 2):
        raise InputError(
            f"a glare tail and lag are lists of (share, width) pairs, not of shape {table.shape}"
        )
    return tuple((share, width) for share, width in table.reshape(-1, 2).tolist())


def _check_shares_and_widths(terms: tuple[tuple[float, float], ...], name: str) -> None:
    plausible = all(share >= 0 and 0 < width < np.inf for share, width in terms)
    total_share = sum(share for share, _ in terms)
    if not (plausible and total_share < _MAX_TOTAL_SHARE):
        raise InputError(
            f"the {name} needs positive widths, and shares that sum to less than {_MAX_TOTAL_SHARE:g}"
        )


def _all_positive(values: Any) -> bool:
    return bool(np.all(np.isfinite(values) & np.greater(values, 0)))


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
    effects: tuple[PanelEffect, ...] = eqx.field(default=(), converter=_as_tuple)
    glare_tail: Any = eqx.field(default=(), converter=_as_pairs)
    lag: Any = eqx.field(default=(), converter=_as_pairs)
    gain: Float[np.ndarray, "rows columns"] | None = None

    def __check_init__(self) -> None:
        refuse_traced("a Panel's glare", self.glare_fraction, self.glare_sigma_mm)
        require(self.grid, AntiScatterGrid | None, "grid")
        for effect in self.effects:
            require(effect, PanelEffect, "effects[...]")
        if not (0 <= self.glare_fraction <= _MAX_GLARE_FRACTION and self.glare_sigma_mm > 0):
            raise InputError(
                f"the glare fraction must be from 0 to {_MAX_GLARE_FRACTION:g}, and its width positive"
            )
        _check_shares_and_widths(self.glare_tail, "glare tail")
        _check_shares_and_widths(self.lag, "lag")
        if self.gain is not None and not _all_positive(self.gain):
            raise InputError("the panel's gain must be finite and positive in every pixel")


class FlatFields(eqx.Module):
    """Flat fields taken around the orbit.

    Args:
        angles_deg: The gantry angle of each flat field, in degrees.
        ratio: Each flat field divided by their mean, which is the scan's `flat`, as [angle, row, column].
    """

    angles_deg: Float[np.ndarray, " k"]
    ratio: Float[np.ndarray, "k rows columns"]

    def __check_init__(self) -> None:
        if np.ndim(self.ratio) != 3 or np.shape(self.angles_deg) != np.shape(self.ratio)[:1]:
            raise InputError("the flat fields need one angle each, and the axes angle, row, column")
        if not (np.isfinite(self.angles_deg).all() and _all_positive(self.ratio)):
            raise InputError("the flat fields' angles must be finite, and their ratios finite and positive")

    def effect(self, geometry: Geometry) -> FlatByAngle:
        """Return what they do to each view, without their noise, for `Panel.effects` or a `Model`'s.

        Args:
            geometry: The views.
        """
        weights_by_angle = [
            np.interp(geometry.angles_deg, self.angles_deg, only_this_angle, period=360)
            for only_this_angle in np.eye(len(self.ratio))
        ]
        cells = [min(pixels, _FLAT_CELLS) for pixels in geometry.shape]
        smooth_ratio = shrink(np.float32(self.ratio), cells)
        return FlatByAngle(ratio=smooth_ratio, weights=np.array(weights_by_angle, np.float32).T)


def require_coherent_scatter(name: str) -> None:
    """Refuse a name that is not one of `COHERENT_SCATTER`."""
    if name not in COHERENT_SCATTER:
        raise InputError(f"coherent_scatter must be {' or '.join(COHERENT_SCATTER)}, not {name!r}")


def iso_date(text: str, name: str) -> str:
    """Return any ISO 8601 day or moment in the usual spelling, to the second. Empty text stays empty."""
    if text == "":
        return text
    try:
        moment = datetime.datetime.fromisoformat(text)
    except (ValueError, TypeError):
        moment = None
    if moment is None or moment.year < _FIRST_YEAR:
        raise InputError(f"{name} must read as 2026-03-14 or 2026-03-14T09:30:00, not {text!r:.40}")
    has_time = len(text) > len("2026-03-14")
    return moment.isoformat(timespec="seconds") if has_time else moment.date().isoformat()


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
        geometry: The source and the panel in each view. If the panel is tilted, turned or mirrored, the scan
            is resampled as it is made, and holds `geometry.upright()` with the images that it would see.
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
        if isinstance(self.geometry, Geometry) and self.geometry.tilt is not None:
            self.__check_init__()
            for name, value in _on_an_upright_panel(self).items():
                setattr(self, name, value)

    def __check_init__(self) -> None:
        require_coherent_scatter(self.coherent_scatter)
        iso_date(self.label.date, "the scan's date")
        require(self.flats_by_angle, FlatFields | None, "flats_by_angle")
        require(self.geometry, Geometry, "geometry")
        require(self.beam, Beam, "beam")
        require(self.panel, Panel, "panel")
        require_real(self.data, "data")
        require_real(self.flat, "flat")
        _check_panel_shapes(self)
        _check_tube_output(self.tube_output, self.geometry.views)
        _check_field(self.field_mm)

    def __repr__(self) -> str:
        phrases = [*name_and_date(self.label.name, self.label.date), *_describe_beam(self.beam)]
        if self.commissioned:
            phrases.append("commissioned")
        if self.doubts:
            phrases.append(counted(len(self.doubts), "doubt"))
        phrases.append(repr(self.geometry))
        return f"Scan({', '.join(phrases)})"

    def select_views(self, index: Any) -> Scan:
        """Return the scan with only some of its views.

        Args:
            index: A slice, or an array of view numbers.
        """
        output = None if self.tube_output is None else self.tube_output[index]
        return dataclasses.replace(
            self, data=self.data[index], geometry=self.geometry[index], tube_output=output
        )


def _on_an_upright_panel(scan: Scan) -> dict[str, Any]:
    """Return the fields that change when a scan on a tilted panel is resampled."""
    tilted = scan.geometry
    # Readers give one broadcast value in place of views that `write_scan` is to get later.
    is_placeholder = not any(getattr(scan.data, "strides", [1]))
    if is_placeholder:
        raise InputError("a scan on a tilted panel needs its views, to resample them; or use `convert`")
    views = upright_views(scan.data, scan.flat, tilted, range(tilted.views))
    one_view = np.dtype((np.float32, tilted.upright().shape))
    return {"data": np.fromiter(views, one_view, tilted.views), **upright_parts(scan, tilted)}


def _check_panel_shapes(scan: Scan) -> None:
    views = scan.geometry.views
    shape = scan.geometry.shape
    if np.shape(scan.data) != (views, *shape):
        raise InputError(
            f"the projections have shape {np.shape(scan.data)} but the geometry has {views} angles "
            f"and a panel of {shape}; they must agree"
        )
    images = {"flat field": scan.flat, "gain": scan.panel.gain}
    if scan.flats_by_angle is not None:
        images["flat by angle"] = scan.flats_by_angle.ratio[0]
    for name, image in images.items():
        if image is not None and np.shape(image) != shape:
            raise InputError(f"the {name} has shape {np.shape(image)} but the projections {shape}")
    bowtie_mm = scan.beam.bowtie_mm
    if bowtie_mm is not None and bowtie_mm.shape != shape[1:]:
        raise InputError(f"the bowtie has {bowtie_mm.size} thicknesses but the panel {shape[1]} columns")


def _check_tube_output(output: Any, views: int) -> None:
    if output is None:
        return
    if np.shape(output) != (views,) or not _all_positive(output):
        raise InputError(f"the tube output must be one positive number for each of the {views} views")


def _check_field(field_mm: Any) -> None:
    if field_mm is None:
        return
    if np.shape(field_mm) != (4,) or not (field_mm[0] < field_mm[1] and field_mm[2] < field_mm[3]):
        raise InputError("the field must be 4 numbers: lowest and highest row, lowest and highest column")


def _describe_beam(beam: Any) -> list[str]:
    """Return phrases for a `repr`. The spectrum's mean energy is left out if it is traced."""
    if not isinstance(beam, Beam):
        return []
    phrases = []
    energy_kev = known(beam.energy_kev)
    photon_fraction = known(beam.photon_fraction)
    if energy_kev is not None and photon_fraction is not None and energy_kev.ndim > 0:
        mean_kev = (energy_kev * photon_fraction).sum(-1)
        phrases.append(f"mean energy {span(mean_kev.round(1))} keV")
    if beam.bowtie_mm is not None:
        phrases.append("bowtie")
    return phrases
