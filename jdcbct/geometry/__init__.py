"""Where the voxels, the source and the panel are. docs/geometry.md has the figure."""
