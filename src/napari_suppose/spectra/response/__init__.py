"""The response of a spectrometer to a single line: its PSF."""
