"""What only spectra need: corrections, the wavelength axis and the table of lines."""
