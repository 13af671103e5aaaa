"""A library's failure on a damaged file becomes an `InputError` that names the file."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

from jdcbct._util.errors import DataWarning, InputError


class _RaisingHandler(logging.Handler):
    """Raises what a library only logs."""

    def emit(self, record: logging.LogRecord) -> None:
        raise OSError(record.getMessage())


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Turn whatever a library's decoder raises on a damaged file into a refusal.

    A missing library is not damage, so an `ImportError` passes unchanged.

    Args:
        path: The file that is being decoded, for the message.
    """
    # tifffile only logs a broken chain of pages, and would go on with the pages before the break.
    logger = logging.getLogger("tifffile")
    handler = _RaisingHandler(logging.ERROR)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            # Pillow warns of large pictures, but these have passed our own limits.
            warnings.filterwarnings("ignore", ".*decompression bomb", RuntimeWarning)
            yield
    except (InputError, DataWarning, ImportError):
        raise
    except Exception as error:
        raise InputError(f"{path} is truncated, damaged or unreadable ({error}); copy it again") from None
    finally:
        logger.removeHandler(handler)
