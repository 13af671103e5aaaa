"""The registry of doubts: one record for each code that a warning can have.

The order of `_RECORDS` is the order in which warnings are given. Causes come before their symptoms, and what
was corrected comes after both. After a change, run `python docs/tables.py` to update the manual.
"""

import dataclasses
import enum
from collections.abc import Iterable


class Task(enum.Flag):
    """The part of the work that finds a doubt. A code that several parts find has them all, joined by `|`."""

    READING = enum.auto()
    PREPROCESSING = enum.auto()
    SCAN_CHECKS = enum.auto()
    IMAGE_CHECKS = enum.auto()
    PLANNING_CT = enum.auto()
    COMMISSIONING = enum.auto()
    QA = enum.auto()
    EXPORT = enum.auto()


@dataclasses.dataclass(frozen=True)
class DoubtCode:
    """What one code of a warning means.

    Attributes:
        code: The short stable name, which results and files store.
        task: The parts of the work that find it.
        meaning: A sentence that says what is wrong. Its thresholds are in `tolerances.py`.
        action: A sentence that says what the package does about it.
        raised_early: Whether `reconstruct` raises it before the image exists. Such a doubt explains whatever
            is found later. All others wait for the image, so that the likeliest cause can be given first.
        hides: The codes whose checks would mislead once a check has raised this doubt. They do not run, and
            are reported as not checked.
        hiding_reason: The reason that is given for each of them.
    """

    code: str
    task: Task
    meaning: str
    action: str = "Nothing is changed."
    raised_early: bool = False
    hides: tuple[str, ...] = ()
    hiding_reason: str = "another fault hides it"

    @property
    def rank(self) -> int:
        """Its place among the warnings, counted from 0."""
        return rank_of(self.code)


_STRAY_SIGNAL = ("glare", "grid", "field", "level", "spectrum")
_GEOMETRY_IN_DOUBT = "the geometry is in doubt"

