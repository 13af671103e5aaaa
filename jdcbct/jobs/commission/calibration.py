"""Fit a beam's effective filtration and background, with optax, through the package's forward model."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jdcbct._util.errors import DataWarning, InputError
from jdcbct._util.precision import as_float32
from jdcbct._util.validation import validated
from jdcbct.data.beam import Beam
from jdcbct.data.scan import Scan
from jdcbct.forward.counts import record, restore, total_signal
from jdcbct.forward.primary import attenuate, primary_signal
from jdcbct.jobs.commission.cylinder import cylinder_scatter, find_cylinder, passing_mm
from jdcbct.physics.bowtie import hides_a_bowtie
from jdcbct.physics.curve import material_curve
from jdcbct.physics.lookup import CUTOFF_KEV
from jdcbct.physics.materials import Material, as_material
from jdcbct.physics.model import Model
from jdcbct.physics.panel_effects import Background
from jdcbct.physics.tabulate import build_model
from jdcbct.preprocess.outer_effects import without_outer_effects

_MOST_VIEWS = 90
_SCATTER_VIEWS = 6
_OVERHANG_MM = 100.0
_STEPS = 60
_MOST_ROUNDS = 6
_POOR_FIT = 0.015


class Calibration(eqx.Module):
    """The fitted beam, and how it predicts each ray: line integrals by chord, scatter included.

    Attributes:
        beam: The stated one, with the fitted filtration and background.
        added_filter_mm: In mm; negative if the beam is softer than stated.
        chord_mm: Each ray's path through the cylinder, in mm.
        measured: Its line integral.
        predicted: The fitted model's.
    """

    beam: Beam
    added_filter_mm: float
    chord_mm: Float[np.ndarray, " rays"]
    measured: Float[np.ndarray, " rays"]
    predicted: Float[np.ndarray, " rays"]

    def band_errors(self, width_mm: float = 5.0) -> dict[float, float]:
        """Mean predicted minus measured line integral, by each band's shortest chord.

        Args:
            width_mm: Of each band of chords, in mm.
        """
        band = (np.ceil(self.chord_mm / width_mm - 1e-6) - 1) * width_mm
        return {
            float(b): float(np.mean((self.predicted - self.measured)[band == b])) for b in np.unique(band)
        }


class _Rays(NamedTuple):
    """The mean of the middle rows in each view."""

    passing: Float[Any, "views columns"]
    """Distance from the axis, in radii."""
    longest_mm: Float[Any, "views columns"]
    measured: Float[Any, "views columns"]
    """Transmission."""
    scatter: Float[Any, "views columns"]
    fitted: Float[Any, "views columns"]
    open: Float[Any, "views columns"]
    red: Float[Any, ""]
    filter_unit_mm: Float[Any, ""]


def _chord_mm(parameters: Any, passing: Any, longest_mm: Any) -> Array:
    """The third parameter is the shadow's size in percent over that stated: no magnification is exact."""
    squared = 1 - (passing / (1 + parameters[2] / 100)) ** 2
    return jnp.where(squared > 0, longest_mm * jnp.sqrt(jnp.maximum(squared, 1e-6)), 0)


def _predict(
    parameters: Array, rays: _Rays, model: Model, material: Material
) -> Float[Array, "views columns"]:
    """Line integrals by the forward model, on a panel of one row whose open signal is one."""
    model = eqx.tree_at(lambda m: m.source.open_signal, model, jnp.ones_like(rays.measured[:1]))
    model = dataclasses.replace(model, effects=(Background(parameters[1] ** 2),))
    model = model.with_filter(material, parameters[0] * rays.filter_unit_mm)
    chord = _chord_mm(parameters, rays.passing, rays.longest_mm)
    lines = attenuate(model.matter.channels(rays.red)[:, None, None, None] * chord[:, None], model).lines
    recorded = record(total_signal(primary_signal(lines, model), rays.scatter[:, None]), model)[:, 0]
    # The pixels far beside the cylinder give the tube's output.
    output = ((rays.open * rays.measured).sum() + 1e-6) / ((rays.open * recorded).sum() + 1e-6)
    return -jnp.log(recorded * output)


@eqx.filter_jit
def _fit(rays: _Rays, model: Model, material: Material) -> tuple[Array, Array]:
    def misfit(parameters: Array) -> Array:
        miss = optax.huber_loss(
            _predict(parameters, rays, model, material), -jnp.log(rays.measured), delta=0.05
        )
        return 1e3 * (rays.fitted * miss).sum() / rays.fitted.sum()

    optimiser, start = optax.lbfgs(), jnp.array([0.0, 0.1, 0.0], jnp.float32)

    def step(carry: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        parameters, state = carry
        value, gradient = jax.value_and_grad(misfit)(parameters)
        change, state = optimiser.update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=misfit
        )
        return (parameters + change, state), (value, parameters)

    values, visited = lax.scan(step, (start, optimiser.init(start)), length=_STEPS)[1]
    best = visited[jnp.nanargmin(values)]
    return best, _predict(best, rays, model, material)


