"""The tolerances: the thresholds by which a scan, a result or a fit is doubted, refused or repaired.

Each class groups the thresholds that serve some codes of `doubt_codes.py`, and each entry is one threshold:

    max_angle_deg = Tolerance(12.0, "degrees", "What it decides, and why.")

Code reads an entry as a plain number, as in `SlantTolerances.max_angle_deg`. To add a threshold, add an entry
to a class, or a class to this file. Then run `python docs/tables.py`, which writes docs/tolerances.md.
Most values are empirical: they were chosen so that sound scans pass and the known faults are named.
"""

from typing import Any, ClassVar, Generic, TypeVar

_Number = TypeVar("_Number", int, float)


class Tolerance(Generic[_Number]):
    """One threshold. As an attribute of a class, it reads as its plain value.

    Args:
        value: The number.
        unit: Its unit, or what it is a share of.
        reason: Whole sentences that say what it decides, and why.
    """

    def __init__(self, value: _Number, unit: str, reason: str) -> None:
        self.value: _Number = value
        self.unit = unit
        self.reason = reason

    def __get__(self, instance: Any, owner: Any) -> _Number:
        return self.value


class ToleranceGroup:
    """The thresholds that serve some codes. A group's docstring introduces it in the manual."""

    codes: ClassVar[tuple[str, ...]]

    @classmethod
    def entries(cls) -> dict[str, Tolerance]:
        """The group's thresholds by name, with their units and reasons."""
        return {name: entry for name, entry in vars(cls).items() if isinstance(entry, Tolerance)}


def tolerance_groups() -> list[type[ToleranceGroup]]:
    """The groups of this file, in its order."""
    return [group for group in ToleranceGroup.__subclasses__() if group.__module__ == __name__]


# The formatter would spread each entry over five lines, and this file would no longer read as a table.
# fmt: off

class CountTolerances(ToleranceGroup):
    """These decide when the counts cannot be intensities, so that the scan is refused."""

    codes = ("refused",)
    max_masked_share = Tolerance(0.95, "of the pixels",
        "With more of them masked, the data are not intensities above the dark field.")
    min_median_line_integral = Tolerance(-0.7, "line integral",
        "Below this the views are typically twice as bright as the flat field, so their units differ.")
    max_lowest_line_integral = Tolerance(6.0, "line integral",
        "If even the brightest rays are darker, the data are likely line integrals or in other units.")


class ScannerMatchTolerances(ToleranceGroup):
    """These decide whether a scan comes from a commissioned scanner. If not, `with_scanner` refuses it."""

    codes = ("refused",)
    max_energy_difference = Tolerance(0.015, "of the energy",
        "A larger difference in the spectrum's top or mean energy means another voltage or filter.")
    same_as_fitted_beam = Tolerance(0.0015, "of the energy",
        "A beam this close to the fitted one is accepted too, because a scan that was simulated from the "
        "scanner file states that beam.")
    faintest_energy_bin = Tolerance(1e-6, "of the spectrum's peak",
        "The top energy is that of the last bin with more photons than this, so that padding is ignored.")
    max_bowtie_difference_mm = Tolerance(1.0, "mm",
        "Stated bowties that differ by more in thickness are different filters.")
    max_distance_difference = Tolerance(0.015, "of the distance",
        "A larger change in the distance from source to panel changes the scatter and the glare.")
    max_binning_denominator = Tolerance(4, "whole number",
        "The pixel pitches of two binnings of one panel are in a ratio of whole numbers, such as 3 to 2. "
        "The smaller number may be this large.")
    max_pitch_difference = Tolerance(0.001, "of the pitch",
        "Pitches may miss such a ratio by this much, as they do when a header rounds them.")
    max_panel_overhang_mm = Tolerance(8.0, "mm",
        "The pixels may lie this far beyond the commissioned panel's edge, because a gantry flexes.")
    min_lit_share_of_cell = Tolerance(0.9, "of a cell",
        "The flat fields are compared only in coarse cells that are lit this fully.")
    max_flat_shape_difference = Tolerance(0.1, "natural logarithm",
        "If the ratio of the two flat fields varies more across the panel, the bowtie or filter differs.")


