"""Reasons to doubt a result: the records, their ranking, and the one way to warn of them."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import equinox as eqx

from jdcbct._util.errors import emit, listening
from jdcbct.data.doubt_codes import CODES, rank_of


class Doubt(eqx.Module):
    """A reason not to trust a result.

    Attributes:
        code: A short stable name, such as "truncation".
        message: The cause and the remedy.
    """

    code: str = eqx.field(static=True)
    message: str = eqx.field(static=True)


class Skipped(NamedTuple):
    """A check that could not run: the code that its warning would have, and why."""

    code: str
    reason: str


Finding = Doubt | Skipped

# These explain whatever else is found, so they need not wait for an image.
CERTAIN = ("refused", "direction", "arc", "unusable", "flat", "overlap", "slant")


def ranked(findings: Iterable[Finding]) -> tuple[tuple[Doubt, ...], tuple[Doubt, ...]]:
    """The warnings, the likeliest cause of a wrong density first; and the checks that could not run."""
    ordered = sorted(findings, key=lambda finding: rank_of(finding.code))
    doubts = tuple(finding for finding in ordered if isinstance(finding, Doubt))
    unchecked = tuple(Doubt(*finding) for finding in ordered if isinstance(finding, Skipped))
    return doubts, unchecked


def warned(findings: Iterable[Finding]) -> list[str]:
    """The codes of the doubts among the findings."""
    return [finding.code for finding in findings if isinstance(finding, Doubt)]


def warn(code: str, message: str) -> None:
    """Raise one doubt as a `DataWarning`. Its code must be in the registry, `doubt_codes.CODES`."""
    if code not in CODES:
        raise KeyError(f"the warning's code {code!r} is not registered; add it to jdcbct/data/doubt_codes.py")
    emit(code, message)


def warn_of(findings: Iterable[Finding]) -> None:
    """Raise the doubts among the findings, the likeliest cause first."""
    for doubt in ranked(findings)[0]:
        emit(doubt.code, doubt.message)


@contextlib.contextmanager
def collected() -> Iterator[list[Doubt]]:
    """A list that gathers each doubt raised within the block, so that a scan or a result can keep it."""
    doubts: list[Doubt] = []
    with listening(lambda code, message: doubts.append(Doubt(code, message))):
        yield doubts
