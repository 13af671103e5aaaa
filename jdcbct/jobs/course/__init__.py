"""From scan files to result files: one scan, or all the fractions of a course."""

from jdcbct.jobs.course.job import reconstruct_course

__all__ = ["reconstruct_course"]
