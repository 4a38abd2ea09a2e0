"""Spectra from text files."""
