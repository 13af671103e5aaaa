"""Lag, from a step response, or failing that from the open beam in the first views of the cylinders."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import NODES, shrink
from jdcbct._util.precision import as_float32, single_precision
from jdcbct.data.doubts import Doubt
from jdcbct.data.scan import Scan
from jdcbct.data.scanner import Curves, Estimate
from jdcbct.jobs.commission.least_squares import least_squares
from jdcbct.physics.flat_panel import Lag
from jdcbct.preprocess.inspection import usable_pixels

_FRAMES = as_float32(0.5 * 2.5 ** np.arange(8))
_USUAL_SHARE = 1e-3  # of each kind of trap; the prior is log-normal
_SPREAD = 1.5
_STEP_ERROR = 2e-4  # of the signal with the beam on
_LEFT_AT_THE_END = 0.015
_MOST_LAG = 0.3
_POOR_FIT = 0.005


class _Series(NamedTuple):
    """A mean signal by frame, near one while the beam is on."""

    measured: Float[Any, " frames"]
    beam: Float[Any, " frames"]
    error: Float[Any, " frames"]
    drifts: Float[Any, "k frames"]
    """What else may move the signal, each at its prior's standard deviation."""


def _shares(unknowns: Any) -> Float[Array, " k"]:
    return _USUAL_SHARE * jnp.exp(_SPREAD * unknowns[0])


def _predict(unknowns: Any, series: Sequence[_Series]) -> list[Array]:
    lag = Lag(_shares(unknowns), _FRAMES)
    return [lag.apply(s.beam, s.beam) + z @ s.drifts for s, z in zip(series, unknowns[1], strict=True)]


def _residuals(unknowns: Any, series: Sequence[_Series]) -> Array:
    both = zip(_predict(unknowns, series), series, strict=True)
    return jnp.concatenate([(predicted - s.measured) / s.error for predicted, s in both])


def _noise(signal: np.ndarray) -> float:
    return float(1.05 * np.median(np.abs(np.diff(signal)))) if len(signal) > 1 else 0.0


def _from_step(step: Any) -> _Series:
    step = np.asarray(step, float)
    if step.ndim != 1 or not np.isfinite(step).all():
        raise InputError("the step response must be one finite mean signal for each frame")
    on = step > (step.max() + min(step.min(), step.max() / 4)) / 2 if step.size else step > 0
    first, last = np.flatnonzero(on)[[0, -1]] if on.any() else (0, 0)
    if not (on[first : last + 1].all() and last - first >= 9 and len(step) - last > 10 and step.max() > 0):
        raise InputError(
            "the step response must hold ten or more frames with the beam on, then ten or more with it off, "
            "less the dark level"
        )
    measured, ramp = step / np.median(step[on][-10:]), np.linspace(-1, 1, len(step))
    if measured[~on].min() > _LEFT_AT_THE_END:
        raise InputError(
            f"the step response never falls below {measured[~on].min():.1%} of the signal with the beam on; "
            "subtract the dark level, or record more frames with the beam off"
        )
    error = _STEP_ERROR + np.where(on, _noise(measured[on]), _noise(measured[~on]))
    # The tube may switch within a frame.
    switch = np.eye(len(step))[first] * (measured[first] < 2 * measured[first + 1] - 1.1)
    return _Series(measured, on, error, np.array([0.02 * on, 0.002 * on * ramp, 0.002 + 0 * ramp, switch]))


def _from_open_beam(scan: Scan) -> _Series | None:
    usable = usable_pixels(scan)
    counts = np.array([shrink(np.where(usable, view, 0), NODES) for view in scan.data])
    with np.errstate(invalid="ignore", divide="ignore"):
        passed = counts / shrink(np.where(usable, scan.flat, 0), NODES)
        level = np.nanpercentile(passed, 98, axis=(1, 2), keepdims=True)
    beside = ndimage.binary_erosion((np.isfinite(passed) & (passed > 0.93 * level)).all(0), border_value=1)
    if not beside.any() or len(passed) < 20:
        return None
    measured = passed[:, beside].mean(1) / (1 if scan.tube_output is None else scan.tube_output)
    measured, ramp = measured / np.median(measured), np.linspace(-1, 1, len(measured))
    theta, wander = np.deg2rad(scan.geometry.angles_deg), 0.01 if scan.tube_output is None else 0.001
    drifts = [
        0.03 + 0 * ramp,
        wander * ramp,
        wander * ramp**2 / 2,
        0.005 * np.sin(theta),
        0.005 * np.cos(theta),
    ]
    error = np.full(len(ramp), _STEP_ERROR + 2 * _noise(measured))
    return _Series(measured, np.ones(len(ramp)), error, np.array(drifts))


def fit_lag(step: Any, scans: Sequence[Scan]) -> tuple[Any, list[Estimate], Curves | None, list[Doubt]]:
    """The terms for `Panel.lag`, what to report of them, the step's curves, and any doubt."""
    found = [_from_step(step)] if step is not None else [s for s in map(_from_open_beam, scans) if s]
    if not found:
        return scans[0].panel.lag, [], None, []
    series = [_Series(*map(as_float32, each)) for each in found]
    start = single_precision((np.zeros(len(_FRAMES)), [np.zeros(len(s.drifts)) for s in series]))
    fit = least_squares(_residuals, start, series)
    shares, spread = np.asarray(_shares(fit.unknowns), float), fit.spread_of(lambda z: _shares(z).sum())
    if not shares.sum() < _MOST_LAG:
        raise InputError(
            f"the first frames are {shares.sum():.0%} darker than the later ones, which no lag explains; "
            "drop the frames in which the tube warms up, and subtract the dark level"
        )
    usual = 100 * _USUAL_SHARE * len(_FRAMES)
    estimate = Estimate("lag in the first frame", float(100 * shares.sum()), float(100 * spread), usual, "%")
    terms = np.column_stack([shares, _FRAMES])
    if step is None:
        return (
            (terms if estimate.value > 3 * estimate.uncertainty else scans[0].panel.lag),
            [estimate],
            None,
            [],
        )
    measured, predicted = series[0].measured, np.asarray(_predict(fit.unknowns, series)[0])
    miss = float(np.sqrt(np.mean((predicted - measured) ** 2)))
    message = f"the fit missed the step response by {miss:.1%}; check that the tube was steady"
    curves = Curves("step response", np.arange(len(measured), dtype=float), measured, predicted)
    return terms, [estimate], curves, [Doubt("step", message)] if miss > _POOR_FIT else []
