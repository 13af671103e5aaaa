"""The study, number and description under which an exported series is filed."""

import datetime
import zlib
from typing import Any, NamedTuple

import numpy as np

from jdcbct._util.errors import InputError
from jdcbct.data.planning_ct import PlanningCt
from jdcbct.data.result import Result
from jdcbct.io.dicom.identity import LONGEST_TEXT, Identity, check_text, own_study, stated_value, study_of_ct
from jdcbct.io.dicom.series import WARNING_PREFIX, SeriesLabel, date_and_time
from jdcbct.io.text.dates import stated_date
from jdcbct.io.volumes.volume import plain_text
from jdcbct.jobs.export.quantity import Quantity
from jdcbct.jobs.export.request import ExportRequest

_HIGHEST_SERIES_NUMBER = 2**31 - 1
# A default series number is a count of days and five digits of a checksum, and stays under that limit.
_FIRST_DAY = datetime.datetime(2000, 1, 1)
_DAYS = 21_000
_NUMBERS_PER_DAY = 100_000


class _ScanTime(NamedTuple):
    """When a scan was taken: as a moment if that is known, in DICOM's forms, and as text for a reader."""

    moment: datetime.datetime | None
    date_and_time: dict[str, str]
    text: str


def _scan_time(result: Result) -> _ScanTime:
    iso_text = stated_date(result.scan_date, "the result's scan_date")
    if not iso_text:
        return _ScanTime(None, {}, "")
    moment = datetime.datetime.fromisoformat(iso_text).replace(tzinfo=None)
    if "T" in iso_text:
        return _ScanTime(moment, date_and_time(moment), moment.isoformat(" ", "minutes"))
    return _ScanTime(moment, {"Date": date_and_time(moment)["Date"]}, moment.date().isoformat())


def _default_number(result: Result, contents: str, taken: _ScanTime) -> int:
    """It rises with the scan's day. A checksum keeps exports apart that know nothing of each other."""
    checksum = zlib.crc32(ascii((contents, result.scan_name, result.scan_date)).encode())
    for plane in np.asarray(result.red):
        checksum = zlib.crc32(plane.tobytes(), checksum)
    days = checksum // _NUMBERS_PER_DAY if taken.moment is None else (taken.moment - _FIRST_DAY).days
    return (days % _DAYS + 1) * _NUMBERS_PER_DAY + checksum % _NUMBERS_PER_DAY


def _checked_number(number: Any, ct_number: Any) -> int:
    if not isinstance(number, int | np.integer) or not 0 < number <= _HIGHEST_SERIES_NUMBER:
        raise InputError(
            f"the series number must be a whole number from 1 to {_HIGHEST_SERIES_NUMBER}, not {number!r}"
        )
    if number == ct_number:
        raise InputError(f"{number} is the CT's own series number; choose another, or leave it out")
    return int(number)


def _default_description(result: Result, contents: str, taken: _ScanTime, number: int) -> str:
    """The scan's date and name tell series apart; without either, the series number does."""
    name = plain_text([result.scan_name.replace("\\", "/")])
    # The names in a course tend to differ at their ends, so a long one loses its start.
    while len(f"{WARNING_PREFIX}{taken.text} {name} jdcbct {contents}".encode()) > LONGEST_TEXT:
        name = "~" + name[2:]
    scan_words = [word for word in (taken.text, name) if word]
    if not scan_words:
        return f"jdcbct {contents} {number}"
    return " ".join([*scan_words, "jdcbct", contents])


def series_label(
    request: ExportRequest, result: Result, quantity: Quantity, ct: PlanningCt | None
) -> SeriesLabel:
    """Check how the user wants a series filed, and choose the rest.

    Args:
        request: What the user asks for.
        result: The reconstruction.
        quantity: What the series holds.
        ct: The planning CT, if there is one. The series joins the study of a DICOM CT.
    """
    identity = Identity(**request.identity)
    taken = _scan_time(result)
    if ct is not None and ct.headers:
        study = study_of_ct(identity, ct.headers[0])
        ct_number = stated_value(ct.headers[0], "SeriesNumber")
    else:
        start = date_and_time(datetime.datetime.now()) if taken.moment is None else taken.date_and_time
        study = own_study(identity, start)
        ct_number = None

    contents = f"{quantity.label}+CT" if request.fill else quantity.label
    if request.series_number is None:
        number = _default_number(result, contents, taken)
        if number == ct_number:
            number += 1
    else:
        number = _checked_number(request.series_number, ct_number)
    description = request.series_description
    if description is None:
        description = _default_description(result, contents, taken, number)
    check_text(description, "series description")
    return SeriesLabel(
        study=study,
        number=number,
        description=description,
        scan_name=result.scan_name,
        scan_moment=taken.date_and_time,
    )