def _transmission(scan: Scan) -> np.ndarray:
    """With the glare removed. The background stays, since it is to be fitted."""
    beam, data = dataclasses.replace(scan.beam, background_fraction=0.0), as_float32(scan.data)
    model = build_model(beam, scan.geometry, scan.flat, panel=scan.panel, field_mm=scan.field_mm)
    valid = (data > 0) & np.isfinite(data) & (scan.flat > 0) & (model.source.open_signal > 0)
    data = np.asarray(restore(np.where(valid, data, 0), model, scan.tube_output))
    return np.where(valid & (data > 0), data / np.maximum(model.source.open_signal, 1e-20), np.nan)


@validated
def calibrate(
    scan: Scan,
    material: Material | str,
    diameter_mm: float,
    *,
    filter_material: Material | str = "Al",
    height_mm: float | None = None,
    longest_chord_mm: float = np.inf,
    key: PRNGKeyArray | None = None,
) -> Calibration:
    """Fit two numbers to a scan of an upright uniform cylinder: added filtration, and the background.

    Its place and its magnification come from its shadows.

    Args:
        scan: Of the cylinder, with the beam as far as it is known.
        material: The cylinder's, or its name.
        diameter_mm: The cylinder's, in mm.
        filter_material: What the added filtration is made of.
        height_mm: The cylinder's, in mm; by default from its shadows.
        longest_chord_mm: Longer chords, in mm, are left out of the fit, so that they can test it.
        key: Seeds the simulated scatter; by default `jax.random.key(0)`.
    """
    if not diameter_mm > 0 or not (height_mm is None or height_mm > 0):
        raise InputError("the cylinder's diameter and height must be positive, in mm")
    scan, doubts = without_outer_effects(scan)
    for doubt in doubts:
        warnings.warn(doubt.message, DataWarning, stacklevel=3)
    if hides_a_bowtie(scan):
        raise InputError(
            "the flat field shows a bowtie that the scan does not state; give its material with --bowtie"
        )
    content, stated = as_material(material), scan.beam
    scan = scan.select_views(slice(None, None, -(-scan.geometry.views // _MOST_VIEWS)))
    transmission = _transmission(scan)
    cylinder, _, rows, measured = find_cylinder(
        transmission, scan.geometry, diameter_mm, height_mm, _OVERHANG_MM
    )
    valid = np.isfinite(transmission[:, rows]).any(1)
    passing, secant = passing_mm(cylinder, scan.geometry, rows)
    passing, longest = passing / (diameter_mm / 2), secant * diameter_mm
    pixel = np.abs(np.diff(passing)).max()
    # Near the edge a pixel's width and blur matter more than the spectrum does.
    inside = valid & (passing < min(0.97, 1 - 3 * pixel))
    fitted = inside & (longest * np.sqrt(np.maximum(1 - passing**2, 0)) < longest_chord_mm)
    if fitted.sum() < 10:
        raise InputError("too few rays cross the cylinder; scan a wider one, or allow longer chords")
    air = valid & (passing > max(1.02 + 2 * pixel, (1 + passing.max()) / 2))
    added = as_material(filter_material)
    filter_per_mm = added.attenuation_per_mm(stated.energy_kev)
    signal = stated.photon_fraction * stated.signal_per_photon(stated.energy_kev)
    lit = (signal > 0) & (stated.energy_kev >= CUTOFF_KEV)
    unit_mm = 0.2 * signal[lit].sum() / (signal @ (filter_per_mm * lit))

    beam, key, added_mm = stated, jax.random.key(0) if key is None else key, 0.0
    # The scatter, and the lines that stand for the spectrum, depend on the beam.
    for _ in range(_MOST_ROUNDS):
        model = build_model(
            beam,
            scan.geometry,
            scan.flat,
            material_curve([content]),
            scan.panel,
            scan.field_mm,
            scan.coherent_scatter,
        )
        scatter = cylinder_scatter(scan.geometry, model, cylinder, content.red, _SCATTER_VIEWS, key, rows)
        scatter = scatter.mean(1) / np.maximum(model.source.open_signal[rows].mean(0), 1e-20)
        rays = _Rays(
            *map(as_float32, (passing, longest, measured, scatter, fitted, air, content.red, unit_mm))
        )
        parameters, predicted = map(np.asarray, _fit(rays, model, added))
        added_mm += float(parameters[0] * unit_mm)
        photons = np.zeros_like(signal)
        photons[lit] = np.exp(np.log(stated.photon_fraction[lit]) - added_mm * filter_per_mm[lit])
        beam = dataclasses.replace(
            stated, photon_fraction=photons, background_fraction=float(parameters[1] ** 2)
        )
        if abs(parameters[0]) < 0.01:
            break

    chord = np.asarray(_chord_mm(parameters, rays.passing, rays.longest_mm))
    if abs(parameters[2]) > 2:
        message = f"the shadow is {parameters[2]:+.1f}% off the stated diameter; check it and the distances"
        warnings.warn(message, DataWarning, stacklevel=3)
    result = Calibration(beam, added_mm, chord[inside], -np.log(measured[inside]), predicted[inside])
    if (worst := max(map(abs, result.band_errors(diameter_mm / 10).values()))) > _POOR_FIT:
        message = f"the fitted beam misses line integrals by {worst:.3f}; check the material and the kVp"
        warnings.warn(message, DataWarning, stacklevel=3)
    return result
