"""The one place where a figure is made. matplotlib is optional, so it is imported only on use."""

from typing import Any

from jdcbct._util.optional import optional_libraries

_DOTS_PER_INCH = 110


def require_matplotlib() -> None:
    """Raise a `MissingLibraryError` if matplotlib, or a library that it needs, is not installed."""
    with optional_libraries():
        import matplotlib.figure  # noqa: F401


def new_figure(rows: int, columns: int, width_inches: float, height_inches: float) -> tuple[Any, Any]:
    """A figure and its axes, as `[row, column]`. Without pyplot there is no window and no global state."""
    require_matplotlib()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width_inches, height_inches), dpi=_DOTS_PER_INCH, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)
