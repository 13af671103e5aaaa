"""How the command prints Python's warnings: ours as `warning:`, and other libraries' as `note:`."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from jdcbct._util.errors import DataWarning


class WarningPrinter:
    """A stand-in for `warnings.showwarning` that prints each distinct message once, after a prefix."""

    def __init__(self, prefix: str = ""):
        self._prefix = prefix
        self._printed: set[str] = set()

    def __call__(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = str(message)
        is_doubt = issubclass(category, DataWarning)
        if not is_doubt and "persistent compilation cache" in text:
            from jdcbct.cli.runtime import mend_cache  # it imports JAX, which `--help` need not wait for

            mend_cache(text)
            return
        label = "warning" if is_doubt else "note"
        line = f"{label}: {self._prefix}{text}"
        # A message may quote a file's own text, which must not move the cursor.
        line = "".join(character if character.isprintable() else " " for character in line)
        if line not in self._printed:
            self._printed.add(line)
            print(line, file=sys.stderr)


@contextlib.contextmanager
def printing_warnings(prefix: str = "") -> Iterator[None]:
    """Print the warnings of a block. An inner block, as for each scan of a course, starts afresh."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = WarningPrinter(prefix)  # type: ignore[assignment]
        yield
