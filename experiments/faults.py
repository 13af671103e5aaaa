"""What goes wrong at a scanner, applied to a sound scan. Each takes a strength."""

import dataclasses
import functools
import math

import numpy as np
from scipy import ndimage

import jdcbct
from jdcbct import Scan
from jdcbct.simulate import Truth


def _frames(scan: Scan, count: int) -> np.ndarray:
    """The views to spoil. A third of them stand alone, and the rest follow one another."""
    views = len(scan.data)
    alone = math.ceil(count / 3)
    return np.r_[views // 9 + 7 * np.arange(alone), views // 2 + np.arange(count - alone)]


def blank_frames(scan: Scan, count: int) -> Scan:
    data = scan.data.copy()
    data[_frames(scan, count)] = np.random.default_rng(0).poisson(5, (count, *scan.flat.shape))
    return dataclasses.replace(scan, data=data)


def open_frames(scan: Scan, count: int) -> Scan:
    data = scan.data.copy()
    data[_frames(scan, count)] = scan.flat
    return dataclasses.replace(scan, data=data)


def stuck_pixels(scan: Scan, share: float) -> Scan:
    stuck = np.random.default_rng(0).random(scan.flat.shape) < share
    return dataclasses.replace(scan, data=np.where(stuck, scan.flat.max(), scan.data))


def drifting(scan: Scan, share: float = 0.02) -> Scan:
    output = 1 + share * np.sin(np.linspace(0, 5, len(scan.data), dtype=np.float32))
    return dataclasses.replace(scan, data=scan.data * output[:, None, None])


def no_dark_field(scan: Scan, share: float) -> Scan:
    dark = share * scan.flat.max()
    return dataclasses.replace(scan, data=scan.data + dark, flat=scan.flat + dark)


def glare(scan: Scan, share: float, sigmas_mm: tuple[float, ...] = (12.0, 60.0)) -> Scan:
    def spread(images: np.ndarray) -> np.ndarray:
        sigmas_pixels = np.divide(sigmas_mm, scan.geometry.pixel_size[1])
        blurred = [
            ndimage.gaussian_filter(images, sigma, mode="nearest", axes=(-2, -1)) for sigma in sigmas_pixels
        ]
        return (1 - share) * images + share * np.mean(blurred, 0)

    return dataclasses.replace(scan, data=spread(scan.data), flat=spread(scan.flat))


def cropped_rows(scan: Scan, kept: float) -> Scan:
    rows, columns = scan.geometry.shape
    cut = round(rows * (1 - kept) / 2)
    geometry = dataclasses.replace(scan.geometry, shape=(rows - 2 * cut, columns))
    return dataclasses.replace(scan, data=scan.data[:, cut:-cut], flat=scan.flat[cut:-cut], geometry=geometry)


def moved(scan: Scan, mm: float, towards: tuple[float, ...] = (1, 2, 2), when: float = 0.5) -> Scan:
    """The object steps towards z, y, x once this share `when` of the views is taken.

    Each later shadow is shifted as that of a point on the axis would be.
    """
    geometry = scan.geometry
    data = scan.data.copy()
    z, y, x = mm * np.divide(towards, np.linalg.norm(towards))
    pixels_per_mm = np.mean(geometry.source_to_detector / geometry.source_to_axis) / np.array(
        geometry.pixel_size
    )
    for view in range(int(when * len(data)), len(data)):
        angle = np.deg2rad(geometry.angles_deg[view])
        shift = pixels_per_mm * [z, x * np.cos(angle) + y * np.sin(angle)]
        log_transmission = np.log(data[view] / scan.flat)
        data[view] = scan.flat * np.exp(ndimage.shift(log_transmission, shift, mode="nearest"))
    return dataclasses.replace(scan, data=data)


def stretched_angles(scan: Scan, share: float) -> Scan:
    geometry = dataclasses.replace(scan.geometry, angles_deg=scan.geometry.angles_deg * (1 + share))
    return dataclasses.replace(scan, geometry=geometry)


def wrong_voltage(scan: Scan, factor: float) -> Scan:
    """Every energy of the stated spectrum is too low by this factor, as with a nominal beam."""
    beam = dataclasses.replace(scan.beam, energy_kev=scan.beam.energy_kev * factor)
    return dataclasses.replace(scan, beam=beam)


def _rod_share(grid: jdcbct.Grid, diameter_mm: float) -> np.ndarray:
    """The share of each voxel that a rod 60 mm long fills, from four samples along each axis."""
    fine = jdcbct.Grid([4 * size for size in grid.shape], np.divide(grid.voxel_size, 4))
    z, y, x = map(fine.coordinates, range(3))
    section = np.float32(np.hypot(y[:, None] - 8, x - 10) < diameter_mm / 2)
    along = (np.abs(z) < 30).reshape(-1, 4).mean(1)
    return along[:, None, None] * jdcbct.shrink(section, grid.shape[1:])


def titanium_rod(scan: Scan, truth: Truth, scatter: np.ndarray, diameter_mm: float) -> tuple[Scan, Truth]:
    """A rod 60 mm long. It dims the primary by our own forward model, and leaves the `scatter` as it is."""
    share = _rod_share(truth.grid, diameter_mm)
    true_red = np.float32(truth.red + share * (jdcbct.material("titanium").red - truth.red))
    model = jdcbct.build_model(scan.beam, scan.geometry, scan.flat, jdcbct.tissue_curve().with_metal())
    # A voxel that is partly metal mixes the two attenuations, which is not a point between them on the curve.
    of_tissue = np.asarray(model.matter.relative_attenuation(truth.red))
    of_titanium = model.matter.channel_values[0, -1]
    mixed_red = model.matter.red_from(np.float32(of_tissue + share * (of_titanium - of_tissue)))
    primary = functools.partial(jdcbct.primary, grid=truth.grid, geometry=scan.geometry, model=model)
    transmission = np.asarray(primary(mixed_red) / primary(truth.red))
    data = np.maximum(scan.data - scatter, 0) * transmission + scatter
    return dataclasses.replace(scan, data=np.float32(data)), dataclasses.replace(truth, red=true_red)
