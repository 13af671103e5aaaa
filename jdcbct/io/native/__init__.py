"""Our own HDF5 files. docs/files.md is their specification."""