class OppositeRayTolerances(ToleranceGroup):
    """Opposite rays cross the same matter. These decide whether their match can be believed."""

    codes = ("direction", "axis", "tilt")
    min_overlap_columns = Tolerance(3.0, "columns",
        "If no more columns than this lie past the axis, too few rays are opposite for a match to be "
        "believed.")
    min_columns = Tolerance(16, "columns",
        "A narrower panel has too little detail to match.")
    min_views = Tolerance(8, "views",
        "Fewer views cannot be interpolated to opposite rays.")
    max_gap_in_whole_turn_deg = Tolerance(15.0, "degrees",
        "If all gaps between views are smaller, the scan is a whole turn. Patterns that stay fixed on the "
        "panel can then be subtracted.")
    max_gap_steps = Tolerance(3.0, "usual angular steps",
        "Rays are not interpolated across a longer gap between views. The next two entries bound this limit.")
    always_bridged_gap_rad = Tolerance(0.09, "radians",
        "A smaller gap is always bridged, so that a few missing views of a dense scan do no harm.")
    never_bridged_gap_rad = Tolerance(0.3, "radians",
        "A larger gap is never bridged, because the shadow changes too much across it.")
    min_pairs = Tolerance(200, "pairs of rays",
        "A trial position of the axis with fewer pairs can match by chance.")
    min_share_of_pairs = Tolerance(0.04, "of the most pairs",
        "A trial position is also left out if it has less than this share of the pairs of the position that "
        "has the most.")
    min_share_of_detail = Tolerance(1e-7, "of the most detail",
        "Detail is the squared slope of the projections. A trial position with less of it compares only air "
        "with air.")
    min_correlation = Tolerance(0.5, "correlation",
        "A best match that is weaker than this is no match.")
    rival_mismatch_ratio = Tolerance(1.3, "times the best mismatch",
        "If a distant position of the axis has a mismatch under this limit, the data cannot tell the two "
        "positions apart.")
    rival_mismatch_margin = Tolerance(0.02, "1 − correlation",
        "This is added to the limit above, because a ratio of two tiny mismatches means nothing.")


class DirectionTolerances(ToleranceGroup):
    """These decide which direction of rotation the opposite rays support."""

    codes = ("direction",)
    min_mismatch_ratio = Tolerance(1.2, "times the other mismatch",
        "A direction is rejected only if it fits this much worse, since a round object fits both.")
    mismatch_margin = Tolerance(0.003, "1 − correlation",
        "This is added to the limit above, because a ratio of two tiny mismatches means nothing.")


class AxisTolerances(ToleranceGroup):
    """These decide whether the rotation axis is misplaced or leans on the panel."""

    codes = ("axis", "tilt")
    max_offset_pixels = Tolerance(0.5, "pixels",
        "A larger error in the column offset doubles the edges in the image.")
    max_lean_pixels = Tolerance(1.0, "pixels",
        "An axis that leans by more over the panel's height blurs the end slices.")
    max_searched_tilt_deg = Tolerance(5.0, "degrees",
        "The search assumes a small angle, so a larger tilt is not believed.")
    min_bands = Tolerance(5, "bands of rows",
        "The tilt is the slope of a line through the axis's position in each band. With fewer bands, its "
        "uncertainty is not reliable.")
    max_band_deviation = Tolerance(0.1, "of the top band's height",
        "A band that puts the axis further from the median position has a false match, and is left out.")
    min_tilt_sensitivity = Tolerance(0.1, "of the true tilt",
        "A round shadow hides a tilt. If the bands would show less than this share of a true tilt, no tilt "
        "is reported.")
    min_tilt_significance = Tolerance(4.0, "standard errors",
        "A smaller tilt is taken as noise.")
    min_tilt_pixels = Tolerance(0.15, "pixels",
        "A tilt that moves the top row less is not worth resampling the views for.")
    max_tilt_error_pixels = Tolerance(0.5, "pixels",
        "The tilt is reported as zero only if its standard error moves the top row less than this.")


class ArcTolerances(ToleranceGroup):
    """These decide whether a scan of less than a whole turn measures every line through the object."""

    codes = ("arc",)
    max_shortfall_deg = Tolerance(3.0, "degrees",
        "The arc may fall this far short of 180° plus the object's fan, which is only estimated.")
    max_object_radius = Tolerance(1.15, "radii of the field of view",
        "An object that reaches further is seen only by the long side of an offset panel, and so needs a "
        "whole turn.")


class OverlapTolerances(ToleranceGroup):
    """These decide whether an offset panel, or half fan, reaches far enough past the rotation axis."""

    codes = ("overlap", "arc")
    min_offset_ratio = Tolerance(1.5, "times the short side",
        "A panel counts as offset if its long side subtends an angle this many times that of its short side.")
    ring_coefficient = Tolerance(0.5, "none",
        "A ring's relative error in density is about this × radius / overlap³, with the object's radius and "
        "the overlap in columns.")
    max_ring_depth = Tolerance(0.06, "of the density",
        "The overlap is too narrow if the rings near the axis would have a larger error.")


