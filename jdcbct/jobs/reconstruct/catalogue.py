"""The methods by name."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jdcbct._util.errors import InputError
from jdcbct._util.validation import validated
from jdcbct.baselines import BASELINES
from jdcbct.data.scan import Scan
from jdcbct.solver.method import Method
from jdcbct.solver.methods import default_method, paper_method

_MAKERS: dict[str, Callable[[Scan], Method]] = {
    "default": lambda scan: default_method(),
    "paper": lambda scan: paper_method(),
    **BASELINES,
}
METHODS = tuple(_MAKERS)
"""The names that `make_method`, `reconstruct` and `--method` take."""


@validated
def make_method(name: str, scan: Scan | None, *, prior: Any = None, scatter: Any = None) -> Method:
    """A built-in method, with parts of your own if you give them.

    Each may be a plain function or an `equinox.Module`, whose arrays are traced. Both run under `jit`, on
    float32 arrays. Their `grid` is the one solved on, which may be larger than the result's.
    None keeps the method's own part. For no scatter correction, use `dataclasses.replace(method,
    scatter=None)`.

    Args:
        name: One of `METHODS`.
        scan: Some baselines are calibrated for its geometry and beam.
        prior: `denoise(red, grid)` takes RED, [z, y, x], and returns the same. It runs after each image
            update, in place of the method's own prior. A `Prior` can also act after each subset.
        scatter: `estimate(red, grid, signal, key)` takes the measured counts at coarse nodes, [view, r, c],
            less the panel's effects, and returns their scatter, in counts. Or a `ScatterEstimate`.
    """
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    method = _MAKERS[name](scan)  # type: ignore[arg-type]
    if scatter is not None and method.update.estimates_scatter:
        raise InputError(
            f"{name} estimates scatter within its image update, and would ignore yours; replace the scatter "
            "of jdcbct.baselines.prox_polyquant(scan) instead"
        )
    return dataclasses.replace(method, prior=prior, scatter=method.scatter if scatter is None else scatter)
