"""Sample images and spectra, with their calibration and credit."""
