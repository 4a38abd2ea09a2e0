"""Tiles, planes and files, on dask."""
