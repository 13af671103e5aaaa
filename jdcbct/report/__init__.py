"""Pictures and summaries. Importing this does not import matplotlib."""

from jdcbct.report.commissioning import write_commissioning_report
from jdcbct.report.figures import write_comparison
from jdcbct.report.page import write_report

__all__ = ["write_commissioning_report", "write_comparison", "write_report"]
