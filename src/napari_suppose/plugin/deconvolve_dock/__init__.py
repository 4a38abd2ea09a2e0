"""The Deconvolve dock.

`study`, `tasks`, `mosaic` and `saving` are the model, and need no Qt. `regions` and `result_layers`
keep napari's layers in step with it. `views` holds the widgets, `runs` the workers, and `dock`
joins them.
"""
