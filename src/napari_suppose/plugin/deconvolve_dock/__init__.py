"""The Deconvolve dock.

`channel`, `psf_request`, `fit_request`, `history`, `drawing`, `composite` and `saving` are the
model. `regions` and `result_layers` keep napari's layers in step with it. `views` holds the
widgets, `runs` and `preview` the workers, and `dock` joins them.
"""
