"""Register a scan to a planning CT, and take from it the body that the scan cannot see."""
