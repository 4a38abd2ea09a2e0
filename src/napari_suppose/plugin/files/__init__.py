"""What napari opens and saves through the plugin: images, PSFs, regions, analyses and samples."""
