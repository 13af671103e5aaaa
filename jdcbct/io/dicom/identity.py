"""The patient, study and frame of reference of an exported series: the user's, a planning CT's, or new."""

import dataclasses
import re
import warnings
from typing import Any

from pydicom import charset, uid
from pydicom.datadict import dictionary_VR
from pydicom.multival import MultiValue

from jdcbct._util.errors import InputError
from jdcbct.data.doubts import warn

LONGEST_TEXT = 64
"""The most bytes in a name, an ID, a description or a UID."""

_KEYWORDS = {
    "patient_id": "PatientID",
    "patient_name": "PatientName",
    "frame_of_reference": "FrameOfReferenceUID",
    "study_uid": "StudyInstanceUID",
}
# These must be there, though they may be empty.
_REQUIRED = (
    "PatientBirthDate",
    "PatientSex",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "PositionReferenceIndicator",
)
_OPTIONAL = ("IssuerOfPatientID", "PatientBirthTime", "PatientAge", "StudyDescription")
_UTF_8 = "ISO_IR 192"
_LATIN_1 = "ISO_IR 100"
_STAND_INS = {"−": "-", "–": "-", "×": "x", "³": "3", "²": "2", "’": "'"}
_SEXES = {"MALE": "M", "FEMALE": "F", "OTHER": "O"}
# The valid form of each value representation among those attributes. The only code string is the sex.
_FORMS = {
    "DA": r"[12]\d{3}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])",
    "TM": r"([01]\d|2[0-3])([0-5]\d([0-5]\d(\.\d{1,6})?)?)?",
    "AS": r"\d{3}[DWMY]",
    "CS": r"[MFO]",
    "SH": r"[^\\]{1,16}",
    "LO": r"[^\\]{1,64}",
    "PN": r"[^\\^=]*(\^[^\\^=]*){0,4}(=[^\\^=]*(\^[^\\^=]*){0,4}){0,2}",
}
# An ISO object identifier starts with 0, 1 or 2, and only 2 has more than 40 branches.
_OBJECT_IDENTIFIER = re.compile(r"([01]\.[1-3]?[0-9]|2\.(0|[1-9][0-9]*))(\.(0|[1-9][0-9]*))*")


def _check_uid(value: Any, name: str) -> None:
    if not (isinstance(value, str) and len(value) <= LONGEST_TEXT and _OBJECT_IDENTIFIER.fullmatch(value)):
        rule = (
            "up to 64 digits and dots, with no leading zeros, that start with 2, or with 0 or 1 and then a "
            "number under 40"
        )
    elif not value.strip("0.") or f"{value}.".startswith("1.2.840.10008."):
        rule = "one that is neither all zeros nor among the standard's own, under 1.2.840.10008"
    else:
        return
    raise InputError(
        f"the {name} must be a DICOM UID: {rule}. It is {value!r}; copy it again, or leave it out"
    )


def check_text(text: Any, name: str) -> None:
    """Refuse text that a short DICOM attribute cannot hold. `name` says what it is."""
    is_plain = isinstance(text, str) and "\\" not in text and text.isprintable()
    if not is_plain or len(text.encode()) > LONGEST_TEXT:
        raise InputError(f"the {name} must be at most 64 bytes of printable text, with no backslash")


def _check_patient_name(name: Any) -> None:
    check_text(name, "patient name")
    spellings = name.split("=")
    if len(spellings) > 3 or any(spelling.count("^") > 4 for spelling in spellings):
        raise InputError(
            f"the patient name {name!r} has too many parts; write it as "
            "Family^Given^Middle^Prefix^Suffix, in at most three scripts with = between them"
        )


@dataclasses.dataclass(frozen=True)
class Identity:
    """What the user says of whose series it is. None is what the user leaves open."""

    patient_id: str | None = None
    patient_name: str | None = None
    frame_of_reference: str | None = None
    study_uid: str | None = None

    def __post_init__(self) -> None:
        if self.patient_id is not None:
            check_text(self.patient_id, "patient ID")
        if self.patient_name is not None:
            _check_patient_name(self.patient_name)
        if self.frame_of_reference is not None:
            _check_uid(self.frame_of_reference, "frame of reference")
        if self.study_uid is not None:
            _check_uid(self.study_uid, "study UID")
            if self.study_uid == self.frame_of_reference:
                raise InputError(
                    "the study UID and the frame of reference are the same, but a UID names one thing only; "
                    "copy StudyInstanceUID and FrameOfReferenceUID, or leave one out"
                )

    def attributes(self) -> dict[str, str]:
        """What is given, by its DICOM keyword."""
        values = {keyword: getattr(self, field) for field, keyword in _KEYWORDS.items()}
        return {keyword: value for keyword, value in values.items() if value is not None}


def stated_value(header: Any, keyword: str) -> Any:
    """An attribute of a CT's header, or None if it is absent or unreadable."""
    with warnings.catch_warnings(action="ignore"):  # pydicom's, of the flaws that are dealt with here
        try:
            return header.get(keyword)
        except Exception:  # its converters raise many kinds
            return None


