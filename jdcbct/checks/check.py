"""One entry in a list of checks, and the rule by which an earlier doubt hides it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jdcbct.data.doubt_codes import hidden_by
from jdcbct.data.doubts import Finding, Skipped, warned
from jdcbct.data.scan import Scan


class Check(NamedTuple):
    """A function that judges one thing.

    Attributes:
        run: It yields a `Doubt` for what is wrong, a `Skipped` for what it cannot judge, or nothing.
        codes: The codes under which it is reported as not checked, when it cannot run at all.
        needs_fit: Whether it reads the final misfit, and so needs a method that fits sound data.
    """

    run: Callable[[Any], Iterable[Finding]]
    codes: tuple[str, ...]
    needs_fit: bool = False

    def skipped(self, reason: str) -> list[Finding]:
        """The findings that say that this check did not run."""
        return [Skipped(code, reason) for code in self.codes]

    def run_unless_hidden(self, subject: Any, raised: list[str]) -> list[Finding]:
        """Run the check on its `subject`, unless one of the codes already `raised` hides one of its own."""
        for code in self.codes:
            cause = hidden_by(code, raised)
            if cause is not None:
                return self.skipped(cause.hiding_reason)
        return list(self.run(subject))


def codes_found_in(scan: Scan, findings: Iterable[Finding]) -> list[str]:
    """The codes of the doubts among the `findings`, without those that the scan came with.

    A reader's doubt may only say that something could not be confirmed, and that must hide no check.
    """
    came_with_scan = {id(doubt) for doubt in scan.doubts}
    return warned(finding for finding in findings if id(finding) not in came_with_scan)
