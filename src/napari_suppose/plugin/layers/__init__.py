"""Between napari's layers and the model: calibration, placement, channels, regions and results."""
