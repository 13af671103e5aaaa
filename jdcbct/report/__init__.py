"""Pictures, pages and summaries. matplotlib is imported only when a picture is drawn."""

from jdcbct.report.commissioning import write_commissioning_report
from jdcbct.report.comparison import write_comparison
from jdcbct.report.page import write_report

__all__ = ["write_commissioning_report", "write_comparison", "write_report"]
