"""`check_phantom`: it finds, reads, predicts and judges."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jdcbct._util.errors import InputError, warn_of_data
from jdcbct._util.validation import validated
from jdcbct.checks.image_doubts import result_doubts
from jdcbct.data.doubts import Doubt
from jdcbct.data.phantom_check import PhantomCheck, Reading
from jdcbct.data.result import Result
from jdcbct.io.atomic import PathLike
from jdcbct.io.text.phantom_file import read_layout
from jdcbct.jobs.qa.conditions import Rays, rays_of
from jdcbct.jobs.qa.outline import find_cylinder
from jdcbct.jobs.qa.pattern import Match, Section, find_inserts, find_uniform
from jdcbct.jobs.qa.prediction import likely_body, predict, rough_reading
from jdcbct.jobs.qa.regions import ENOUGH_PIXELS, FEWEST_PIXELS, read_insert, read_spots
from jdcbct.jobs.qa.sampling import Volume
from jdcbct.physics.curve import Curve, curve_of
from jdcbct.physics.materials import Material, as_material
from jdcbct.simulate.layout import Layout

TOLERANCE_PERCENT = 1.5
_SIZE_SLACK, _OFF_THE_CURVE = 0.02, 0.03
_GAINS = (0.5, 1.5)


def _locate(volume: Volume, layout: Layout, curve: Curve, rays: Rays) -> Match:
    width_mm = layout.diameter_mm or max(volume.grid.extent[1:])
    coarse = volume.binned(min([width_mm / 100, *(each.diameter_mm / 6 for each in layout.inserts)]))
    # A Catphan's module is a quarter narrower than its housing. A plain cylinder is known by its width alone.
    cylinder = find_cylinder(coarse, layout.diameter_mm, 0.3 if layout.inserts else 0.05)
    if not layout.inserts:
        return Match(find_uniform(coarse, cylinder))
    expected = np.array(
        [rough_reading(i.material, curve, rays, width_mm) if i.material else np.nan for i in layout.inserts]
    )
    try:
        return find_inserts(coarse, cylinder, layout, expected)
    except InputError:  # a scanner that reads far off should fail, and not lose the phantom
        body = rough_reading(layout.material or as_material("water"), curve, rays, width_mm)
        gain = float(np.median(coarse.red[coarse.red > body / 4])) / body
        if not _GAINS[0] < gain < _GAINS[1]:
            raise
        return find_inserts(coarse, cylinder, layout, gain * expected)


def _doubts(layout: Layout, match: Match, pixel_mm: float, body_share: float) -> Iterator[Doubt]:
    """`body_share` is what the body must read, over its true RED."""
    if abs(body_share - 1) > _OFF_THE_CURVE:
        yield Doubt(
            "qa-body",
            f"the body is not on the result's curve and reads {body_share - 1:+.0%} from its RED, so its "
            "scatter was misjudged, which the predictions leave out. Inserts may be off by 1 to 3% for that "
            "alone; reconstruct with the phantom's plastics as --materials",
        )
    for each in match.amiss:
        message = f"the insert {each.name!r} fails: no disc of its size and about its RED is at its place"
        yield Doubt("qa-insert", f"{message}; check the phantom against its description")
    remedy = "check the scan's distances and pixel size, and the phantom's description"
    width_mm = 2 * match.section.cylinder.radius_mm
    if layout.diameter_mm and abs(width_mm / layout.diameter_mm - 1) > _SIZE_SLACK:
        yield Doubt("qa-size", f"the body is {width_mm:.1f} mm wide, not {layout.diameter_mm:g}; {remedy}")
    if abs(stretch := abs(match.pose.turn) - 1) > _SIZE_SLACK:
        yield Doubt("qa-size", f"the inserts' distances from the axis are off by {stretch:+.1%}; {remedy}")
    if (smallest := min((i.diameter_mm for i in layout.inserts), default=np.inf)) < ENOUGH_PIXELS * pixel_mm:
        remedy = f"use voxels of {smallest / ENOUGH_PIXELS:.2g} mm or less"
        yield Doubt("qa-coarse", f"blur may reach the cores of the inserts; {remedy}")


def _judged(
    reading: Reading, substance: Material | None, predicted: float, tolerance_percent: float
) -> Reading:
    if substance is None:
        return reading
    reading = dataclasses.replace(reading, predicted=float(predicted), nominal=substance.red)
    return dataclasses.replace(reading, passed=abs(reading.deviation_percent or 0) <= tolerance_percent)


def _lengthwise(
    volume: Volume, section: Section, inserts: list[Reading], body: Reading
) -> Float[np.ndarray, "n n"]:
    clearest = max([body, *inserts], key=lambda each: abs(each.measured - body.measured))
    across_mm = -section.places_mm.imag * np.exp(1j * np.angle(clearest.place_mm))
    return volume.at(section.cylinder.points_mm(across_mm, section.places_mm.real))


@validated
def check_phantom(
    result: Result,
    phantom: PathLike,
    *,
    tolerance_percent: float = TOLERANCE_PERCENT,
    material: Material | str | None = None,
) -> PhantomCheck:
    """Find a phantom in a result, and judge its inserts and uniformity against their predicted readings.

    The result's warnings and the check's own are kept, and also raised as `DataWarning`s.

    Args:
        result: The reconstruction of a scan of the phantom.
        phantom: "gammex", "catphan", "cylinder", or a TOML file that describes it.
        tolerance_percent: The limit on each deviation and on the uniformity, in percent.
        material: The body's, in place of the description's: a material, or a name that `material` takes.

    Raises:
        InputError: The phantom is not in the image, or the voxels are too coarse for it.
    """
    if not 0 < tolerance_percent < 100:
        raise InputError(
            f"the tolerance must be a percentage over 0 and under 100, not {tolerance_percent:g}"
        )
    layout = read_layout(phantom)
    substance = layout.material if material is None else as_material(material)
    if substance is not None and substance.red <= 0:
        raise InputError(f"the body's material, {substance.name}, needs a positive density")
    curve, (rays, beam_doubts) = curve_of(result.settings), rays_of(result)
    seen = np.isfinite(result.red) & (True if result.determined is None else result.determined)
    volume = Volume(np.where(seen, result.red, np.float32(np.nan)), result.grid)
    if small := [each for each in layout.inserts if each.diameter_mm < FEWEST_PIXELS * volume.pixel_mm]:
        raise InputError(
            f"voxels of {volume.pixel_mm:.3g} mm are too coarse for the insert {small[0].name!r}; "
            f"reconstruct with --voxel-size {small[0].diameter_mm / ENOUGH_PIXELS:.2g} or less"
        )
    try:
        match = _locate(volume, layout, curve, rays)
    except InputError as error:
        raise InputError(f"cannot find the phantom {layout.name!r}: {error}") from None

    section, pose, held, cylinder = match.section, match.pose, match.inserts, match.section.cylinder
    inserts = [read_insert(volume, section, each) for each in held]
    spots = read_spots(volume, section, pose, layout)
    spot_red = np.array([each.measured for each in spots])
    noise = float(np.median([each.noise for each in spots]))
    body = Reading("body", float(spot_red.mean()), None, None, noise, 0j, cylinder.radius_mm)

    off_axis = complex(*cylinder.center_mm[:2])
    assumed = substance or likely_body(body.measured, curve, rays, 2 * cylinder.radius_mm)
    in_inserts, in_spots = predict(
        curve,
        rays,
        [assumed, *(i.material or max(r.measured, 0.0) for i, r in zip(held, inserts, strict=True))],
        off_axis + np.array([0j, *(each.place_mm for each in held)]),
        np.array([2 * cylinder.radius_mm, *(each.diameter_mm for each in held)]),
        off_axis + np.array([each.place_mm for each in spots]),
    )
    for n, (each, red) in enumerate(zip(held, in_inserts, strict=True)):
        inserts[n] = _judged(inserts[n], each.material, red, tolerance_percent)
        inserts[n] = dataclasses.replace(inserts[n], passed=False) if each in match.amiss else inserts[n]
    if substance is not None:
        pairs = zip(spots, in_spots.tolist(), strict=True)
        spots = [dataclasses.replace(each, predicted=red, nominal=substance.red) for each, red in pairs]

    own = _doubts(layout, match, volume.pixel_mm, float(in_spots.mean()) / assumed.red)
    for doubt in (doubts := (*result_doubts(result), *beam_doubts, *own)):
        warn_of_data("".join(c if c.isprintable() else " " for c in doubt.message))
    return PhantomCheck(
        layout.name,
        tuple(inserts),
        _judged(body, substance, in_spots.mean(), tolerance_percent),
        tuple(spots),
        float(100 * np.ptp(spot_red - in_spots) / body.measured),
        float(tolerance_percent),
        tuple(cylinder.center_mm.tolist()),
        2 * cylinder.radius_mm,
        section.length_mm,
        float(np.angle(pose.turn, deg=True)),
        float(np.degrees(np.arccos(cylinder.axis[2]))),
        pose.mirrored,
        match.moved,
        doubts,
        section.red,
        _lengthwise(volume, section, inserts, body),
        section.pixel_mm,
    )
