"""The exports of Varian's and Elekta's linacs. docs/linacs.md says what is known of them, and how well."""

from jdcbct.io.readers.linacs.finding import find_export

__all__ = ["find_export"]
