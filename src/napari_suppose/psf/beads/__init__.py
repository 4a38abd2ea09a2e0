"""Measuring a PSF on beads."""
