"""From an image of a lead edge to the coarse image that is fitted, and its weights."""

import dataclasses

import numpy as np
from scipy import ndimage

from jdcbct._util.errors import InputError
from jdcbct._util.precision import as_float32
from jdcbct.data.scan import Scan
from jdcbct.jobs.commission.cells import INDEPENDENT_PATCHES, cells_for, coarsen
from jdcbct.jobs.commission.evidence import EdgeImage
from jdcbct.jobs.commission.unknowns import DataSheet

_MOST_CELLS = (128, 128)
# A cell is covered below the first share of the open beam, and open above the second.
_COVERED_BELOW = 0.2
_OPEN_ABOVE = 0.8
# An edge image has about the flat field's exposure, is partly covered, and has few cells in between.
_EXPOSURE_RANGE = (0.5, 2)
_COVERED_RANGE = (0.1, 0.9)
_LEAST_CLEAR_SHARE = 0.9
# The model's errors: a share of the glare, and a floor on each side as a share of the open beam.
_GLARE_ERROR = 0.02
_OPEN_ERROR = 3e-4
_COVERED_ERROR = 2e-5


def _noise(image: np.ndarray, region: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(image)[region[:, 1:]])))


def edge_image(scan: Scan, sheet: DataSheet) -> EdgeImage:
    """The scan's last view. The lead may have any shape, since the cells on its border are not fitted."""
    cells = cells_for(scan.geometry.shape, _MOST_CELLS)
    # Zero and less are sound readings behind lead, so the flat field is added to keep them valid.
    raised = dataclasses.replace(scan, data=scan.data + scan.flat, tube_output=None)
    coarse = coarsen(raised, cells)
    known = np.isfinite(coarse.transmission[-1])
    transmission = np.nan_to_num(coarse.transmission[-1] - 1)
    exposure = np.percentile(transmission[known], 95) if known.any() else 0.0
    transmission = np.where(known, transmission, ndimage.median_filter(transmission, 3))
    is_covered = transmission < _COVERED_BELOW * exposure
    is_open = transmission > _OPEN_ABOVE * exposure
    if not (
        _EXPOSURE_RANGE[0] < exposure < _EXPOSURE_RANGE[1]
        and _COVERED_RANGE[0] < is_covered[known].mean() < _COVERED_RANGE[1]
        and (is_covered | is_open)[known].mean() > _LEAST_CLEAR_SHARE
    ):
        raise InputError(
            "the edge image must show the open beam, at the flat field's exposure, with a sheet of lead on "
            "about half of the panel and nothing else"
        )
    transmission = transmission / np.median(transmission[is_open])
    wholly_covered = ndimage.binary_erosion(is_covered, border_value=1)
    wholly_open = ndimage.binary_erosion(is_open, border_value=1)
    off_border = wholly_covered | wholly_open
    fitted = known & off_border

    glare = ndimage.gaussian_filter(np.abs(transmission - is_open), 1.0)
    model_error = _GLARE_ERROR * glare + np.where(is_open, _OPEN_ERROR, _COVERED_ERROR)
    noise = np.where(is_open, _noise(transmission, wholly_open), _noise(transmission, wholly_covered))
    variance = model_error**2 * fitted.sum() / INDEPENDENT_PATCHES + noise**2
    return EdgeImage(
        transmission=as_float32(transmission),
        weight=as_float32(fitted / np.sqrt(variance)),
        uncovered=as_float32(np.where(off_border, is_open, np.clip(transmission, 0, 1))),
        flat=coarse.flat / coarse.flat.max(),
        glare=sheet.glare_on(scan.geometry.resampled(cells), scan.field_mm),
    )