class SlantTolerances(ToleranceGroup):
    """This decides when the beam is too far from the plane of the source's orbit."""

    codes = ("slant",)
    max_angle_deg = Tolerance(12.0, "degrees",
        "At this slant or more, surfaces that face along the axis are smeared, and rays are no longer "
        "opposite.")


class ConeTolerances(ToleranceGroup):
    """These decide when a wide cone leaves part of the object poorly determined."""

    codes = ("cone",)
    max_angle_deg = Tolerance(12.0, "degrees",
        "A circular orbit misses some detail along the axis, and more the further from its plane. Past this "
        "angle the error in a simulated head doubles with each further 3°.")
    max_share = Tolerance(0.02, "of the object",
        "If less of the object lies that far out, it is only an end or a holder.")


class MaskTolerances(ToleranceGroup):
    """These decide which pixels are masked, and whether they are many."""

    codes = ("masked", "unusable")
    dimmest_flat = Tolerance(0.01, "of the bright flat field",
        "A dimmer pixel lies behind a collimator, and is masked.")
    max_masked_share = Tolerance(0.05, "of the pixels",
        "More than this points to a wrong flat or dark field, so the warning is `unusable` and comes early.")


class SaturationTolerances(ToleranceGroup):
    """These find a saturation level that the scan does not state, where many pixels share the top value."""

    codes = ("saturation",)
    top_value = Tolerance(0.9999, "of the largest count",
        "Counts of at least this are taken as equal to the largest, to allow for rounding.")
    min_flat_over_top = Tolerance(1.002, "times the top value",
        "The flat field must be this much brighter at those pixels. Otherwise they may be air in a scan "
        "without noise.")
    min_top_over_flat = Tolerance(0.3, "of the flat field",
        "A top value that is darker is not saturation, but the shadow of an object that covers the panel.")
    min_clipped_share = Tolerance(0.005, "of the pixels",
        "Fewer pixels may share the top value by chance, or because they are stuck.")
    max_harmless_share = Tolerance(1e-4, "of the pixels",
        "So few saturated pixels are the noise of a bright open beam. They are masked without a warning.")


class FlatTolerances(ToleranceGroup):
    """These decide whether the flat field has the exposure of the views."""

    codes = ("flat", "open-beam")
    max_exposure_difference = Tolerance(0.1, "of the flat field",
        "Scatter and drift change the open beam by less than this, so a larger difference means another "
        "exposure.")
    max_brightest = Tolerance(1.15, "of the flat field",
        "Noise and scatter cannot make the brightest rays brighter than this.")
    min_brightest = Tolerance(0.7, "of the flat field",
        "If the brightest rays are darker, the object covers the panel or the exposure differs.")


class TubeOutputTolerances(ToleranceGroup):
    """These decide whether each view is scaled by the tube's output, as measured in its open beam."""

    codes = ("flat",)
    plateau_depth = Tolerance(0.015, "of the brightest level",
        "Nodes this near a view's brightest level form a plateau, which may be the open beam.")
    plateau_noise = Tolerance(4.0, "standard deviations",
        "The plateau is widened by this much of a node's noise.")
    min_plateau_share = Tolerance(0.04, "of the panel",
        "The open beam is wide and level. A smaller plateau is the brightest part of a shadow.")
    min_plateau_level = Tolerance(0.6, "of the median view's",
        "A darker plateau is a shadow or a bad frame, and not drift of the tube.")
    min_median_level = Tolerance(0.2, "of the flat field",
        "If the typical plateau is darker, the object covers the panel.")
    min_explained_views = Tolerance(0.8, "of the views",
        "If fewer views show a plateau, it is taken as the open beam only if it matches the flat field.")
    min_open_views = Tolerance(0.1, "of the views",
        "At least this many must show the open beam, since the others are interpolated from them.")
    min_steady_level = Tolerance(0.995, "of the flat field",
        "Scatter never darkens the open beam, so a darker one suggests that the tube drifted.")
    max_steady_level = Tolerance(1.04, "of the flat field",
        "Scatter seldom brightens the open beam more. The default method decides again once it knows the "
        "scatter.")
    max_steady_jitter = Tolerance(0.002, "of the flat field",
        "Scatter changes smoothly, so larger steps from view to view come from the tube.")
    jitter_noise = Tolerance(0.5, "standard deviations",
        "The limit above is raised by this much of a node's noise.")
    thinnest_couch = Tolerance(0.04, "of the beam",
        "If the plateau alone changes by this much between two views, air has left the panel or returned. "
        "The views on the dimmer side lie behind a couch.")
    grazing_deg = Tolerance(6.0, "degrees",
        "This near to a view without open beam, the brightest rays may graze the object, and are not used.")


