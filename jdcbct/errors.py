"""The exceptions and the one warning that callers need to know."""

import warnings


class InputError(ValueError):
    """Input that is refused. The message names the cause and the remedy."""


class NoGradientError(InputError, NotImplementedError):
    """A derivative was asked for where there is none. The message says what to do instead."""


class DataWarning(UserWarning):
    """The data were accepted, but something about them is in doubt."""


def warn_of_data(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
