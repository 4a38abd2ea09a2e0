"""What the docks know of napari's layers: their calibration and their place in the world."""
