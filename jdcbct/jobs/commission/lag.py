"""Lag, from a step response, or failing that from the open beam in the first views of the cylinders."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct._util.nodes import NODES, shrink
from jdcbct._util.precision import as_float32
from jdcbct.data.doubts import Doubt
from jdcbct.data.scan import Scan
from jdcbct.data.scanner import Curves, Estimate
from jdcbct.data.tolerances import CommissioningTolerances
from jdcbct.jobs.commission.least_squares import least_squares
from jdcbct.physics.panel_effects import Lag
from jdcbct.preprocess.masks import usable_pixels

_FEWEST_STEP_FRAMES = 10  # with the beam on, and again with it off

_TIME_CONSTANTS = as_float32(0.5 * 2.5 ** np.arange(8))  # in frames
_USUAL_SHARE = 1e-3  # the prior of each kind of trap
_SHARE_SPREAD = 1.5  # the standard deviation of its logarithm
_MODEL_ERROR = 2e-4  # as a share of the signal with the beam on
_NOISE_OVER_MEDIAN_STEP = 1.05  # a normal noise's σ over the median size of its first differences
_SIGNIFICANT = 3  # standard deviations; weaker lag in the open beam is not believed
_FEWEST_VIEWS = 20
_OPEN_BEAM = 0.93  # a node that never falls below this share of the brightest lies beside the cylinder


class LagFit(NamedTuple):
    """The terms for `Panel.lag`, what to report of them, the curves of any step response, and any doubt."""

    terms: Any
    estimates: tuple[Estimate, ...] = ()
    step: Curves | None = None
    doubts: tuple[Doubt, ...] = ()


class _Series(NamedTuple):
    """A mean signal by frame, which is near one while the beam is on.

    Attributes:
        measured: The signal.
        beam_on: One in each frame that was exposed, and zero in the others.
        error: The standard deviation of each frame's signal.
        drifts: What else may move the signal, each at its prior's standard deviation.
    """

    measured: Float[Any, " frames"]
    beam_on: Any
    error: Float[Any, " frames"]
    drifts: Float[Any, "k frames"]


class _LagUnknowns(NamedTuple):
    """The deviation of each trap's share, and of the drifts of each series."""

    traps: Float[Any, " k"]
    drifts: list[Any]


def _shares(unknowns: _LagUnknowns) -> Float[Array, " k"]:
    return _USUAL_SHARE * jnp.exp(_SHARE_SPREAD * unknowns.traps)


def _predict(unknowns: _LagUnknowns, all_series: Sequence[_Series]) -> list[Array]:
    lag = Lag(_shares(unknowns), _TIME_CONSTANTS)
    return [
        lag.apply(series.beam_on, series.beam_on) + drift @ series.drifts
        for series, drift in zip(all_series, unknowns.drifts, strict=True)
    ]


def _residuals(unknowns: _LagUnknowns, all_series: Sequence[_Series]) -> Array:
    pairs = zip(_predict(unknowns, all_series), all_series, strict=True)
    return jnp.concatenate([(predicted - series.measured) / series.error for predicted, series in pairs])


def _noise(signal: np.ndarray) -> float:
    if len(signal) < 2:
        return 0.0
    return float(_NOISE_OVER_MEDIAN_STEP * np.median(np.abs(np.diff(signal))))


def _exposed_frames(step: np.ndarray) -> np.ndarray:
    """Which frames of a step response were exposed. They must be one run, with enough frames after it."""
    if step.size and step.max() > 0:
        dark_level = min(step.min(), step.max() / 4)
        beam_on = step > (step.max() + dark_level) / 2
        first, last = np.flatnonzero(beam_on)[[0, -1]]
        run = beam_on[first : last + 1]
        frames_after = len(step) - 1 - last
        if run.all() and min(len(run), frames_after) >= _FEWEST_STEP_FRAMES:
            return beam_on
    raise InputError(
        "the step response must hold ten or more frames with the beam on, then ten or more with it off, "
        "less the dark level"
    )


def _from_step(step: Any) -> _Series:
    step = np.asarray(step, float)
    if step.ndim != 1 or not np.isfinite(step).all():
        raise InputError("the step response must be one finite mean signal for each frame")
    beam_on = _exposed_frames(step)
    measured = step / np.median(step[beam_on][-_FEWEST_STEP_FRAMES:])
    lowest = measured[~beam_on].min()
    if lowest > CommissioningTolerances.max_signal_left:
        raise InputError(
            f"the step response never falls below {lowest:.1%} of the signal with the beam on; "
            "subtract the dark level, or record more frames with the beam off"
        )
    noise = np.where(beam_on, _noise(measured[beam_on]), _noise(measured[~beam_on]))
    tube_output = 0.02 * beam_on
    tube_drift = 0.002 * beam_on * np.linspace(-1, 1, len(step))
    dark_offset = np.full(len(step), 0.002)
    # The tube may switch on within a frame, which is then darker than lag alone would leave it.
    first = beam_on.argmax()
    partial_frame = np.zeros(len(step))
    if measured[first] < 2 * measured[first + 1] - 1.1:
        partial_frame[first] = 1
    drifts = np.array([tube_output, tube_drift, dark_offset, partial_frame])
    return _Series(measured, beam_on, error=_MODEL_ERROR + noise, drifts=drifts)


