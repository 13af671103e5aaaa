"""The patient, study and frame of an exported series: the user's, a planning CT's, or new ones."""

import dataclasses
import re
import warnings
from typing import Any

from pydicom import charset, uid
from pydicom.datadict import dictionary_VR
from pydicom.multival import MultiValue

from jdcbct._util.errors import InputError, warn_of_data

_KEYWORDS = {
    "patient_id": "PatientID", "patient_name": "PatientName",
    "frame_of_reference": "FrameOfReferenceUID", "study_uid": "StudyInstanceUID",
}  # fmt: skip
# These must be there, though they may be empty.
_REQUIRED = (
    "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID", "AccessionNumber",
    "ReferringPhysicianName", "PositionReferenceIndicator",
)  # fmt: skip
_OPTIONAL = ("IssuerOfPatientID", "PatientBirthTime", "PatientAge", "StudyDescription")
_UNICODE = {"SpecificCharacterSet": ["ISO_IR 192"]}
_STAND_INS = {"−": "-", "–": "-", "×": "x", "³": "3", "²": "2", "’": "'"}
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
    if not (isinstance(value, str) and len(value) <= 64 and _OBJECT_IDENTIFIER.fullmatch(value)):
        fault = (
            "up to 64 digits and dots, with no leading zeros, that start with 2, or with 0 or 1 and then a "
            "number under 40"
        )
    elif not value.strip("0.") or f"{value}.".startswith("1.2.840.10008."):
        fault = "one that is neither all zeros nor among the standard's own, under 1.2.840.10008"
    else:
        return
    raise InputError(
        f"the {name} must be a DICOM UID: {fault}. It is {value!r}; copy it again, or leave it out"
    )


def check_text(text: Any, name: str) -> None:
    if not isinstance(text, str) or "\\" in text or not text.isprintable() or len(text.encode()) > 64:
        raise InputError(f"the {name} must be at most 64 bytes of printable text, with no backslash")


@dataclasses.dataclass(frozen=True)
class Identity:
    """What the user says of whose series it is."""

    patient_id: str | None = None
    patient_name: str | None = None
    frame_of_reference: str | None = None
    study_uid: str | None = None

    def __post_init__(self) -> None:
        for name, text in (("patient ID", self.patient_id), ("patient name", self.patient_name)):
            if text is not None:
                check_text(text, name)
        spellings = (self.patient_name or "").split("=")
        if len(spellings) > 3 or any(spelling.count("^") > 4 for spelling in spellings):
            raise InputError(
                f"the patient name {self.patient_name!r} has too many parts; write it as "
                "Family^Given^Middle^Prefix^Suffix, in at most three scripts with = between them"
            )
        for name, value in (("frame of reference", self.frame_of_reference), ("study UID", self.study_uid)):
            if value is not None:
                _check_uid(value, name)
        if self.study_uid is not None and self.study_uid == self.frame_of_reference:
            raise InputError(
                "the study UID and the frame of reference are the same, but a UID names one thing only; "
                "copy StudyInstanceUID and FrameOfReferenceUID, or leave one out"
            )


def _stated(header: Any, keyword: str) -> str:
    with warnings.catch_warnings(action="ignore"):  # pydicom's, of the flaws that are dealt with here
        try:
            value = header.get(keyword) or ""
        except Exception:  # its converters raise many kinds
            return ""
    return "\\".join(map(str, value if isinstance(value, MultiValue) else [value])).strip(" \0")


def _mended(text: str, keyword: str) -> str | None:
    """A value of the CT's in the form that the standard asks for, or None if it has none."""
    kind = dictionary_VR(keyword)
    if kind in ("DA", "TM"):
        text = re.sub(r"[-./]" if kind == "DA" else ":", "", text)
    elif kind == "CS":
        text = {"MALE": "M", "FEMALE": "F", "OTHER": "O"}.get(text.upper(), text.upper())
    fits = text.isprintable() and len(text) <= 64
    return text if fits and re.fullmatch(_FORMS[kind], text, re.ASCII) else None


def _from_ct(given: Identity, header: Any) -> dict[str, Any]:
    copied = {keyword: _mended(_stated(header, keyword), keyword) for keyword in _REQUIRED + _OPTIONAL}
    copied = {keyword: value for keyword, value in copied.items() if value}
    for name, keyword in _KEYWORDS.items():
        ours, theirs = getattr(given, name), _stated(header, keyword)
        if ours is not None and theirs and ours.rstrip("^= ") != theirs.rstrip("^= "):
            raise InputError(
                f"the {keyword} given, {ours!r}, is not the CT's, {theirs!r}; leave it out, or check that "
                "this is the right CT"
            )
        if theirs:
            copied[keyword] = theirs
            try:
                Identity(**{name: theirs.encode("ascii", "replace").decode()})  # a byte for a character
            except InputError:
                warn_of_data(
                    f"the CT's {keyword} is not valid DICOM. It is copied as it is, since it ties the series "
                    "to the CT, so a strict system may refuse both"
                )
        elif ours is None and keyword.endswith("UID"):
            warn_of_data(f"the CT has no {keyword}, so a planning system may not tie the series to it")
    return copied


def spelt_in(terms: list[str], text: str) -> str:
    """With a stand-in for each character that these DICOM character sets lack."""
    codecs = [charset.python_encoding[term] for term in terms]
    return "".join(
        c if any(c.encode(codec, "ignore") for codec in codecs) else _STAND_INS.get(c, "?") for c in text
    )


def owner_of(given: Identity, ct_header: Any, begun: dict[str, str]) -> dict[str, Any]:
    """The attributes that a series and its structure set share. `begun` dates a study that is new."""
    owner: dict[str, Any] = dict.fromkeys(_REQUIRED)
    owner |= {"StudyInstanceUID": uid.generate_uid(None), "FrameOfReferenceUID": uid.generate_uid(None)}
    if ct_header is not None:
        owner |= {"PatientID": None, "PatientName": None}
    else:
        owner |= {"PatientID": "UNKNOWN", "PatientName": "UNKNOWN^"}
        if given.study_uid is None:  # the date of a study that is joined is not known here
            owner |= {"StudyID": "1"} | {f"Study{part}": text for part, text in begun.items()}
    owner |= {key: value for name, key in _KEYWORDS.items() if (value := getattr(given, name)) is not None}
    if ct_header is None:
        return owner | _UNICODE
    owner |= _from_ct(given, ct_header)
    # Some systems compare names byte for byte. Latin-1 is what pydicom reads where a CT names no set.
    terms = (_stated(ct_header, "SpecificCharacterSet") or "ISO_IR 100").split("\\")
    text = "".join(filter(None, owner.values()))
    if not text.isascii() and set(terms) <= set(charset.python_encoding) and spelt_in(terms, text) == text:
        return owner | {"SpecificCharacterSet": terms}
    return owner | _UNICODE