def _stated_text(header: Any, keyword: str) -> str:
    value = stated_value(header, keyword)
    if not value:
        return ""
    parts = value if isinstance(value, MultiValue) else [value]
    return "\\".join(map(str, parts)).strip(" \0")


def _in_standard_form(text: str, keyword: str) -> str:
    """A value of the CT's in the form that the standard asks for, or empty text if it has no such form."""
    representation = dictionary_VR(keyword)
    if representation == "DA":
        text = re.sub(r"[-./]", "", text)
    elif representation == "TM":
        text = text.replace(":", "")
    elif representation == "CS":
        text = _SEXES.get(text.upper(), text.upper())
    if (
        text.isprintable()
        and len(text) <= LONGEST_TEXT
        and re.fullmatch(_FORMS[representation], text, re.ASCII)
    ):
        return text
    return ""


def _is_valid_identifier(field: str, text: str) -> bool:
    one_byte_per_character = text.encode("ascii", "replace").decode()
    try:
        Identity(**{field: one_byte_per_character})
    except InputError:
        return False
    return True


def _identifiers_of_ct(given: Identity, header: Any) -> dict[str, str]:
    """The attributes that tie a series to the CT. Any that the user gives must be the same."""
    identifiers = {}
    for field, keyword in _KEYWORDS.items():
        of_user = getattr(given, field)
        of_ct = _stated_text(header, keyword)
        if not of_ct:
            if of_user is None and keyword.endswith("UID"):
                warn("ct", f"the CT has no {keyword}, so a planning system may not tie the series to it")
            continue
        if of_user is not None and of_user.rstrip("^= ") != of_ct.rstrip("^= "):
            raise InputError(
                f"the {keyword} given, {of_user!r}, is not the CT's, {of_ct!r}; leave it out, or check that "
                "this is the right CT"
            )
        if not _is_valid_identifier(field, of_ct):
            warn(
                "ct",
                f"the CT's {keyword} is not valid DICOM. It is copied as it is, since it ties the series "
                "to the CT, so a strict system may refuse both",
            )
        identifiers[keyword] = of_ct
    return identifiers


def spelt_in(character_sets: list[str], text: str) -> str:
    """The text, with a stand-in for each character that these DICOM character sets lack."""
    codecs = [charset.python_encoding[name] for name in character_sets]

    def spelt(character: str) -> str:
        if any(character.encode(codec, "ignore") for codec in codecs):
            return character
        return _STAND_INS.get(character, "?")

    return "".join(map(spelt, text))


def _character_sets(attributes: dict[str, Any], ct_header: Any) -> list[str]:
    """The CT's own where they matter and serve, since some systems compare names byte for byte."""
    stated = _stated_text(ct_header, "SpecificCharacterSet")
    of_ct = stated.split("\\") if stated else [_LATIN_1]  # as pydicom reads a file that names none
    text = "".join(value for value in attributes.values() if value)
    are_known = all(name in charset.python_encoding for name in of_ct)
    if not text.isascii() and are_known and spelt_in(of_ct, text) == text:
        return of_ct
    return [_UTF_8]


def _blank_study() -> dict[str, Any]:
    attributes: dict[str, Any] = dict.fromkeys((*_REQUIRED, "PatientID", "PatientName"))
    attributes["StudyInstanceUID"] = uid.generate_uid(None)
    attributes["FrameOfReferenceUID"] = uid.generate_uid(None)
    return attributes


def own_study(given: Identity, start: dict[str, str]) -> dict[str, Any]:
    """The attributes of the patient, study and frame of reference of a series that joins no CT.

    Args:
        given: What the user says of them.
        start: The "Date" and "Time" of the study, if it is a new one.
    """
    attributes = _blank_study()
    attributes["PatientID"] = "UNKNOWN"
    attributes["PatientName"] = "UNKNOWN^"
    if given.study_uid is None:  # the date of a study that is joined is not known here
        attributes["StudyID"] = "1"
        attributes |= {f"Study{part}": text for part, text in start.items()}
    attributes |= given.attributes()
    attributes["SpecificCharacterSet"] = [_UTF_8]
    return attributes


def study_of_ct(given: Identity, ct_header: Any) -> dict[str, Any]:
    """The attributes of the patient, study and frame of reference of a series that joins a DICOM CT.

    Args:
        given: What the user says of them, which must not contradict the CT.
        ct_header: The data set of one of the CT's slices.
    """
    attributes = _blank_study() | given.attributes()
    for keyword in _REQUIRED + _OPTIONAL:
        text = _in_standard_form(_stated_text(ct_header, keyword), keyword)
        if text:
            attributes[keyword] = text
    attributes |= _identifiers_of_ct(given, ct_header)
    attributes["SpecificCharacterSet"] = _character_sets(attributes, ct_header)
    return attributes
