"""The "Measure PSF" dock."""
