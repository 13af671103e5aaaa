"""When a scan was taken, from what its files say. An order of day and month is never guessed."""

import contextlib
import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from jdcbct._util.errors import InputError, warn_of_data
from jdcbct.data.scan import iso_date


def stated_date(text: str, where: str, settings: Mapping[str, Any] = {}, forms: Sequence[str] = ()) -> str:
    """In ISO 8601, from that or one of `strptime`'s `forms`. Other text is warned of, and gives no date."""
    if "date" in settings:
        return str(settings["date"])
    for form in forms:
        with contextlib.suppress(ValueError):
            text = datetime.datetime.strptime(text, form).isoformat()
    try:
        return iso_date(text, where)
    except InputError as error:
        warn_of_data(f"{error}, so the scan has no date; `jdcbct convert --date` gives it one")
        return ""