class EstimatedFlatTolerances(ToleranceGroup):
    """These estimate the open beam from the views, when no flat field was taken."""

    codes = ("flat",)
    shape_plateau_depth = Tolerance(0.01, "of the brightest level",
        "The open beam is taken as uniform, or as falling off from a point source. The shape that puts more "
        "pixels this near the brightest level is chosen.")
    unshadowed_depth = Tolerance(0.1, "of the brightest level",
        "Pixels this near the brightest level are taken as unshadowed, and give the open beam's signal.")


class PanelEffectTolerances(ToleranceGroup):
    """These judge the round trip in which the panel's effects are removed and applied again."""

    codes = ("panel",)
    max_round_trip_error = Tolerance(0.002, "of the counts",
        "A larger mean error is warned of, since the densities may be off by as much.")
    refused_round_trip_error = Tolerance(0.5, "of the counts",
        "With this mean error the effects cannot be undone at all, and the scan is refused.")
    darkest_restored = Tolerance(1e-6, "of the flat field",
        "Noise can leave a sound pixel below zero once glare is removed, so it is raised to this.")


class CornerTolerances(ToleranceGroup):
    """These decide when the unmeasured corners of a tilted panel are filled, and when that matters."""

    codes = ("corners",)
    min_share_of_views = Tolerance(0.25, "of the views",
        "A tilt leaves corners in most views. Blank corners in fewer views than this are taken as a "
        "deliberate mask.")
    max_area = Tolerance(0.3, "of the panel",
        "Blank corners that cover more of the panel are taken as a deliberate mask too.")
    shadow_transmission = Tolerance(0.8, "of the flat field",
        "A filled pixel that is darker than this holds a guess at the object.")
    harmless_depth = Tolerance(0.02, "of the rows and of the columns",
        "There is no warning if the guessed part of the object lies within this distance, plus one pixel, "
        "of measured pixels.")


class FrameTolerances(ToleranceGroup):
    """These find the frames that do not follow from their neighbours in angle."""

    codes = ("frames",)
    min_views = Tolerance(12, "views",
        "With fewer, neighbours are too unlike to be compared.")
    jump_steps = Tolerance(4.0, "usual steps between views",
        "The scan is cut into runs where the line integrals change between views by more than this plus the "
        "next two margins.")
    jump_share_of_shadow = Tolerance(0.1, "of the mean line integral",
        "This margin is needed because the shadow of a round object hardly changes from view to view.")
    jump_line_integral = Tolerance(0.002, "line integral",
        "This margin is needed for a scan that casts almost no shadow.")
    max_step_across_gap = Tolerance(0.5, "of the mean line integral",
        "A run that differs from the last sound view by more than this does not carry on from it, however "
        "wide the gap in angle.")
    max_shadow_ratio = Tolerance(2.0, "times, either way",
        "A run is plausible if its mean line integral is within this factor of the median view's.")
    min_run_share = Tolerance(0.1, "of the views",
        "A plausible run that is longer than this is kept in any case, since the object may have moved.")
    blank_transmission = Tolerance(0.05, "of the flat field",
        "A bad frame that is nowhere brighter is described as blank.")
    open_transmission = Tolerance(0.8, "of the flat field",
        "A bad frame that is nowhere darker is described as open beam.")


class PixelTolerances(ToleranceGroup):
    """These find dead, stuck and hot pixels, in twelve views that are spread over the scan."""

    codes = ("pixels",)
    max_gain_ratio = Tolerance(2.0, "times, either way",
        "The flat field corrects a pixel's gain, unless it is this far from that of its neighbours.")
    dark_region_pixels = Tolerance(5, "pixels a side",
        "A region this wide without signal is saturated air or thick metal, and not a defect.")
    outlier_ratio = Tolerance(1.2, "times, either way",
        "A pixel is an outlier if it is this much brighter or darker than seven of its eight neighbours. A "
        "pixel on an edge or a wire never is.")
    min_outlier_share = Tolerance(0.7, "of the sampled views",
        "A pixel is bad if it is an outlier this often, since details of the object move between views.")
    far_outlier_spread = Tolerance(3.0, "times the neighbours' range",
        "An outlier this far above its neighbours is beyond any noise, and need not be one in most views.")
    min_views = Tolerance(4, "sampled views",
        "A pixel must be an outlier, or constant, in at least this many views.")
    constant_difference = Tolerance(1e-5, "of the count",
        "A pixel that changes less than this between the views is constant.")
    max_constant_neighbours = Tolerance(0.45, "of the pixels around it",
        "A constant pixel is stuck only if most of those around it change.")
    air_difference = Tolerance(0.01, "of the open beam",
        "A constant pixel this near the open beam is air in a scan without noise.")
    max_stuck_difference = Tolerance(0.02, "of the median around it",
        "A stuck pixel that stays this near its surroundings does no harm, and is kept.")
    min_saturated_share = Tolerance(0.01, "of the panel",
        "Fewer saturated pixels than this in a view are defects, and not a saturated region.")
    saturated_region_share = Tolerance(0.5, "of the pixels around it",
        "A pixel with more saturated neighbours lies in a saturated region. The ragged rim of such a region "
        "is not searched for bad pixels.")
    axis_distance_pixels = Tolerance(1.0, "pixels",
        "Preprocessing keeps a dark spot this near the rotation axis, because a bead there looks the same. "
        "The search in `convert` makes no such exception.")


