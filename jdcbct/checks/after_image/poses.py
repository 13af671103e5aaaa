"""Whether each view was taken where the geometry says: wrong angles, motion, or a misplaced axis."""

from collections.abc import Iterator

from jdcbct.checks.after_image.evidence import ImageEvidence
from jdcbct.checks.after_image.pose_fit import PoseChange, fit_pose_changes
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.data.doubts import Doubt, Finding, Skipped
from jdcbct.data.tolerances import LevelTolerances, PoseTolerances


def check_poses(evidence: ImageEvidence) -> Iterator[Finding]:
    """Whether turning or shifting the views would explain the misfit at edges. One cause is named at most."""
    obstacle = _obstacle(evidence)
    if obstacle is not None:
        yield Skipped("angles", obstacle)
        yield Skipped("motion", obstacle)
        return

    changes = fit_pose_changes(evidence.residuals)
    turn = changes.turn
    turn_is_clear = _is_clear(turn, turn.size_in_worst * changes.edge_mm_per_deg, evidence.reconstruction)
    if turn_is_clear and turn.explained > max(changes.shift.explained, PoseTolerances.min_explained_by_turn):
        pace = "fast" if changes.angle_stretch > 0 else "slowly"
        yield Doubt(
            "angles",
            f"the stated angles do not fit the views: some are off by {turn.size_in_worst:.1f}° or more, as "
            f"if they advanced too {pace}. Check the angle step, and whether the last image repeats the "
            "first; or the object turned",
        )
        return
    for shift in (changes.shift_in_overlap, changes.shift):
        if _is_clear(shift, shift.size_in_worst, evidence.reconstruction):
            yield from _doubts_about_shift(shift, evidence)
            return


def _obstacle(evidence: ImageEvidence) -> str | None:
    """Why the poses cannot be judged, if they cannot."""
    if evidence.scan.geometry.views < PoseTolerances.min_views:
        return "there are too few views"
    if abs(evidence.residuals.density_error_of_level) > LevelTolerances.overwhelming_density_error:
        return "the additive level hides it"
    return None


def _is_clear(change: PoseChange, edge_movement_mm: float, reconstruction: Reconstructed) -> bool:
    """Whether a change explains much of the misfit, and moves the edges far enough to matter."""
    harmless_mm = PoseTolerances.min_shift_of_radius * reconstruction.extent.radius
    voxel_error_mm = PoseTolerances.min_shift_voxels * reconstruction.domain.voxel_size[2]
    explains_much = change.explained_in_worst > PoseTolerances.min_explained
    return explains_much and edge_movement_mm > max(harmless_mm, voxel_error_mm)


def _doubts_about_shift(shift: PoseChange, evidence: ImageEvidence) -> Iterator[Doubt]:
    """A shift that varies is motion. One that is the same in all views is the axis's."""
    if shift.constant_share < PoseTolerances.min_constant_share:
        yield Doubt(
            "motion",
            "motion: the object moved during the scan, so edges are blurred or doubled. In some views its "
            f"shadow lies {shift.size_in_worst:.2g} mm or more from where the image puts it. Hold it "
            "still, or state each view's offsets if it is the gantry that flexes",
        )
    elif "axis" not in evidence.raised_codes:
        yield Doubt(
            "axis",
            f"the rotation axis is misplaced by about {shift.size_in_worst:.1g} mm; correct the scan, or "
            "use `jdcbct convert --find-axis`",
        )