_RECORDS = (
    DoubtCode(
        "refused",
        Task.SCAN_CHECKS,
        meaning="`convert` or `info` found that `reconstruct` would refuse the scan.",
        action="The other checks of the scan do not run.",
        raised_early=True,
    ),
    DoubtCode(
        "direction",
        Task.READING | Task.SCAN_CHECKS,
        meaning="The data fit the opposite direction of rotation better, or `convert` cannot confirm the "
        "stated one.",
        action="Nothing is changed. `jdcbct convert --find-axis` corrects it where the data can tell.",
        raised_early=True,
        hides=_STRAY_SIGNAL,
        hiding_reason=_GEOMETRY_IN_DOUBT,
    ),
    DoubtCode(
        "arc",
        Task.SCAN_CHECKS,
        meaning="The views cover a shorter arc than the object needs.",
        raised_early=True,
    ),
    DoubtCode(
        "unusable",
        Task.SCAN_CHECKS,
        meaning="A large share of the pixels hold no positive number.",
        action="They are masked.",
        raised_early=True,
    ),
    DoubtCode(
        "flat",
        Task.READING | Task.SCAN_CHECKS,
        meaning="The flat field has another exposure than the views, or it is missing or saturated.",
        action="Where the open beam can be measured, each view is scaled to match it.",
        raised_early=True,
    ),
    DoubtCode(
        "overlap",
        Task.SCAN_CHECKS,
        meaning="So few columns of an offset panel lie past the rotation axis that rings are likely.",
        raised_early=True,
    ),
    DoubtCode(
        "slant",
        Task.SCAN_CHECKS,
        meaning="The beam is far from perpendicular to the rotation axis, as in laminography.",
        raised_early=True,
        hides=("cone",),
        hiding_reason="the whole beam is slanted",
    ),
    DoubtCode(
        "not-finite",
        Task.IMAGE_CHECKS,
        meaning="A stored volume holds NaN or infinite values. `reconstruct` itself refuses to deliver one.",
    ),
    DoubtCode(
        "panel",
        Task.PREPROCESSING | Task.COMMISSIONING,
        meaning="Removing the panel's effects and applying them again does not give the counts back.",
        action="The effects are removed all the same.",
    ),
    DoubtCode(
        "empty",
        Task.SCAN_CHECKS | Task.IMAGE_CHECKS,
        meaning="The projections show next to no object, as in a scan of air, or the volume is nearly empty.",
    ),
    DoubtCode(
        "coarse",
        Task.IMAGE_CHECKS,
        meaning="The voxels are so large for the object that no image on them explains the data.",
        hides=("truncation", "materials", "scatter", "misfit", "angles", "motion", *_STRAY_SIGNAL),
        hiding_reason="the voxels are too coarse",
    ),
    DoubtCode(
        "beam",
        Task.READING | Task.IMAGE_CHECKS,
        meaning="The stated beam is doubtful: it is only a header's nominal one, its voltage varies between "
        "views, or most of the image is very far in density from every material of the attenuation curve.",
    ),
    DoubtCode(
        "glare",
        Task.IMAGE_CHECKS,
        meaning="The open beam darkens toward the object as it would with glare that the scan does not "
        "state.",
        hides=("field", "level", "spectrum"),
        hiding_reason="the glare hides it",
    ),
    DoubtCode(
        "field",
        Task.PREPROCESSING | Task.IMAGE_CHECKS,
        meaning="The rows seem to be cropped from a larger beam, and the scan does not state its size.",
        action="The beam is taken to end at the stored rows.",
    ),
    DoubtCode(
        "angles",
        Task.IMAGE_CHECKS,
        meaning="The views fit the image better at other angles than the stated ones.",
        hides=_STRAY_SIGNAL,
        hiding_reason=_GEOMETRY_IN_DOUBT,
    ),
    DoubtCode(
        "motion",
        Task.IMAGE_CHECKS,
        meaning="Some views fit the image better when shifted, so the object moved or the gantry flexed.",
        hides=("spectrum",),
        hiding_reason="the motion hides it",
    ),
    DoubtCode(
        "axis",
        Task.READING | Task.SCAN_CHECKS | Task.IMAGE_CHECKS,
        meaning="The rotation axis is not where the geometry says, or `convert` cannot confirm its place.",
        action="Nothing is changed. `jdcbct convert --find-axis` corrects it where the data can tell.",
        hides=_STRAY_SIGNAL,
        hiding_reason=_GEOMETRY_IN_DOUBT,
    ),
    DoubtCode(
        "tilt",
        Task.SCAN_CHECKS,
        meaning="The image of the rotation axis leans on the panel.",
        action="Nothing is changed. `jdcbct convert --find-axis` corrects it.",
    ),
    DoubtCode(
        "grid",
        Task.IMAGE_CHECKS,
        meaning="The scatter beside the object has the predicted shape but is much weaker, as behind an "
        "anti-scatter grid that the scan does not state.",
        hides=("field", "level", "spectrum"),
        hiding_reason="the grid hides it",
    ),
    DoubtCode(
        "spectrum",
        Task.IMAGE_CHECKS,
        meaning="The scatter beside the object is stronger or weaker than predicted, so the spectrum is "
        "likely not the stated one.",
    ),
    DoubtCode(
        "saturation",
        Task.SCAN_CHECKS,
        meaning="More than a few pixels are saturated.",
        action="They are masked.",
    ),
    DoubtCode(
        "registration",
        Task.PLANNING_CT,
        meaning="The scan's position in the planning CT is uncertain.",
        action="The position that was found is used.",
    ),
    DoubtCode(
        "truncation",
        Task.IMAGE_CHECKS,
        meaning="So much of a body lies outside the field of view that the densities inside may be off, and "
        "the message says by how much. With a planning CT, this is raised only if the matter outside differs "
        "from the CT.",
        action="The outer part is fitted.",
    ),
    DoubtCode(
        "corners",
        Task.PREPROCESSING,
        meaning="The object reaches well into the corners that a tilted panel leaves unmeasured.",
        action="It is continued there along the rotation axis, as it is without the warning.",
    ),
    DoubtCode("too-dense", Task.IMAGE_CHECKS, meaning="Part of the volume is denser than steel."),
    DoubtCode(
        "materials",
        Task.PREPROCESSING | Task.IMAGE_CHECKS,
        meaning="Most of the image has the density of none of the attenuation curve's materials, or the beam "
        "cannot tell two of those materials apart.",
    ),
    DoubtCode(
        "level",
        Task.IMAGE_CHECKS,
        meaning="There is a large additive level (a constant offset in every pixel), as with a missing or "
        "wrong dark field.",
        action="It is estimated and removed, though not exactly. It can stop the check for `materials`, and "
        "a very large one stops those for `angles` and `motion`.",
    ),
    DoubtCode(
        "length",
        Task.IMAGE_CHECKS | Task.PLANNING_CT,
        meaning="The beam lights a part of the body that neither the stored rows nor a planning CT show, and "
        "its scatter is in doubt.",
        action="Its length is fitted as far as the data allow, or the CT's last slices are repeated.",
    ),
    DoubtCode(
        "cone",
        Task.IMAGE_CHECKS,
        meaning="Part of the object lies so far from the plane of the orbit that it is poorly determined. "
        "The message says where.",
    ),
    DoubtCode(
        "ct-table",
        Task.PLANNING_CT | Task.EXPORT,
        meaning="The table from a planning CT's Hounsfield units to density is missing, ambiguous, "
        "implausible or too short.",
        action="A generic table stands in for a missing one, and a short one is extended.",
    ),
    DoubtCode(
        "scanner",
        Task.PREPROCESSING,
        meaning="There was a warning when the scanner was commissioned.",
        action="The scanner file is used.",
    ),
    DoubtCode(
        "bowtie",
        Task.PREPROCESSING | Task.COMMISSIONING,
        meaning="The flat field shows a bowtie filter that the scan does not state.",
        action="One of aluminium is inferred from the flat field.",
    ),
    DoubtCode(
        "open-beam",
        Task.SCAN_CHECKS,
        meaning="Even the brightest pixels are much darker than the flat field.",
    ),
    DoubtCode(
        "geometry",
        Task.READING,
        meaning="A stated geometry looks implausible, or a part of it can only be approximated.",
        action="The message says what is used.",
    ),
    DoubtCode(
        "values",
        Task.READING,
        meaning="The values of pixels, angles or a spectrum look wrong for what they are taken to be.",
        action="The message says how they are taken.",
    ),
    DoubtCode(
        "conflict",
        Task.READING,
        meaning="A source disagrees with itself, or with a setting that you gave.",
        action="The message says which value is used.",
    ),
    DoubtCode(
        "assumed",
        Task.READING,
        meaning="Something that is needed is not stated.",
        action="It is guessed, and the message gives the guess.",
    ),
    DoubtCode(
        "ignored",
        Task.READING,
        meaning="A source or a setting holds something that cannot be used.",
        action="It is left out.",
    ),
    DoubtCode(
        "damage",
        Task.READING,
        meaning="A file is damaged, or may be.",
        action="What can be read is used.",
    ),
    DoubtCode(
        "scatter",
        Task.IMAGE_CHECKS,
        meaning="Scatter, or scatter and noise together, leave too little primary in part of the object's "
        "shadow.",
    ),
    DoubtCode(
        "misfit",
        Task.IMAGE_CHECKS | Task.COMMISSIONING,
        meaning="The final model does not explain the measured line integrals.",
    ),
    DoubtCode(
        "convergence",
        Task.IMAGE_CHECKS | Task.COMMISSIONING,
        meaning="The image, or the fit of a scanner, was still changing in the last iteration.",
    ),
    DoubtCode(
        "metal",
        Task.IMAGE_CHECKS,
        meaning="The image holds metal.",
        action="It is read as the attenuation curve's metal, which is titanium by default.",
        hides=("angles", "motion"),
        hiding_reason="the misfit at the metal's edges hides it",
    ),
    DoubtCode(
        "frames",
        Task.PREPROCESSING,
        meaning="A frame is blank, shows only the open beam, or does not follow from its neighbours.",
        action="It is left out.",
    ),
    DoubtCode(
        "pixels",
        Task.READING | Task.PREPROCESSING,
        meaning="A pixel is stuck, hot or dead.",
        action="It is left out of every view.",
    ),
    DoubtCode(
        "masked",
        Task.SCAN_CHECKS,
        meaning="A few pixels hold no positive number.",
        action="They are masked.",
    ),
    DoubtCode(
        "ct",
        Task.PLANNING_CT,
        meaning="A planning CT has a flaw.",
        action="The CT is used, and the message says how.",
    ),
    DoubtCode(
        "coverage",
        Task.EXPORT,
        meaning="The result does not record which voxels the scan determines.",
        action="The whole grid is taken as determined.",
    ),
    DoubtCode(
        "cut-body",
        Task.EXPORT,
        meaning="The scan misses part of the body or couch that the planning CT shows.",
        action="The export is empty there. `--fill` takes that part from the CT.",
    ),
    DoubtCode(
        "export",
        Task.EXPORT,
        meaning="Something is lost or missing in an export.",
        action="The export is written without it.",
    ),
    DoubtCode("stale", Task.EXPORT, meaning="An output that is already on disk is out of date."),
    DoubtCode(
        "size",
        Task.COMMISSIONING,
        meaning="A cylinder's shadows are too wide or too narrow for its stated diameter.",
    ),
    DoubtCode(
        "data sheet",
        Task.COMMISSIONING,
        meaning="A fitted property of the scanner is far from the stated one.",
        action="The fitted value is used.",
    ),
    DoubtCode("edge", Task.COMMISSIONING, meaning="The fitted glare does not explain the edge image."),
    DoubtCode("step", Task.COMMISSIONING, meaning="The fitted lag does not explain the step response."),
    DoubtCode(
        "qa-body",
        Task.QA,
        meaning="The phantom's body is not on the result's attenuation curve, so its scatter was misjudged.",
    ),
    DoubtCode(
        "qa-insert",
        Task.QA,
        meaning="An insert is not where the phantom's description puts it.",
        action="That insert fails.",
    ),
    DoubtCode("qa-size", Task.QA, meaning="The phantom does not have the size of its description."),
    DoubtCode("qa-coarse", Task.QA, meaning="The voxels or the slices are too coarse for the inserts."),
    DoubtCode(
        "qa-beam",
        Task.QA,
        meaning="The result does not record its beam.",
        action="The predictions assume a typical one.",
    ),
)

CODES: dict[str, DoubtCode] = {record.code: record for record in _RECORDS}
_RANKS = {code: rank for rank, code in enumerate(CODES)}


def rank_of(code: str) -> int:
    """The place of a code among the warnings. One from a later version or a user's own check comes last."""
    return _RANKS.get(code, len(_RANKS))


def hidden_by(code: str, raised: Iterable[str]) -> DoubtCode | None:
    """The doubt, among the codes already `raised`, that hides the check for `code`; None if none does.

    Of several, it is the one that hides the most checks, so that they all give one reason.
    """
    registered = [CODES[other] for other in raised if other in CODES]
    hiding = [record for record in registered if code in record.hides]
    return max(hiding, key=lambda record: len(record.hides), default=None)