class VolumeTolerances(ToleranceGroup):
    """These decide whether there is an object, and whether the densities of a volume are possible at all."""

    codes = ("empty", "too-dense")
    faintest_object = Tolerance(0.05, "line integral",
        "This is about 2 mm of water. Drift, lag and a bowtie's sag leave fainter shadows in a scan of air. "
        "The limit is raised by the noise of each node, as for `shadow_noise`.")
    min_views_with_object = Tolerance(0.25, "of the views",
        "Even an offset panel sees an object in about half of the views.")
    empty_red = Tolerance(0.05, "RED",
        "If no voxel is denser, the volume holds only air.")
    densest_red = Tolerance(8.0, "RED",
        "This is denser than steel.")
    matter_red = Tolerance(0.2, "RED",
        "Voxels that are denser than this count as matter.")
    max_too_dense_share = Tolerance(0.01, "of the matter",
        "A few such voxels may be metal, but more point to a wrong spectrum or unit of length.")


class MaterialTolerances(ToleranceGroup):
    """These compare the uniform regions of the image with the materials of the attenuation curve."""

    codes = ("materials", "beam")
    min_red = Tolerance(0.1, "RED",
        "Lighter voxels are air, and are not judged.")
    max_variation_in_slice = Tolerance(0.1, "of the voxel's RED",
        "A voxel is in a uniform region if its neighbours in the slice span less than this.")
    min_red_in_next_slices = Tolerance(0.7, "of the voxel's RED",
        "The slices on both sides must be this dense too, or the voxel lies at a surface.")
    min_voxels = Tolerance(50, "voxels",
        "With fewer in uniform regions, the check cannot run.")
    max_density_error = Tolerance(0.035, "of the material's RED",
        "A voxel that reads this near a material is taken to be that material.")
    min_recognised_mass = Tolerance(0.25, "of the uniform regions' mass",
        "If this much is recognised, the density scale is right, and the rest may be other materials.")
    max_error_with_right_beam = Tolerance(0.25, "of the material's RED",
        "Unstated scatter and glare cause smaller errors than this, so a larger one raises `beam`.")


class ResidualTolerances(ToleranceGroup):
    """These choose the nodes at which the final model is compared with the data."""

    codes = ("glare", "grid", "field", "spectrum", "level")
    min_usable_share_of_node = Tolerance(0.9, "of a node's pixels",
        "A node with fewer usable pixels lies at a collimator's edge or a defect, and is left out.")
    min_primary_share = Tolerance(0.03, "of the signal",
        "The primary is never taken as less than this, so that its logarithm exists where scatter takes the "
        "whole signal.")
    open_line_integral = Tolerance(0.02, "line integral",
        "A node below this is open beam. It is not zero, because glare darkens the open beam a little.")
    open_noise = Tolerance(3.0, "standard deviations",
        "The limit above is raised by this much of a node's noise.")
    min_open_share = Tolerance(0.03, "of the panel",
        "With less open beam, glare, a grid and the spectrum cannot be checked.")
    min_voxels_per_radius = Tolerance(24.0, "voxels in the object's radius",
        "Fewer voxels blur the surface, so the limits for glare and spectrum then grow with the square of "
        "the voxel's size, and the estimated error of truncation grows with that size.")


class GlareTolerances(ToleranceGroup):
    """Glare darkens the open beam toward the object, in the pattern of the object's blurred shadow."""

    codes = ("glare",)
    min_explained = Tolerance(0.2, "of the open beam's variance",
        "The pattern must explain this much, and more than an error in the scatter would.")
    min_fraction = Tolerance(0.007, "of the signal",
        "Fainter glare cannot be told from an error in the shape of the scatter beside the object.")
    wrong_beam_factor = Tolerance(3.0, "times",
        "The limit above is multiplied by this after a warning of `beam` or `materials`, since those faults "
        "can look like faint glare.")
    min_fraction_of_level = Tolerance(0.5, "of the additive level",
        "The glare must exceed this too, because a large additive level is not removed exactly, and the "
        "rest can look like glare.")


