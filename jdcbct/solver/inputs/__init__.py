"""The pieces of a `Problem`: the counts and their devices, the tube's output, and the voxels to solve for."""
