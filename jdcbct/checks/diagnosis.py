"""Reasons to doubt a result, each with its likely cause, once the final model is set against the data."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jdcbct._util.nodes import NODES, shrink
from jdcbct.checks.image_doubts import doubts_about_materials, doubts_about_volume
from jdcbct.checks.leftovers import Leftovers, leftovers_of, poses_of
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.checks.stray_signal import STRAY, doubts_about_stray_signal
from jdcbct.data.doubts import Doubt, Finding, Skipped, warned
from jdcbct.physics.tabulate import beyond_panel_mm
from jdcbct.preprocess.defects import FEWEST_VIEWS
from jdcbct.preprocess.extent import Extent
from jdcbct.projection.coverage import determined, whole_slices
from jdcbct.solver.correction import SHADOW

SETTLED_RED = 0.01
_STARVED_SHARE = 0.02
_POOR_FIT = 0.03
_MOST_GUESSED = 0.05
_CLEAR = 0.25  # the share of the misfit that a change of pose must explain
_STEADY = 0.9  # a shift that is more alike than this in all views is the axis's
_LEAST_SHIFT = 0.002  # of the object's radius
_OF_THE_FIT = ("angles", "motion", *STRAY, "materials", "misfit")


def check_reconstruction(done: Reconstructed) -> Iterator[Finding]:
    """All that needs an image."""
    cleaned, extent = done.cleaned, done.extent
    yield from _doubts_about_the_outside(done)
    yield from doubts_about_volume(done.requested_red)
    if done.has_metal and (metal := done.curve.metal) is not None:
        yield Doubt(
            "metal",
            f"metal was found and is read as {metal.name}; any other metal has the wrong density, and "
            "tissue near it may be streaked",
        )
    if not done.fits_data:
        reason = f"the method {done.method_name} misfits sound data too"
        yield from (Skipped(code, reason) for code in _OF_THE_FIT)
        return
    if not has_converged(done):
        yield Doubt(
            "convergence",
            f"the image still changed by {done.last_change_red:.3f} RED in the last iteration; the data may "
            "not fit the stated geometry or beam, or the schedule may be too short",
        )
    left = leftovers_of(done, shrink(np.float32(cleaned.inspection.usable), NODES) > 0.9)
    curve = done.curve.with_metal() if done.has_metal else done.curve
    seen = determined(done.domain, cleaned.coverage)
    found = doubts_about_materials(done.red, seen, curve, left.level_cost)
    found += _doubts_about_misfit(done, left)
    if done.has_metal and done.curve.metal is not None:
        found += (Skipped(code, "the misfit at the metal's edges hides it") for code in ("angles", "motion"))
    else:
        found += _doubts_about_poses(left, done, extent, warned(done.findings))
    guessed = extent.truncated or (extent.long and _taller_than_the_panel(done))
    others = warned([*done.findings, *found])
    yield from [*found, *doubts_about_stray_signal(done, left, extent.long, guessed, others)]


def has_converged(done: Reconstructed) -> bool:
    return done.last_change_red < SETTLED_RED * done.step_length or done.planned_iterations == 1


def _doubts_about_the_outside(done: Reconstructed) -> Iterator[Doubt]:
    """What the image shows of matter that the panel does not. A couch is ordinary, and raises nothing."""
    if done.ct_red is not None:
        if done.body_is_truncated and (guess := _not_from_ct(done, done.ct_red)) > _MOST_GUESSED:
            yield Doubt(
                "truncation",
                f"truncation: {guess:.0%} of the matter lies outside the field of view and is not as in the "
                "planning CT, so densities may be off by 1% or more. It may be the couch, or the patient has "
                "changed or lies otherwise. Offset the panel",
            )
        return
    if done.body_is_truncated:
        yield Doubt(
            "truncation",
            f"truncation: the body is wider than the {2 * done.cleaned.coverage.radius:.0f} mm field of "
            "view. Its outer part is a guess, so densities may be off by 1%, and by 3% or more if bone or "
            "lung is cut. Offset the panel or centre the object",
        )
    if done.extent.long and _taller_than_the_panel(done):
        yield Doubt(
            "length",
            "the beam lights more of the body than the stored rows show, so its scatter is that of a body as "
            "long as it is wide; if it is not, densities may be off by a few percent. Keep all the rows",
        )


def _not_from_ct(done: Reconstructed, ct_red: Float[np.ndarray, "z y x"]) -> float:
    """How much the matter outside the view differs from the CT's, over all matter in the same slices."""
    seen = determined(done.whole_grid, done.cleaned.coverage)
    slices = whole_slices(seen)
    return float(np.abs(done.whole_red - ct_red)[slices & ~seen].sum() / (done.whole_red * slices).sum())


