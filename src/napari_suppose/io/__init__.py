"""Images, spectra, saved PSFs and analyses, and exports."""
