"""From a phantom and a scanner to a scan and its truth."""

import dataclasses
import math
from typing import Any, NamedTuple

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
from jdcbct.physics.model import Model
from jdcbct.physics.panel_effects import apply_effects, flat_after
from jdcbct.physics.tabulate import behind_grid, build_model, ideal_flat, inner_effects, outer_effects
from jdcbct.projection.coverage import Coverage, coverage, determined
from jdcbct.scatter.views import scatter_views
from jdcbct.simulate.scattering import scatter_in_background
from jdcbct.simulate.specimen import Phantom, average_onto
from jdcbct.simulate.transmission import transmissions
from jdcbct.simulate.truth import Truth

# The counts of the brightest open pixel, as on a 16-bit panel that does not saturate.
OPEN_COUNTS = 60_000.0
# The truth holds the primary and the scatter of at most so many views.
_TRUTH_VIEWS = 36
# The truth's mask leaves out voxels of less RED, and so many voxels at the surface.
_MASK_RED = 0.2
_MASK_EROSION = 2
# The truth's grid has so many empty voxels around the phantom.
_TRUTH_MARGIN = 3
# A phantom is sampled more coarsely if it would have more voxels than this.
_AFFORDABLE_VOXELS = 10e6
# At most so many rays along each side of a pixel are averaged.
_MOST_RAYS_PER_SIDE = 3
_MOST_PHOTONS = 1e15
_MOST_HISTORIES = 1e10

_record = eqx.filter_jit(record)


class _SimulatedScatter(NamedTuple):
    """Single Compton, single Rayleigh and multiple scatter at the nodes of a few views."""

    nodes: Float[np.ndarray, "3 k r c"]
    weights: Float[np.ndarray, "views k"]
    """What each of those views adds to each view of the scan."""

    def at(self, views: Any, shape: tuple[int, ...]) -> Float[np.ndarray, "*views 3 rows columns"]:
        """The three parts at each pixel of one view, or of an array of views."""
        nodes = np.tensordot(self.weights[views], self.nodes, (-1, 1))
        return np.maximum(expand(nodes, shape), 0)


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
        photons: How many reach the brightest open pixel, which sets the noise; 0 gives none.
        scatter: Whether to simulate scatter.
        histories: Photons that the Monte Carlo follows in each of its views.
        scatter_view_count: The number of those views.
        voxel_mm: The size at which the phantom is sampled, in mm: by default half a pixel at the axis, or
            two thirds of one for a large volume.
        key: Seeds the scatter and the noise; by default `jax.random.key(0)`.
        progress: Show progress bars.
    """
    _check_effort(photons, histories, scatter_view_count)
    geometry = geometry.upright()
    panel = panel or Panel()
    if field_mm is not None:
        field_mm = np.asarray(field_mm, float)
    if key is None:
        key = jax.random.key(0)
    scatter_key, noise_key = jax.random.split(key)

    def scan_of(data: Any, flat: Any) -> Scan:
        return Scan(data, flat, geometry, beam, panel, field_mm=field_mm)

    # An empty scan checks the bowtie and the field before any long work.
    data_shape = (geometry.views, *geometry.shape)
    scan_of(np.broadcast_to(np.float32(0), data_shape), np.ones(geometry.shape))
    pixel_mm = float(geometry.pixel_at_axis.min())
    if voxel_mm is None:
        voxel_mm = _fine_voxel_mm(phantom, pixel_mm)
    grid = phantom.grid(voxel_mm)
    _check_memory(phantom, grid, geometry)
    covered = coverage(geometry, field_mm)
    red = phantom.red_on(grid)
    _check_clearance(red, grid, geometry)

    detected_beam = behind_grid(beam, panel.grid)
    open_flat = ideal_flat(detected_beam, geometry, OPEN_COUNTS)
    # `build_model` would take the panel's effects out of a flat field, and the ideal one has none yet.
    model = build_model(beam, geometry, open_flat, phantom.curve, Panel(panel.grid), field_mm)
    model = dataclasses.replace(model, effects=inner_effects(beam, panel, geometry))
    open_signal = np.asarray(model.source.open_signal)

    volume = jnp.asarray(red)
    rays_per_side = int(np.clip(pixel_mm / max(grid.voxel_size) + 0.05, 1, _MOST_RAYS_PER_SIDE))

    def primary_signal() -> Float[np.ndarray, "views rows columns"]:
        signal = np.empty(data_shape, np.float32)
        by_view = transmissions(volume, grid, phantom.curve, geometry, detected_beam, rays_per_side)
        by_view = tqdm(by_view, "primary", geometry.views, unit="view", disable=not progress)
        for view, transmission in enumerate(by_view):
            signal[view] = model.source.open_signal * transmission
        return signal

    chosen = scatter_views(geometry, scatter_view_count)
    if scatter:
        views = [geometry[view : view + 1] for view in np.asarray(chosen.views, int)]
        # Neither scatter model nor the primary fills two cores, least of all while it compiles, so the
        # three run side by side.
        with scatter_in_background(volume, grid, views, model, scatter_key, histories) as jobs:
            data = primary_signal()
            nodes = jobs.denoised(chosen.modes, progress)
    else:
        data = primary_signal()
        nodes = np.zeros((3, len(chosen.views), *NODES), np.float32)
    simulated_scatter = _SimulatedScatter(nodes, np.asarray(chosen.weights))

    true_red, mask, true_grid = _true_volume(red, grid, pixel_mm, covered)
    true_views = np.unique(np.arange(_TRUTH_VIEWS) * geometry.views // _TRUTH_VIEWS)
    compton, rayleigh, multiple = np.swapaxes(simulated_scatter.at(true_views, geometry.shape), 0, 1)
    truth = Truth(
        red=true_red,
        mask=mask,
        grid=true_grid,
        views=true_views,
        flat=open_signal,
        primary=data[true_views],
        compton=compton,
        rayleigh=rayleigh,
        multiple=multiple,
        description=f"simulated scan of {phantom.description}",
    )

    _record_in_place(data, simulated_scatter, model, photons, noise_key)
    flat = flat_after(model.effects, open_signal, geometry.views)
    # These effects may mix views, and they act on the noise too.
    later_effects = outer_effects(panel, geometry, field_mm)
    if later_effects:
        data = np.array(apply_effects(later_effects, jnp.asarray(data), flat))
        flat = flat_after(later_effects, flat, geometry.views)
    return scan_of(data, np.asarray(flat)), truth


def _record_in_place(
    data: Float[np.ndarray, "views rows columns"],
    scatter: _SimulatedScatter,
    model: Model,
    photons: float,
    key: PRNGKeyArray,
) -> None:
    """Turn the primary into what the panel records, noise included. The scan is never in memory twice."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    photons_per_count = photons / OPEN_COUNTS
    for view, primary in enumerate(data):
        signal = total_signal(primary, scatter.at(view, primary.shape).sum(0))
        counts = np.asarray(_record(signal[None], model)[0], float)
        if photons:
            counts = random.poisson(counts * photons_per_count) / photons_per_count
        data[view] = counts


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
    """Half a pixel, or two thirds of one where half would give too many voxels."""
    voxels = math.prod(phantom.extent_mm) / (pixel_mm / 2) ** 3
    if voxels < _AFFORDABLE_VOXELS:
        return pixel_mm / 2
    return pixel_mm / 1.5


