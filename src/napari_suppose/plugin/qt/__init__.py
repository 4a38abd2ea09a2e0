"""The Qt parts that the docks share: widgets, plots, windows and the worker."""