def _taller_than_the_panel(done: Reconstructed) -> bool:
    geometry = done.cleaned.scan.geometry
    return max(beyond_panel_mm(geometry, done.field_mm)[:2]) > 0.1 * geometry.panel_size[0]


def _doubts_about_misfit(done: Reconstructed, left: Leftovers) -> Iterator[Doubt]:
    cleaned = done.cleaned
    if not (shadow := left.lit & (cleaned.inspection.lines > SHADOW)).any():
        return
    if (share := float(np.mean((done.scatter > 0.97 * done.measured)[shadow]))) > _STARVED_SHARE:
        yield Doubt(
            "scatter",
            f"the scatter estimate takes up the whole signal in {share:.0%} of the shadow; the rays starve, "
            "or the scanner has an anti-scatter grid or a collimator that the scan file does not state",
        )
    if (miss := float(np.median(np.abs(left.misfit)[shadow]))) > _POOR_FIT + cleaned.inspection.line_noise:
        yield Doubt(
            "misfit",
            f"no image explains these data: line integrals are typically missed by {miss:.3f}. If no other "
            "warning says why, suspect the spectrum or a background, and run `jdcbct commission`",
        )


def _doubts_about_poses(
    left: Leftovers, done: Reconstructed, extent: Extent, others: list[str]
) -> Iterator[Finding]:
    if left.geometry.views < FEWEST_VIEWS:
        yield from (Skipped(code, "there are too few views") for code in ("angles", "motion"))
        return
    if abs(left.level_cost) > 0.5:
        yield from (Skipped(code, "the additive level hides it") for code in ("angles", "motion"))
        return
    shift, in_overlap, turn, stretch, mm_per_deg = poses_of(left)
    # Voxels alone misplace a sharp edge by up to a tenth of their size.
    least_mm = max(_LEAST_SHIFT * extent.radius, 0.1 * done.domain.voxel_size[2])
    turned = turn.worst.explained > _CLEAR and turn.worst.amount * mm_per_deg > least_mm
    moved = [s for s in (in_overlap, shift) if s.worst.explained > _CLEAR and s.worst.amount > least_mm]
    if turned and turn.explained > max(shift.explained, _CLEAR / 2):
        yield Doubt(
            "angles",
            f"the stated angles do not fit the views: some are off by {turn.worst.amount:.1f}° or more, as "
            f"if they advanced too {'fast' if stretch > 0 else 'slowly'}. Check the angle step, and whether "
            "the last image repeats the first; or the object turned",
        )
    elif moved and moved[0].steady < _STEADY:
        yield Doubt(
            "motion",
            "motion: the object moved during the scan, so edges are blurred or doubled. In some views its "
            f"shadow lies {moved[0].worst.amount:.2g} mm or more from where the image puts it. Hold it "
            "still, or state each view's offsets if it is the gantry that flexes",
        )
    elif moved and "axis" not in others:
        yield Doubt(
            "axis",
            f"the rotation axis is misplaced by about {moved[0].worst.amount:.1g} mm; correct the scan, or "
            "use `jdcbct convert --find-axis`",
        )
