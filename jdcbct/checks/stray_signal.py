"""Signal that the model lacks or has too much of: glare, a grid, a larger beam, a level, another spectrum.

They look much alike in the image, and each sets off the tests of those after it. So only the first is named.
"""

from collections.abc import Collection, Iterator

import numpy as np
from jaxtyping import Bool

from jdcbct.checks.leftovers import Leftovers, Match, glare_patterns, match_beside, open_beam
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.data.doubts import Doubt, Finding, Skipped

STRAY = ("glare", "grid", "field", "level", "spectrum")
_LEAST_OPEN = 0.03  # of the panel
_CLEAR = 0.2  # the share of the open beam's unevenness that a cause must explain
_FAINTEST_GLARE = 0.003
_SCATTER_ERROR = 0.02  # the model's own, beside the object
_HARMFUL = 0.005  # of the density
_MOST_BY_SPECTRUM = 0.25  # more is a level, or drift of the tube, which harms far less
_LARGE_LEVEL = 0.025  # of the open beam; a commissioned panel drifts by less
_SHORT_PANEL = 0.6  # height over width; whole panels are taller


def doubts_about_stray_signal(
    done: Reconstructed,
    left: Leftovers,
    long: bool,
    guessed: bool,
    others: Collection[str] = (),
) -> Iterator[Finding]:
    """A `long` body passes the panel's top or bottom. Matter in the beam but out of view is `guessed`.

    The codes of `others` are the doubts so far.
    """
    if {"angles", "axis", "direction"} & set(others):
        yield from (Skipped(code, "the geometry is in doubt") for code in STRAY)
        return
    # Coarse voxels, a large level or a far wrong beam leave what can pass for a faint glare.
    least_glare = _FAINTEST_GLARE * _coarseness(done) * (3 if {"beam", "materials"} & set(others) else 1)
    least_glare = max(least_glare, float(left.level.min()) / 2)
    scan, excess, scatter = done.cleaned.scan, None, Match(0.0, 0.0)
    # Where the panel saturates, the open beam was filled in and not measured.
    beside = open_beam(left, done.cleaned.inspection.node_noise) & ~np.asarray(done.saturated)
    if beside.mean() < _LEAST_OPEN:
        reason = "too little open beam is measured beside the object"
        yield from (Skipped(code, reason) for code in ("glare", "grid", "spectrum"))
    elif doubt := _glare_or_grid(
        left, beside, scatter := match_beside(left, beside, left.scatter), least_glare
    ):
        yield doubt
        yield from (Skipped(code, f"the {doubt.code} hides it") for code in ("field", "level", "spectrum"))
        return
    elif guessed:
        yield Skipped("spectrum", "matter outside the field of view is a guess, and so is its scatter")
    elif "motion" in others:
        yield Skipped("spectrum", "the motion hides it")
    elif done.tube_moved:
        yield Skipped("spectrum", "the tube's output was measured from the open beam, and must be known")
    else:
        excess = _scatter_excess(done, left, beside)
        if abs(excess or 0) > _MOST_BY_SPECTRUM:
            yield Skipped("spectrum", "the open beam is further from the model's than a spectrum can put it")

    level, level_cost = float(done.additive_level / done.open_signal.max()), left.level_cost
    # A commissioned panel's level drifts, and that is no fault.
    stray_level = abs(level) > _LARGE_LEVEL or (abs(level_cost) > _HARMFUL and not scan.commissioned)
    more_scatter = (excess or 0) > 0 or (scatter.amount > 0.2 and scatter.explained > _CLEAR)
    may_be_cropped = long and scan.field_mm is None and "field" not in others
    if may_be_cropped and scan.geometry.panel_size[0] < _SHORT_PANEL * scan.geometry.panel_size[1]:
        if more_scatter or (stray_level and level > 0):
            yield Doubt(
                "field",
                "the rows were likely cropped from a larger beam: the body goes on past them, and there is "
                "more scatter than a beam of their size can give. State the beam's size as geometry/field_mm "
                "(`jdcbct convert --field`); if the rows are whole, check the dark field",
            )
            return
        if guessed or done.tube_moved or beside.mean() < _LEAST_OPEN:
            yield Skipped("field", "the beam is taken to end at the stored rows, and nothing can confirm it")
    cropped = ", and that no rows were cropped from a larger beam" * may_be_cropped
    if excess is not None and abs(level_cost) < abs(excess) <= _MOST_BY_SPECTRUM:
        yield Doubt(
            "spectrum",
            f"the scatter beside the object is {abs(excess):.0%} {'above' if excess > 0 else 'below'} the "
            f"model's; the spectrum is likely {'harder' if excess > 0 else 'softer'} than stated, and RED "
            f"off by about as much. Check the voltage and the filters{cropped}, or run `jdcbct commission`",
        )
    elif stray_level:
        left_over = (
            "not exactly" if abs(level_cost) < 0.5 else "it outweighs the darkest rays, so RED may be far off"
        )
        yield Doubt(
            "level",
            f"the dark field is {'missing or too low' if level > 0 else 'too high'}: an additive level of "
            f"{level:+.2%} of the open beam was removed, but {left_over}. Check the dark "
            f"field{cropped}. If it is right, run `jdcbct commission`: a wrong beam also looks like this",
        )


def _coarseness(done: Reconstructed) -> float:
    """Voxels that are coarse for the object blur its surface, and multiply the model's own errors."""
    return max(1.0, 22 * done.domain.voxel_size[2] / done.extent.radius) ** 2


def _glare_or_grid(
    left: Leftovers, beside: Bool[np.ndarray, "views r c"], scatter: Match, least_glare: float
) -> Doubt | None:
    """Both darken the open beam toward the object: one as its blurred shadow, the other as its scatter."""
    fits = {width: match_beside(left, beside, pattern) for width, pattern in glare_patterns(left).items()}
    width, glare = max(fits.items(), key=lambda fit: fit[1].explained)
    if scatter.explained > max(glare.explained, 0.5) and scatter.amount < -0.3:
        return Doubt(
            "grid",
            f"the scatter beside the object is {min(-scatter.amount, 1):.0%} below the model's: there is an "
            "anti-scatter grid or a collimator that the scan does not state, or wide glare, or the views "
            "were corrected for scatter already",
        )
    if glare.explained > max(scatter.explained, _CLEAR) and glare.amount > least_glare:
        return Doubt(
            "glare",
            f"the panel has glare that the scan does not state: some {glare.amount:.1%} of the signal or "
            f"more spreads over about {width:.0f} mm, which blurs the image and lowers its densities. Run "
            "`jdcbct commission`, or state the glare",
        )
    return None


def _scatter_excess(
    done: Reconstructed, left: Leftovers, beside: Bool[np.ndarray, "views r c"]
) -> float | None:
    """Measured over predicted scatter beside the object, less one, if that is beyond the model's own error.

    The image absorbs a wrong spectrum almost wholly, as a wrong density, so the residual stays small. But
    scatter goes with the true density, and beside the object it is measured directly.
    """
    # A level that is fitted on an uncommissioned scanner may itself come from the spectrum.
    signal = left.signal + (0 if done.cleaned.scan.commissioned else left.level)
    measured, predicted = (a[beside].mean(dtype=float) for a in (signal - 1, left.scatter))
    open_counts = np.sum(done.open_signal) * beside.mean()
    tolerance = _SCATTER_ERROR * _coarseness(done)
    least = max(tolerance * predicted, 3 * np.sqrt(done.cleaned.inspection.noise_gain / open_counts), 1e-4)
    return float(measured / predicted - 1) if predicted > 0 and abs(measured - predicted) > least else None
