"""The widgets of the Deconvolve dock, a step to a file."""
