"""Whether the pixels hold measurements, and whether the flat field suits them."""

from collections.abc import Iterator

import numpy as np

from jdcbct._util.nodes import NODES, shrink
from jdcbct.data.doubts import Doubt, Finding, Skipped
from jdcbct.data.tolerances import (
    FlatTolerances,
    MaskTolerances,
    SaturationTolerances,
    TruncationTolerances,
    VolumeTolerances,
)
from jdcbct.preprocess.pipeline import Preprocessed

_BRIGHTEST_PERCENTILE = 2  # of a view's line integrals


def check_masked_pixels(cleaned: Preprocessed) -> Iterator[Finding]:
    """Masked pixels, other than the saturated and the bad ones, which have warnings of their own."""
    data = cleaned.scan.data
    named_elsewhere = cleaned.inspection.saturated_pixels + cleaned.named_pixels * len(data)
    count = cleaned.inspection.masked_pixels - named_elsewhere
    message = (
        f"{count} pixels ({100 * count / data.size:.2g}%) are dead, not finite or not above the dark field, "
        "in the data or the flat field, and are masked"
    )
    if count > MaskTolerances.max_masked_share * data.size:
        remedy = "check the flat and dark fields, and state a collimated beam as geometry/field_mm"
        yield Doubt("unusable", f"{message}; {remedy}")
    elif count > 0:
        yield Doubt("masked", message)


def check_saturation(cleaned: Preprocessed) -> Iterator[Finding]:
    """Whether more than a few pixels are saturated."""
    count = cleaned.inspection.saturated_pixels
    if count > SaturationTolerances.max_harmless_share * cleaned.scan.data.size:
        yield Doubt(
            "saturation",
            f"{count} pixels ({100 * count / cleaned.scan.data.size:.2g}%) are saturated and are masked; if "
            "they cover the object's edge, lower the exposure",
        )


def check_object(cleaned: Preprocessed) -> Iterator[Finding]:
    """Whether anything casts a shadow. Each node has its own limit, since noise grows behind a bowtie."""
    inspection = cleaned.inspection
    flat = np.where(inspection.usable, cleaned.scan.flat, 0)
    with np.errstate(divide="ignore"):
        node_noise = inspection.node_noise * np.sqrt(np.median(flat[inspection.usable]) / shrink(flat, NODES))
    faintest = VolumeTolerances.faintest_object + TruncationTolerances.shadow_noise * node_noise
    shows_object = (inspection.lines > faintest).any(axis=(1, 2))
    if shows_object.mean() < VolumeTolerances.min_views_with_object:
        yield Doubt(
            "empty",
            f"the projections show next to no object: {1 - shows_object.mean():.0%} of them are as bright as "
            "the flat field all over. Check that they are not an air scan or the flat fields",
        )


def check_flat_field(cleaned: Preprocessed) -> Iterator[Finding]:
    """Whether the flat field has the exposure of the views."""
    inspection = cleaned.inspection
    output_is_stated = cleaned.scan.tube_output is not None
    exposure = float(np.median(inspection.exposure))
    lowest_line_integrals = np.percentile(inspection.lines, _BRIGHTEST_PERCENTILE, axis=(1, 2))
    brightest = float(np.exp(-np.median(lowest_line_integrals)))

    if not output_is_stated and abs(exposure - 1) > FlatTolerances.max_exposure_difference:
        yield Doubt(
            "flat",
            f"the open beam is {exposure:.2f} times as bright as the flat field, which has another exposure, "
            "and each view is scaled to match; if something covers the whole panel, state beam/tube_output",
        )
    elif brightest > FlatTolerances.max_brightest:
        yield Doubt(
            "flat",
            f"the views are up to {brightest:.2f} times as bright as the flat field; take both at one "
            "exposure, and check the tube output and what the pixels hold",
        )
    elif brightest < FlatTolerances.min_brightest and not inspection.open_weight.any():
        yield Doubt(
            "open-beam",
            f"the brightest pixels reach {brightest:.2g} of the flat field. Unless the object covers the "
            "whole panel, the flat field was taken at another exposure",
        )
    if not output_is_stated and not inspection.open_weight.any():
        yield Skipped(
            "flat", "no open beam is on the panel and no tube output is stated, so it is taken as steady"
        )
