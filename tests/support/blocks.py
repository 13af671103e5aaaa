"""A small scan with a closed-form primary, shared by the solver's tests so that they share compiled code."""

import dataclasses
import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jdcbct
from jdcbct.solver.methods import default_method

BEAM = jdcbct.Beam(*jdcbct.tube_spectrum(120, {"Al": 2.0}))
BONE = jdcbct.material("bone").red
RADIUS_MM, BONE_MM, BONE_X_MM = 70.0, 22.0, 30.0


def geometry(angles=None, columns=40, offset=0.0):
    angles = np.arange(50) * 7.2 if angles is None else angles
    return jdcbct.Geometry.circular(angles, 800, 1100, (32, columns), 7.0, (0, offset))


def ball_scan(geometry, beam=BEAM, insert="bone", insert_mm=BONE_MM):
    """A water ball with a ball of bone in it, free of scatter and noise."""
    source, across, normal = (np.float64(a).T[:, None, None] for a in geometry.frame())
    v, u = (np.float64(geometry.pixel_offsets(axis)) for axis in (0, 1))
    ray = 1100 * normal + u[:, None, :, None] * across + v[:, :, None, None] * np.array([0, 0, 1])
    ray /= np.linalg.norm(ray, axis=-1, keepdims=True)

    def chord(x, radius):
        return (
            2
            * np.sqrt(np.maximum(radius**2 - (np.cross([x, 0, 0] - source, ray) ** 2).sum(-1), 0))[..., None]
        )

    water, inner, aluminium = (
        jdcbct.material(name).attenuation_per_mm(beam.energy_kev) for name in ("water", insert, "Al")
    )
    bowtie = np.zeros((1, 1)) if beam.bowtie_mm is None else beam.bowtie_mm[:, None]
    weight = beam.photon_fraction * beam.signal_per_photon(beam.energy_kev)
    weight = 5e4 * weight / weight.sum() * np.exp(-bowtie * aluminium)
    depth = chord(0, RADIUS_MM) * water + chord(BONE_X_MM, insert_mm) * (inner - water)
    flat = np.broadcast_to(weight.sum(-1), geometry.shape)
    return jdcbct.Scan(np.float32((np.exp(-depth) * weight).sum(-1)), np.float32(flat), geometry, beam)


def balls(grid):
    """The same object as RED in voxels."""
    z, y, x = np.ix_(*map(grid.coordinates, range(3)))
    bone = (x - BONE_X_MM) ** 2 + y**2 + z**2 < BONE_MM**2
    return np.float32(np.where(bone, BONE, x**2 + y**2 + z**2 < RADIUS_MM**2))


def with_scatter(scan):
    """The balls with scatter from the Monte Carlo. They hardly differ by view, so ten views serve."""
    grid = jdcbct.Grid((72, 72, 72), 2.0)
    model = jdcbct.build_model(scan.beam, scan.geometry, scan.flat, None, scan.panel, scan.field_mm)
    tally = jdcbct.monte_carlo(balls(grid), grid, scan.geometry[2::5], model, jax.random.key(5), 3e5, (8, 10))
    scatter = np.repeat(jdcbct.expand(np.asarray(tally.total), scan.geometry.shape), 5, 0)
    return dataclasses.replace(scan, data=scan.data + scatter), scatter


@functools.cache
def scattered():
    return with_scatter(ball_scan(geometry()))


def means(red, grid):
    """Mean RED well inside the water, and well inside the bone."""
    z, y, x = np.ix_(*map(grid.coordinates, range(3)))
    from_bone = np.sqrt((x - BONE_X_MM) ** 2 + y**2 + z**2)
    water = (np.sqrt(x**2 + y**2 + z**2) < RADIUS_MM - 12) & (from_bone > BONE_MM + 10)
    return float(red[water].mean()), float(red[from_bone < BONE_MM - 9].mean())


def codes(result):
    return [doubt.code for doubt in result.status.warnings]


def without_scatter():
    return dataclasses.replace(default_method(), scatter=None, name="scatter-free")


def solved(scan, **options):
    return jdcbct.reconstruct(scan, method=without_scatter(), **options)


def frugal(method):
    scatter = dataclasses.replace(method.scatter, photons=4e4, rays=128.0)
    return dataclasses.replace(method, scatter=scatter, scatter_views=6)


DEFAULT = frugal(default_method())


@functools.cache
def corrected():
    return jdcbct.reconstruct(scattered()[0], method=DEFAULT)


def run_with_devices(count, code, **settings):
    """Devices are fixed when JAX starts, so the code runs in a process of its own."""
    root = Path(__file__).parents[2]
    environment = {
        "JAX_NUM_CPU_DEVICES": str(count),
        "PYTHONPATH": str(root),
    }
    prelude = "import jax, jdcbct, numpy as np\nfrom tests.support import blocks\n"
    prelude += "scan = blocks.ball_scan(blocks.geometry())\n"
    done = subprocess.run(
        [sys.executable, "-c", prelude + code],
        env=os.environ | environment | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
