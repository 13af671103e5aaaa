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
    """A check that could not run.

    Attributes:
        code: The code that its warning would have.
        reason: Why it could not run.
    """

    code: str
    reason: str


Finding = Doubt | Skipped

# These codes explain whatever else is found, so their warnings need not wait for an image.
CERTAIN = tuple(code for code, record in CODES.items() if record.raised_early)


def ranked(findings: Iterable[Finding]) -> tuple[tuple[Doubt, ...], tuple[Doubt, ...]]:
    """Sort findings into the warnings and the checks that could not run, each in the registry's order.

    The first warning is thus the likeliest cause of a wrong density.
    """
    ordered = sorted(findings, key=lambda finding: rank_of(finding.code))
    doubts = tuple(finding for finding in ordered if isinstance(finding, Doubt))
    skipped = [finding for finding in ordered if isinstance(finding, Skipped)]
    unchecked = tuple(Doubt(check.code, check.reason) for check in skipped)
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
    doubts, _ = ranked(findings)
    for doubt in doubts:
        emit(doubt.code, doubt.message)


@contextlib.contextmanager
def collected() -> Iterator[list[Doubt]]:
    """A list that gathers each doubt raised within the block, so that a scan or a result can keep it."""
    doubts: list[Doubt] = []
    with listening(lambda code, message: doubts.append(Doubt(code, message))):
        yield doubts
