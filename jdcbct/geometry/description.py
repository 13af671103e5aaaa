"""An orbit and its panel in a few words, for a `repr`."""

from typing import Any

import numpy as np

from jdcbct._util.describe import counted, dimensions, known, span


def describe_views(angles_deg: Any) -> str:
    """Say how many views there are, and what arc they cover if their angles can be read."""
    shape = getattr(angles_deg, "shape", None)
    if shape is None:
        return "views"
    if len(shape) > 1:
        return f"a stack of {dimensions(shape[:-1])} with {counted(shape[-1], 'view')} each"
    count = shape[0] if shape else 1
    angles = known(angles_deg)
    if angles is None:
        return counted(count, "view")
    if count == 1:
        return f"1 view at {angles.item():.4g}°"
    return f"{count} views over {_arc_deg(angles):.4g}°"


def describe_distances(source_to_axis: Any, source_to_detector: Any, detector_offset: Any) -> list[str]:
    """Give the distances that can be read, and the panel's sideways offset if it is over a millimetre."""
    phrases = []
    for name, distance in (("SOD", source_to_axis), ("SDD", source_to_detector)):
        distance_mm = known(distance)
        if distance_mm is not None:
            phrases.append(f"{name} {span(distance_mm)} mm")
    offset_mm = known(detector_offset)
    if offset_mm is not None and offset_mm.shape[-1:] == (2,):
        sideways_mm = np.median(offset_mm[..., 1])
        if abs(sideways_mm) > 1:
            phrases.append(f"offset {sideways_mm:.4g} mm")
    return phrases


def _arc_deg(angles_deg: np.ndarray) -> float:
    """Return a turn less its widest gap, with the mean step added for the first and last view's width."""
    around_deg = np.unique(angles_deg % 360)
    gaps_deg = np.diff(around_deg, append=around_deg[0] + 360)
    covered_deg = 360 - gaps_deg.max()
    step_deg = covered_deg / max(len(around_deg) - 1, 1)
    return float(covered_deg + step_deg)
