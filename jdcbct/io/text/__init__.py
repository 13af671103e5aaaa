"""Text files: tables, headers, spectra and XML."""
