"""Estimates of what the panel records besides the primary beam: scatter, and drift."""
