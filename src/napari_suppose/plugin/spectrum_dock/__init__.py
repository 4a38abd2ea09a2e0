"""The Spectrum dock: resolve the blended lines in a range of a spectrum."""
