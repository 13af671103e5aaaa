"""How well the axis, its tilt and the direction are found in reference scans that were moved on purpose.

usage: python experiments/axis_search.py DATA        (DATA holds scans/; prints a line of JSON a scan)
"""

import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

import jdcbct
from jdcbct.preprocess.axis import find_alignment, find_axis_offset

SHIFT_COLUMNS, TILT_DEG, SHORT_ARC_DEG = 4.5, 1.0, 200


def moved(scan: jdcbct.Scan, move: Callable[[np.ndarray], np.ndarray]) -> jdcbct.Scan:
    return dataclasses.replace(scan, data=np.stack([move(view) for view in scan.data]), flat=move(scan.flat))


def figures(scan: jdcbct.Scan) -> dict[str, float | bool | None]:
    geometry = scan.geometry
    shifted = moved(scan, lambda image: ndimage.shift(image, (0, SHIFT_COLUMNS), order=1, mode="nearest"))
    tilted = moved(
        scan, lambda image: ndimage.rotate(image, TILT_DEG, reshape=False, order=1, mode="nearest")
    )
    backward = dataclasses.replace(
        scan, geometry=dataclasses.replace(geometry, angles_deg=-geometry.angles_deg)
    )

    def error_pixels(found_mm: float | None) -> float | None:
        if found_mm is None:
            return None
        return round(
            float((geometry.detector_offset[0, 1] - found_mm) / geometry.pixel_size[1] - SHIFT_COLUMNS), 3
        )

    tilt = find_alignment(tilted).tilt_deg
    return {
        "offset_error_pixels": error_pixels(find_axis_offset(shifted)),
        "short_scan_error_pixels": error_pixels(
            find_axis_offset(shifted.select_views(geometry.angles_deg < SHORT_ARC_DEG))
        ),
        "tilt_found_deg": tilt and round(tilt, 2),
        "reversal_found": find_alignment(backward, tilt=False).reversed,
    }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for name in ("gammex", "head", "pelvis"):
        print(
            json.dumps({"scan": name, **figures(jdcbct.read_scan(Path(sys.argv[1], "scans", f"{name}.h5")))})
        )
