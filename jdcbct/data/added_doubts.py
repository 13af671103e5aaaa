"""Doubts that were raised around a reconstruction, such as on reading its files, join its own."""

import dataclasses
from collections.abc import Iterable

from jdcbct.data.doubts import Doubt, ranked
from jdcbct.data.result import Result


def distinct(doubts: Iterable[Doubt]) -> tuple[Doubt, ...]:
    """The first doubt with each message, in the order given."""
    by_message: dict[str, Doubt] = {}
    for doubt in doubts:
        by_message.setdefault(doubt.message, doubt)
    return tuple(by_message.values())


def with_doubts(result: Result, doubts: Iterable[Doubt]) -> Result:
    """The result with these doubts among its warnings: each message once, and the likeliest cause first."""
    warnings, _ = ranked(distinct([*result.status.warnings, *doubts]))
    status = dataclasses.replace(result.status, warnings=warnings)
    return dataclasses.replace(result, status=status)