class GridTolerances(ToleranceGroup):
    """An anti-scatter grid darkens the open beam in the pattern of the predicted scatter."""

    codes = ("grid",)
    min_explained = Tolerance(0.5, "of the open beam's variance",
        "The pattern must explain this much, and more than glare would.")
    min_missing_scatter = Tolerance(0.3, "of the predicted scatter",
        "If less of the scatter is missing, the cause may be a wrong spectrum.")


class FieldTolerances(ToleranceGroup):
    """These decide whether the stored rows were cropped from a larger beam, and find a collimator's edges."""

    codes = ("field", "conflict")
    min_commissioned_height = Tolerance(0.85, "of the commissioned panel's height",
        "A scan whose rows cover less of the commissioned panel is taken to be cropped.")
    min_aspect_ratio = Tolerance(0.6, "height over width",
        "Whole panels are taller than this, so a shorter one may be cropped.")
    min_extra_scatter = Tolerance(0.2, "of the predicted scatter",
        "This much more scatter than predicted points to a beam beyond the stored rows.")
    min_explained = Tolerance(0.2, "of the open beam's variance",
        "The pattern of that scatter must explain this much.")
    penumbra_mm = Tolerance(8.0, "mm on the panel",
        "The signal rises within this distance at a collimator's blade, and more slowly at a bowtie.")
    behind_blade = Tolerance(0.3, "of the signal just inside",
        "A rise in the signal is a blade's edge only if everything outside it is darker than this.")
    clear_of_blade = Tolerance(0.8, "of the signal just inside",
        "The lit field begins where the signal reaches this.")
    behind_faint_blade = Tolerance(0.7, "of the signal just inside",
        "Scatter fills a blade's shadow. With a flat field, a straight edge that is this dark is found too.")
    behind_no_blade = Tolerance(0.9, "of the signal just inside",
        "A brighter signal behind a stated blade shows that it is not there.")
    past_penumbra = Tolerance(0.95, "of the signal further inside",
        "Beside a stated blade, the lit field begins where the signal reaches this.")
    min_straight_share = Tolerance(0.8, "of an edge's length",
        "A blade shades all of its edge, while the neck interrupts the edge of the shoulders.")
    nearest_blade_mm = Tolerance(10.0, "mm on the panel",
        "Blades stay this far from the central ray, so a nearer step belongs to the object.")


class SpectrumTolerances(ToleranceGroup):
    """These compare the mean scatter beside the object with the predicted one."""

    codes = ("spectrum",)
    scatter_model_error = Tolerance(0.02, "of the predicted scatter",
        "A smaller difference is put down to the scatter model's own error.")
    overhang_error_mm = Tolerance(4.0, "mm",
        "An object that goes on past the beam may end sooner than assumed, and so scatter less. The limit "
        "for that grows by this length over the beam's height at the axis.")
    level_error = Tolerance(0.5, "of the additive level",
        "A difference that matches the fitted level this well is put down to that level.")
    min_significance = Tolerance(3.0, "standard deviations",
        "A smaller difference may be the noise of the flat field.")
    min_difference = Tolerance(1e-4, "of the open beam",
        "No tube is steady enough for a smaller difference to be believed.")
    max_scatter_difference = Tolerance(0.25, "of the predicted scatter",
        "A larger difference is put down to an additive level or to drift of the tube, and not to the "
        "spectrum.")


class LevelTolerances(ToleranceGroup):
    """These judge the additive level: the constant offset that was found in every pixel and removed."""

    codes = ("level",)
    max_density_error = Tolerance(0.005, "of the density",
        "A level is warned of if, left in, it would change the density by more than this. On a commissioned "
        "scanner only the next limit applies.")
    usual_drift = Tolerance(0.0025, "of the open beam",
        "A dark field drifts by this much in ordinary use, so a smaller level is removed without a warning.")
    max_level = Tolerance(0.025, "of the open beam",
        "A commissioned panel drifts by less, so a larger level is always warned of.")
    overwhelming_density_error = Tolerance(0.5, "of the density",
        "A level that would change the density by more than this outweighs the darkest rays, so angles and "
        "motion cannot be checked.")
    min_path_length = Tolerance(0.25, "of the largest line integrals",
        "The level's effect on the density is judged on rays with larger line integrals, since short rays "
        "say little about the density.")


