"""A finished reconstruction that is made up and not solved, so that a check of the image is quick to test."""

import dataclasses

import numpy as np

import jdcbct
from jdcbct._util.nodes import NODES
from jdcbct.checks.reconstructed import Reconstructed
from jdcbct.preprocess.extent import find_extent
from jdcbct.preprocess.pipeline import preprocess
from tests.support import blocks


def reconstruction_of(scan, **changes):
    """The true balls of `blocks`, with no scatter and no misfit. `changes` replace fields of the record."""
    cleaned = preprocess(scan)
    grid = jdcbct.default_grid(scan.geometry)
    red = blocks.balls(grid)
    signal = jdcbct.shrink(scan.data, NODES)
    half_height_mm, half_width_mm = np.divide(scan.geometry.panel_size, 2)
    panel_mm = np.array([-half_height_mm, half_height_mm, -half_width_mm, half_width_mm])
    perfect = Reconstructed(
        cleaned=cleaned,
        extent=find_extent(scan.geometry, cleaned.coverage, cleaned.inspection),
        findings=tuple(cleaned.findings),
        red=red,
        domain=grid,
        requested_grid=grid,
        requested_red=red,
        whole_red=red,
        whole_grid=grid,
        ct_red=None,
        has_metal=False,
        curve=jdcbct.tissue_curve(),
        open_signal=scan.flat,
        field_mm=panel_mm if scan.field_mm is None else scan.field_mm,
        measured=signal,
        corrected=signal,
        scatter=np.zeros_like(signal),
        scatter_spread=0.0,
        misfit=np.zeros_like(signal),
        additive_level=0.0,
        level_in_flat=0.0,
        tube_moved=False,
        saturated=False,
        method_name="made-up",
        fits_data=True,
        last_change_red=0.0,
        step_length=1.0,
        planned_iterations=5,
    )
    return dataclasses.replace(perfect, **changes)
