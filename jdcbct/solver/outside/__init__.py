"""What the scan cannot see: matter beside the field of view, and the body beyond the ends of the beam."""