def _from_open_beam(scan: Scan) -> _Series | None:
    """The signal beside the cylinder in each view; None if the scan shows too little of it."""
    usable = usable_pixels(scan)
    counts = np.array([shrink(np.where(usable, view, 0), NODES) for view in scan.data])
    with np.errstate(invalid="ignore", divide="ignore"):
        transmission = counts / shrink(np.where(usable, scan.flat, 0), NODES)
        brightest = np.nanpercentile(transmission, 98, axis=(1, 2), keepdims=True)
    is_open = np.isfinite(transmission) & (transmission > _OPEN_BEAM * brightest)
    always_open = ndimage.binary_erosion(is_open.all(0), border_value=1)
    views = len(transmission)
    if not always_open.any() or views < _FEWEST_VIEWS:
        return None
    measured = transmission[:, always_open].mean(1)
    if scan.tube_output is not None:
        measured = measured / scan.tube_output
    measured = measured / np.median(measured)

    time = np.linspace(-1, 1, views)
    angle = np.deg2rad(scan.geometry.angles_deg)
    tube_wander = 0.01 if scan.tube_output is None else 0.001
    tube_output = np.full(views, 0.03)
    tube_drifts = [tube_wander * time, tube_wander * time**2 / 2]
    around_orbit = [0.005 * np.sin(angle), 0.005 * np.cos(angle)]
    return _Series(
        measured,
        beam_on=np.ones(views),
        error=np.full(views, _MODEL_ERROR + 2 * _noise(measured)),
        drifts=np.array([tube_output, *tube_drifts, *around_orbit]),
    )


def _fit_series(all_series: list[_Series]) -> tuple[np.ndarray, Estimate, _LagUnknowns]:
    """The terms for `Panel.lag`, the lag in the first frame, and the fitted unknowns."""
    start = _LagUnknowns(
        traps=np.zeros_like(_TIME_CONSTANTS),
        drifts=[np.zeros(len(series.drifts), np.float32) for series in all_series],
    )
    fit = least_squares(_residuals, start, all_series)
    shares = np.asarray(_shares(fit.unknowns), float)
    if not shares.sum() < CommissioningTolerances.max_first_frame_lag:
        raise InputError(
            f"the first frames are {shares.sum():.0%} darker than the later ones, which no lag explains; "
            "drop the frames in which the tube warms up, and subtract the dark level"
        )
    uncertainty = fit.uncertainty_of(lambda unknowns: _shares(unknowns).sum())
    estimate = Estimate(
        name="lag in the first frame",
        value=float(100 * shares.sum()),
        uncertainty=float(100 * uncertainty),
        expected=100 * _USUAL_SHARE * len(_TIME_CONSTANTS),
        unit="%",
    )
    return np.column_stack([shares, _TIME_CONSTANTS]), estimate, fit.unknowns


def lag_from_step(step: Any) -> LagFit:
    """The lag that explains the panel's mean signal by frame, with the beam on and then off."""
    series = jax.tree.map(as_float32, _from_step(step))
    terms, estimate, unknowns = _fit_series([series])
    predicted = np.asarray(_predict(unknowns, [series])[0])
    frames = np.arange(len(predicted), dtype=float)
    curves = Curves("step response", at=frames, measured=series.measured, predicted=predicted)
    misfit = float(np.sqrt(np.mean((predicted - series.measured) ** 2)))
    doubts = []
    if misfit > CommissioningTolerances.max_step_misfit:
        message = f"the fit missed the step response by {misfit:.1%}; check that the tube was steady"
        doubts.append(Doubt("step", message))
    return LagFit(terms, (estimate,), curves, tuple(doubts))


def lag_from_open_beam(scans: Sequence[Scan]) -> LagFit:
    """The lag that darkens the first views beside the cylinders. If they show none, the stated lag stays."""
    stated = scans[0].panel.lag
    all_series = [series for series in map(_from_open_beam, scans) if series is not None]
    if not all_series:
        return LagFit(stated)
    terms, estimate, _ = _fit_series(jax.tree.map(as_float32, all_series))
    is_significant = estimate.value > _SIGNIFICANT * estimate.uncertainty
    return LagFit(terms if is_significant else stated, (estimate,))
