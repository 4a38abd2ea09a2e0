"""Docks, layers and workers: the only package that knows napari or Qt."""