def _check_memory(phantom: Phantom, grid: Grid, geometry: Geometry) -> None:
    volumes = 4 + len(phantom.curve.materials)
    images = geometry.views + 8 * _TRUTH_VIEWS
    floats = volumes * math.prod(grid.shape) + images * math.prod(geometry.shape)
    require_memory(
        COMPILER_BYTES + 4 * floats, "this simulation", "use fewer pixels or views, or a smaller phantom"
    )


def _check_clearance(red: Float[np.ndarray, "z y x"], grid: Grid, geometry: Geometry) -> None:
    from_axis_mm = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))
    reach_mm = from_axis_mm[red.any(0)].max(initial=0)
    axis_to_panel_mm = geometry.source_to_detector - geometry.source_to_axis
    room_mm = np.minimum(geometry.source_to_axis, axis_to_panel_mm).min()
    if reach_mm >= room_mm:
        raise InputError(
            f"the phantom reaches {reach_mm:.0f} mm from the axis and would hit the source or the panel, "
            f"{room_mm:.0f} mm away; use a smaller phantom or longer distances"
        )


def _true_volume(
    red: Float[np.ndarray, "z y x"], grid: Grid, voxel_mm: float, covered: Coverage
) -> tuple[Float[np.ndarray, "k j i"], Bool[np.ndarray, "k j i"], Grid]:
    """The RED in voxels of `voxel_mm` about the isocentre, the mask of the scored ones, and their grid."""
    reach_mm = np.abs(grid.center) + np.array(grid.extent) / 2
    half_shape = np.ceil(reach_mm / voxel_mm) + _TRUTH_MARGIN
    true_grid = Grid((2 * half_shape).tolist(), float(f"{voxel_mm:.5g}"))
    true_red = average_onto(red, grid, true_grid)
    interior = ndimage.binary_erosion(true_red > _MASK_RED, iterations=_MASK_EROSION)
    return true_red, interior & determined(true_grid, covered), true_grid
