"""The napari-suppose command."""
