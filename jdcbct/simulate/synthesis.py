"""From a phantom and a scanner to a scan and its truth."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy import ndimage
from tqdm import tqdm

from jdcbct._util.errors import InputError
from jdcbct._util.memory import COMPILER_BYTES, require_memory
from jdcbct._util.nodes import NODES, expand
from jdcbct._util.validation import validated
from jdcbct.data.beam import Beam
from jdcbct.data.scan import Panel, Scan
from jdcbct.forward.counts import record, total_signal
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.physics.panel_effects import apply_effects, flat_after
from jdcbct.physics.tabulate import behind_grid, build_model, ideal_flat, inner_effects, outer_effects
from jdcbct.projection.coverage import Coverage, coverage, determined
from jdcbct.scatter.views import scatter_views
from jdcbct.simulate.scattering import analytic_view, denoised, tally_view
from jdcbct.simulate.specimen import Phantom, average_onto
from jdcbct.simulate.transmission import transmissions
from jdcbct.simulate.truth import Truth

OPEN_COUNTS = 60_000.0
_TRUTH_VIEWS = 36
_AFFORDABLE_VOXELS = 10e6
_MOST_PHOTONS, _MOST_HISTORIES = 1e15, 1e10
_record = eqx.filter_jit(record)


@validated
def simulate_scan(
    phantom: Phantom,
    geometry: Geometry,
    beam: Beam,
    panel: Panel | None = None,
    field_mm: Any = None,
    *,
    photons: float = 2e6,
    scatter: bool = True,
    histories: float = 2e5,
    scatter_view_count: int = 24,
    voxel_mm: float | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = False,
) -> tuple[Scan, Truth]:
    """A scan of `phantom`, with 60,000 counts in the brightest open pixel, and its truth.

    Args:
        phantom: The object.
        geometry: Source and panel at each view. A tilted panel gives way to its `upright()`.
        beam: The spectrum, the detector response, the bowtie and the background.
        panel: The anti-scatter grid, glare and other panel effects; by default none.
        field_mm: The collimated field, in mm as in `Scan`; by default the panel.
        photons: How many reach that pixel, which sets the noise; 0 gives none.
        scatter: Whether to simulate it.
        histories: Photons that the Monte Carlo follows in each of its views.
        scatter_view_count: The number of those views.
        voxel_mm: The size at which the phantom is sampled, in mm: by default half a pixel at the axis, or
            two thirds of one for a large volume.
        key: Seeds the scatter and the noise; by default `jax.random.key(0)`.
        progress: Show progress bars.
    """
    _check_effort(photons, histories, scatter_view_count)
    geometry = geometry.upright()
    panel, field_mm = panel or Panel(), None if field_mm is None else np.asarray(field_mm, float)
    shape, pixel_mm = (geometry.views, *geometry.shape), float(geometry.pixel_at_axis.min())
    # An empty scan checks the bowtie and the field before any long work.
    Scan(np.broadcast_to(np.float32(0), shape), np.ones(shape[1:]), geometry, beam, panel, None, field_mm)
    grid = phantom.grid(_fine_voxel_mm(phantom, pixel_mm) if voxel_mm is None else voxel_mm)
    require_memory(
        COMPILER_BYTES
        + 4 * math.prod(grid.shape) * (4 + len(phantom.curve.materials))
        + 4 * math.prod(shape[1:]) * (shape[0] + 8 * _TRUTH_VIEWS),
        "this simulation",
        "use fewer pixels or views, or a smaller phantom",
    )
    seen, red = coverage(geometry, field_mm), phantom.red_on(grid)
    _check_clearance(red, grid, geometry)

    # `build_model` would take the panel's effects out of a flat field, and the ideal one has none yet.
    detected = behind_grid(beam, panel.grid)
    ideal = ideal_flat(detected, geometry, OPEN_COUNTS)
    model = build_model(beam, geometry, ideal, phantom.curve, Panel(panel.grid), field_mm)
    model = dataclasses.replace(model, effects=inner_effects(beam, panel, geometry))
    scatter_key, noise_key = jax.random.split(jax.random.key(0) if key is None else key)
    chosen = scatter_views(geometry, scatter_view_count)
    sampled = np.asarray(chosen.views if scatter else [], int)
    rays = int(np.clip(pixel_mm / max(grid.voxel_size) + 0.05, 1, 3))
    volume, data = jnp.asarray(red), np.empty(shape, np.float32)
    jobs = [(volume, grid, geometry[view : view + 1], model) for view in sampled]
    keys = jax.random.split(scatter_key, (2, len(jobs)))
    # None of the three fills two cores, least of all while it compiles, so they run side by side.
    with _worker() as first, _worker() as second:
        tallies = [first.submit(tally_view, *job, k, histories) for job, k in zip(jobs, keys[0], strict=True)]
        singles = [second.submit(analytic_view, *job, k) for job, k in zip(jobs, keys[1], strict=True)]
        passed = transmissions(volume, grid, phantom.curve, geometry, detected, rays)
        for view, share in enumerate(tqdm(passed, "primary", len(data), unit="view", disable=not progress)):
            data[view] = model.source.open_signal * share
        nodes = np.zeros((3, len(chosen.views), *NODES), np.float32)
        if scatter:
            done = [job.result() for job in tqdm(tallies, "scatter", unit="view", disable=not progress)]
            nodes = denoised(done, [job.result() for job in singles], chosen.modes)

    def scatter_in(views: Any) -> Float[np.ndarray, "*views 3 rows columns"]:
        return np.maximum(
            expand(np.tensordot(np.asarray(chosen.weights)[views], nodes, (-1, 1)), shape[1:]), 0
        )

    views = np.unique(np.arange(_TRUTH_VIEWS) * len(data) // _TRUTH_VIEWS)
    compton, rayleigh, multiple = np.swapaxes(scatter_in(views), 0, 1)
    open_signal = np.asarray(model.source.open_signal)
    truth = Truth(
        *_true_volume(red, grid, pixel_mm, seen),
        *(views, open_signal, data[views], compton, rayleigh, multiple),
        description=f"simulated scan of {phantom.description}",
    )
    random = np.random.default_rng(np.asarray(jax.random.key_data(noise_key)))
    for view, primary in enumerate(data):
        signal = np.asarray(_record(total_signal(primary, scatter_in(view).sum(0))[None], model)[0], float)
        per_count = photons / OPEN_COUNTS
        data[view] = random.poisson(signal * per_count) / per_count if photons else signal
    flat = flat_after(model.effects, open_signal, len(data))
    if own := outer_effects(panel, geometry, field_mm):  # these may mix views, and act on the noise too
        data, flat = np.array(apply_effects(own, jnp.asarray(data), flat)), flat_after(own, flat, len(data))
    return Scan(data, np.asarray(flat), geometry, beam, panel, None, field_mm), truth


@contextlib.contextmanager
def _worker() -> Iterator[ThreadPoolExecutor]:
    """One thread that drops its queue on leaving, so that an interrupt is prompt."""
    pool = ThreadPoolExecutor(1)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _check_effort(photons: float, histories: float, views: int) -> None:
    if not (photons == 0 or 1 <= photons <= _MOST_PHOTONS):
        raise InputError(
            f"photons in a pixel must be 0 (no noise) or 1 to {_MOST_PHOTONS:g}, not {photons:g}"
        )
    if not 1e3 <= histories <= _MOST_HISTORIES:
        raise InputError(f"histories in a view must be from 1000 to {_MOST_HISTORIES:g}, not {histories:g}")
    if views < 1:
        raise InputError(f"scatter must be simulated in at least one view, not {views}")


def _fine_voxel_mm(phantom: Phantom, pixel_mm: float) -> float:
    return pixel_mm / (2 if math.prod(phantom.extent_mm) / (pixel_mm / 2) ** 3 < _AFFORDABLE_VOXELS else 1.5)


def _check_clearance(red: Float[np.ndarray, "z y x"], grid: Grid, geometry: Geometry) -> None:
    reach = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))[red.any(0)].max(initial=0)
    room = np.minimum(geometry.source_to_axis, geometry.source_to_detector - geometry.source_to_axis).min()
    if reach >= room:
        raise InputError(
            f"the phantom reaches {reach:.0f} mm from the axis and would hit the source or the panel, "
            f"{room:.0f} mm away; use a smaller phantom or longer distances"
        )


def _true_volume(
    red: Float[np.ndarray, "z y x"], grid: Grid, voxel_mm: float, seen: Coverage
) -> tuple[Float[np.ndarray, "k j i"], Bool[np.ndarray, "k j i"], Grid]:
    """RED in voxels the size of a pixel, and the object less two outer voxels where all views see it."""
    half = np.ceil((np.abs(grid.center) + np.array(grid.extent) / 2) / voxel_mm) + 3
    coarse = Grid((2 * half).tolist(), float(f"{voxel_mm:.5g}"))
    red = average_onto(red, grid, coarse)
    return red, ndimage.binary_erosion(red > 0.2, iterations=2) & determined(coarse, seen), coarse
