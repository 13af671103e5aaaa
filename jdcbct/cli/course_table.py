"""The table with which `jdcbct reconstruct` ends a course."""

from jdcbct.jobs.course.job import ScanOutcome

_HEADINGS = ("scan", "date", "outcome", "result", "CT match", "warnings, or why it was refused")


def table_lines(records: list[ScanOutcome]) -> list[str]:
    """The headings, and a line for each scan. A column that would be empty is left out."""
    rows = [_row(record) for record in records]
    columns = []
    for heading, *cells in zip(_HEADINGS, *rows, strict=True):
        if any(cells):
            width = max(len(cell) for cell in (heading, *cells))
            columns.append([cell.ljust(width) for cell in (heading, *cells)])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def _row(record: ScanOutcome) -> list[str]:
    result_name = "" if record.result_path is None else record.result_path.name
    agreement = "" if record.ct_agreement is None else f"{record.ct_agreement:.2f}"
    return [str(record.scan_path), record.date, _outcome(record), result_name, agreement, _remarks(record)]


def _outcome(record: ScanOutcome) -> str:
    if record.outcome == "skipped":
        return "skipped, done before"
    if record.changed:
        return f"reconstructed again: {' and '.join(record.changed)} changed"
    return record.outcome


def _remarks(record: ScanOutcome) -> str:
    if record.outcome == "refused":
        return record.refusal
    if not record.warnings:
        return "none"
    return ", ".join(doubt.code for doubt in record.warnings)
