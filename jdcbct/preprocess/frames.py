"""Frames that do not measure the object: they are found, named and left out."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jdcbct.data.doubts import Doubt, Finding, Skipped
from jdcbct.data.scan import Scan
from jdcbct.data.tolerances import FrameTolerances
from jdcbct.preprocess.defects import first_few
from jdcbct.preprocess.inspection import Inspection

_NEARBY_STEPS = 15  # the usual step at a view is the median of this many
_DARKEST_AND_BRIGHTEST_PERCENTILES = [2, 98]


def without_bad_frames(scan: Scan, inspection: Inspection) -> tuple[Scan, list[Finding], int]:
    """Replace each bad frame by the nearest sound view, with that view's geometry.

    Every array thus keeps one entry for each stored view.

    Returns:
        The scan, the doubt that names the bad frames, and their number.
    """
    if len(scan.data) < FrameTolerances.min_views:
        return scan, [Skipped("frames", "there are too few views to compare each with its neighbours")], 0
    angles_deg = np.asarray(scan.geometry.angles_deg, float)
    is_bad = find_bad_frames(inspection.lines, angles_deg)
    if not is_bad.any():
        return scan, [], 0

    bad = np.flatnonzero(is_bad)
    sound = np.flatnonzero(~is_bad)
    nearest_sound = np.abs(angles_deg[bad, None] - angles_deg[sound]).argmin(1)
    kept_views = np.arange(len(angles_deg))
    kept_views[bad] = sound[nearest_sound]

    kinds = sorted({_appearance(scan, view, inspection.usable) for view in bad.tolist()})
    numbers = first_few([str(view) for view in bad])
    message = (
        f"{len(bad)} of the {len(angles_deg)} frames are {' or '.join(kinds)}, and are left out: views "
        f"{numbers}, counted from 0, first at {angles_deg[bad[0]]:g}°"
    )
    return scan.select_views(kept_views), [Doubt("frames", message)], len(bad)


def find_bad_frames(
    lines: Float[np.ndarray, "views r c"], angles_deg: Float[np.ndarray, " views"]
) -> Bool[np.ndarray, " views"]:
    """The views that do not follow from their neighbours in angle, judged by their line integrals.

    A shadow changes little from view to view, so jumps cut the scan into runs. From the longest run outward,
    a run is kept if it carries on from the last one kept, or if it is long and casts as much shadow.
    """
    bad = np.zeros(len(lines), bool)
    if np.ptp(angles_deg) == 0:
        return bad
    order = np.argsort(angles_deg, kind="stable")
    views = _ViewsByAngle(lines[order], angles_deg[order])
    runs = views.runs()
    longest = max(range(len(runs)), key=lambda n: (views.casts_usual_shadow(runs[n]), len(runs[n])))

    forward = runs[longest:]
    backward = [run[::-1] for run in reversed(runs[: longest + 1])]
    for trusted_run, *further_runs in (forward, backward):
        last_sound = int(trusted_run[-1])
        for run in further_runs:
            is_long = len(run) > FrameTolerances.min_run_share * len(lines)
            if views.follows(int(run[0]), last_sound) or (is_long and views.casts_usual_shadow(run)):
                last_sound = int(run[-1])
            else:
                bad[order[run]] = True
    return bad


class _ViewsByAngle:
    """Views in the order of their angles. A step is the mean change in line integral between two of them."""

    def __init__(
        self, lines: Float[np.ndarray, "views r c"], angles_deg: Float[np.ndarray, " views"]
    ) -> None:
        self.lines = lines.reshape(len(lines), -1)
        self.angles_deg = angles_deg
        self.shadows = np.abs(self.lines).mean(1)
        self.usual_shadow = np.median(self.shadows)

        gaps_deg = np.diff(angles_deg)
        self.usual_gap_deg = np.median(gaps_deg[gaps_deg > 0])
        self.relative_gaps = np.maximum(gaps_deg / self.usual_gap_deg, 1)
        self.steps = np.abs(np.diff(self.lines, axis=0)).mean(1)
        steps_per_gap = self.steps / self.relative_gaps
        nearby_steps = ndimage.median_filter(steps_per_gap, _NEARBY_STEPS, mode="mirror")
        self.usual_steps = np.maximum(nearby_steps, np.median(steps_per_gap))
        shadow_margin = FrameTolerances.jump_share_of_shadow * self.usual_shadow
        self.margin = shadow_margin + FrameTolerances.jump_line_integral

    def runs(self) -> list[np.ndarray]:
        """The numbers of the views, cut at every jump."""
        allowed = FrameTolerances.jump_steps * self.usual_steps * self.relative_gaps + self.margin
        after_jumps = 1 + np.flatnonzero(self.steps > allowed)
        return np.split(np.arange(len(self.lines)), after_jumps)

    def casts_usual_shadow(self, run: np.ndarray) -> bool:
        """Whether a run's mean line integral is about that of the median view."""
        ratio = FrameTolerances.max_shadow_ratio
        return bool(self.usual_shadow / ratio <= self.shadows[run].mean() <= ratio * self.usual_shadow)

    def follows(self, view: int, sound_view: int) -> bool:
        """Whether the step from a sound view to another is no jump, for the angle between them."""
        gap_deg = abs(self.angles_deg[view] - self.angles_deg[sound_view])
        relative_gap = max(gap_deg / self.usual_gap_deg, 1)
        usual_step = self.usual_steps[min(view, sound_view)]
        allowed = FrameTolerances.jump_steps * usual_step * relative_gap + self.margin
        allowed = min(allowed, FrameTolerances.max_step_across_gap * self.usual_shadow)
        step = np.abs(self.lines[view] - self.lines[sound_view]).mean()
        return bool(step <= allowed)


def _appearance(scan: Scan, view: int, usable: Bool[np.ndarray, "rows columns"]) -> str:
    """What a bad frame looks like, in the words of the warning."""
    transmission = np.nan_to_num(scan.data[view][usable] / scan.flat[usable], posinf=1.0)
    darkest, brightest = np.percentile(transmission, _DARKEST_AND_BRIGHTEST_PERCENTILES)
    if brightest < FrameTolerances.blank_transmission:
        return "blank"
    if darkest > FrameTolerances.open_transmission:
        return "open beam"
    return "unlike their neighbours"