class PoseTolerances(ToleranceGroup):
    """These decide whether turning or shifting each view would explain the misfit at the object's edges."""

    codes = ("angles", "motion", "axis")
    min_views = Tolerance(12, "views",
        "With fewer, neighbours are too unlike to show what a turn would do.")
    worst_share_of_views = Tolerance(0.1, "of the views",
        "A turn or a shift is judged in this share of the views, where it explains the most, because a half "
        "fan hides it in others.")
    min_explained = Tolerance(0.25, "of the misfit at edges",
        "The turn or the shift must explain this much in those views.")
    min_explained_by_turn = Tolerance(0.125, "of the misfit at edges",
        "A turn must also explain this much over the whole scan, and more than a shift does.")
    min_shift_of_radius = Tolerance(0.002, "of the object's radius",
        "Edges that move less do no harm.")
    min_shift_voxels = Tolerance(0.1, "voxels",
        "Voxels alone misplace a sharp edge by up to this much.")
    min_constant_share = Tolerance(0.9, "of the squared shift",
        "If this much of the shift is common to all views, it is a misplaced axis, and not motion.")


class TruncationTolerances(ToleranceGroup):
    """These decide from the shadows how far the object reaches, and whether the panel cuts it."""

    codes = ("truncation", "length")
    shadow_line_integral = Tolerance(0.01, "line integral",
        "A node above this lies in the object's shadow. A scan with no such node is refused.")
    shadow_noise = Tolerance(6.0, "standard deviations",
        "The limit above is raised by this much of a node's noise, so that air is never taken for shadow.")
    side_line_integral = Tolerance(0.08, "line integral",
        "If the panel's outermost columns have a larger line integral, the shadow goes on past that side. "
        "The thin edge of a couch has a little more.")
    side_over_shadow_limit = Tolerance(2.0, "times the limit for a shadow",
        "Those columns must exceed this too, because they are few and so noisier than a node.")
    min_side_reach = Tolerance(0.8, "of the longer side's angle",
        "A shorter side is not judged, because a half fan always cuts the object there.")
    end_overshoot_nodes = Tolerance(0.6, "nodes",
        "The shadow is first lengthened by a small margin at each end. If it then reaches this far beyond "
        "the beam's top or bottom, the body is taken to be longer than the beam.")
    faintest_matter = Tolerance(0.03, "of the object's density",
        "Anything denser outside the field of view is matter that the reconstruction must hold.")
    faintest_tissue = Tolerance(0.2, "of the object's density",
        "The error is estimated over denser voxels, which include the lungs.")
    error_of_covered_rim = Tolerance(0.022, "of the density",
        "Truncation may leave this mean error in an even body that covers the whole rim of the field of "
        "view. It is multiplied by the share of the rim that is covered, and grows if there is lung.")
    max_density_error = Tolerance(0.015, "of the density",
        "If the unseen part of the body may put the densities further off, that is warned of.")
    max_difference_from_ct = Tolerance(0.05, "of all the matter",
        "If more matter than this lies outside the field of view and differs from the planning CT, it "
        "biases the densities inside.")
    max_beam_past_rows = Tolerance(0.1, "of the panel's height",
        "A beam that reaches further beyond the stored rows lights enough unseen body to change the scatter.")


class DarkRayTolerances(ToleranceGroup):
    """These decide whether scatter and noise leave enough primary in the darkest rays."""

    codes = ("scatter",)
    starved_scatter_share = Tolerance(0.97, "of the signal",
        "Where the estimated scatter is larger, almost no primary is left.")
    max_starved_share = Tolerance(0.02, "of the shadow",
        "A few such nodes lie behind dense details, but more mean that the scatter is overestimated.")
    scatter_error = Tolerance(0.02, "of the scatter",
        "The estimate typically misses a node by this much. With the noise, that gives each ray's error.")
    lost_line_error = Tolerance(0.5, "line integral",
        "A ray with a larger error is hardly used, and does no more harm.")
    shortest_line_integral = Tolerance(1.0, "line integral",
        "The errors are set against the mean line integral, or this if it is more. The noise of a faint "
        "object is plain to see, and is no fault.")
    max_density_error = Tolerance(0.015, "of the density",
        "If the rays' errors may put the densities further off, that is warned of.")


class FitTolerances(ToleranceGroup):
    """These judge how well the final model explains the data, and whether the image has settled."""

    codes = ("misfit", "convergence", "coarse")
    shadow_line_integral = Tolerance(0.1, "line integral",
        "Only nodes above this are judged, because air fits any image.")
    max_median_misfit = Tolerance(0.03, "line integral",
        "The median misfit of a sound scan is smaller than this plus its noise.")
    min_voxels_per_radius = Tolerance(11.0, "voxels in the object's radius",
        "With fewer, a larger misfit is put down to the voxels, since sound scans then have one too.")
    max_last_change_red = Tolerance(0.01, "RED",
        "The image has converged if the last iteration changed it by less than this, RMS. The limit grows "
        "with the step length, which is larger after a coarse grid.")


