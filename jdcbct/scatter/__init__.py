"""The scatter models: single scatter by rays, the Monte Carlo, and the fits to its multiple scatter.

A place on the panel is given as (v, u), in mm along the rotation axis and across it, from the point of
the panel that is nearest the source. `Geometry.pixel_offsets` gives the pixels in those terms.
"""
