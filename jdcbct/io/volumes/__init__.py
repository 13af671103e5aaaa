"""A volume in the patient's axes, what its voxels hold, and the research formats for it."""