class RegistrationTolerances(ToleranceGroup):
    """These decide whether a scan's pose in a planning CT is accepted, doubted or refused."""

    codes = ("registration", "length")
    usual_agreement = Tolerance(0.7, "correlation",
        "The right pose of the same patient reaches this, so less is warned of.")
    min_agreement = Tolerance(0.5, "correlation",
        "A wrong pose or another body stays below this, and is refused.")
    clearly_better = Tolerance(0.05, "correlation",
        "A mirror image that agrees better by this much means that the scan is mirrored.")
    min_fall = Tolerance(0.03, "of the agreement",
        "If moving the pose by one coarse voxel lowers the agreement by less than this, the anatomy does "
        "not determine the pose.")
    max_turn_deg = Tolerance(15.0, "degrees",
        "A patient is not set up this far from how they lay in the CT.")
    max_copied_share = Tolerance(0.2, "of the irradiated body",
        "Beyond the CT's ends, its last slices are repeated. If more of the body than this is such a copy, "
        "the scatter is in doubt.")


class ExportTolerances(ToleranceGroup):
    """These decide what an export onto a planning CT warns of."""

    codes = ("cut-body", "ct-table")
    max_missed_share = Tolerance(0.002, "of the CT's matter",
        "If the export misses less of the CT's matter, that is only the edge of the result's grid, and not "
        "a body that is cut.")
    max_beyond_table_red = Tolerance(0.01, "RED",
        "A voxel may exceed the table's last row by this much without a warning, because noise can do that.")


class CommissioningTolerances(ToleranceGroup):
    """These decide whether a fit to cylinders, an edge and a step response is trusted."""

    codes = ("misfit", "size", "data sheet", "edge", "step")
    max_cylinder_misfit = Tolerance(0.015, "line integral",
        "A larger mean misfit in any band of chords means that the model or the cylinder is not as stated.")
    useless_cylinder_misfit = Tolerance(0.1, "line integral",
        "With this misfit or more, the commissioning is refused.")
    max_edge_misfit = Tolerance(0.002, "of the open beam",
        "A larger mean misfit in any band of the edge image means that the glare is not explained.")
    max_deviation = Tolerance(3.0, "standard deviations",
        "A fitted number that lies further from its prior contradicts the data sheet.")
    max_calibration_misfit = Tolerance(0.015, "line integral",
        "This is the largest mean misfit that `calibrate` accepts in any tenth of the diameter.")
    max_shadow_width_error = Tolerance(0.02, "of the diameter",
        "If the shadow differs by more, `calibrate` doubts the stated diameter or distances.")
    max_step_misfit = Tolerance(0.005, "of the signal with the beam on",
        "A larger RMS misfit means that the step response is not lag alone.")
    max_first_frame_lag = Tolerance(0.3, "of the signal",
        "No panel holds back more, so such a step response is refused.")
    max_signal_left = Tolerance(0.015, "of the signal with the beam on",
        "A step response that never falls below this is too short, or holds a dark level.")


class PhantomTolerances(ToleranceGroup):
    """These decide when phantom QA doubts its own verdict. The limits of that verdict are the user's."""

    codes = ("qa-body", "qa-size", "qa-insert")
    max_body_off_curve = Tolerance(0.03, "of its RED",
        "If the result's attenuation curve makes the phantom's body read further from its true RED, its "
        "scatter is misjudged.")
    max_size_error = Tolerance(0.01, "of the length",
        "A spacing of the pins, or a diameter of the body, that differs more from the described one points "
        "to a wrong geometry.")
    max_edge_error = Tolerance(0.5, "voxels",
        "A diameter is not measured more exactly than this, so a smaller difference raises no warning.")
    max_distance_error = Tolerance(0.02, "of the distance",
        "The same limit for the inserts' distances from the axis, in a phantom without pins. It is wider, "
        "because makers seldom state them.")
    max_ovality = Tolerance(0.05, "of the short diameter",
        "A body whose diameters differ more is refused if it is described as round.")
    max_misplaced = Tolerance(2, "inserts",
        "With no more misplaced inserts, a phantom is accepted whatever share is in place, unless the image "
        "shows more discs outside the holes than they explain.")
    min_found_share = Tolerance(2 / 3, "of the inserts that stand out",
        "If fewer inserts are found in their places, the scan is taken to be of another phantom. Otherwise "
        "the others are reported as misplaced.")
