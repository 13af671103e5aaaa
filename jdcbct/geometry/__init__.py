"""Where the voxels, the source and the panel are. docs/geometry.md has the figure.

`grid.py` has `Grid`, and `views.py` has `Geometry`. The modules that `views.py` imports work on plain arrays.
`tilt.py`, `upright.py` and `calibrated_orbit.py` take or return a `Geometry`.
"""
