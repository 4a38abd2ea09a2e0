"""Opening and reading large and many-file TIFFs, against tifffile on the same files."""

import tempfile
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.measure import seconds
from napari_suppose import read_image
from tests.tiffs import ome_set

HEAD = ["Input", "Open, s", "Read all, s", "tifffile, s", "Ratio"]


def _inputs(folder):
    random = np.random.default_rng(0)
    small = random.poisson(50, (500, 20, 2, 32, 32)).astype(np.uint16)
    large = random.poisson(50, (30, 1024, 1024)).astype(np.uint16)
    calibrated = {"metadata": None, "resolution": (1e5, 1e5), "resolutionunit": "CENTIMETER"}
    for name, data, options in (
        ("30 planes of 1024 × 1024, ImageJ", large, {"imagej": True}),
        ("The same, compressed", large, {"compression": "zlib"}),
        ("20,000 planes of 32 × 32, ImageJ", small, {"imagej": True}),
        ("The same, OME", small, {"ome": True, "metadata": {"axes": "TZCYX"}}),
        ("The same, plain and compressed", small, {"compression": "zlib", **calibrated}),
    ):
        tifffile.imwrite(folder / "a.tif", data, **options)
        yield name, folder / "a.tif"
    files = ome_set(folder / "set", small[:25], lambda t, z, c: f"t{t}z{z}c{c}")
    yield "An OME set of 1,000 files", files[0]


def _row(name, path):
    opened = seconds(lambda: read_image(path, lazy=True))
    ours = seconds(lambda: read_image(path, lazy=False))
    peer = seconds(lambda: tifffile.imread(path, maxworkers=1))
    return [name, f"{opened:.3f}", f"{ours:.3f}", f"{peer:.3f}", f"{ours / peer:.1f}"]


def tables():
    with tempfile.TemporaryDirectory() as folder:
        yield "Opening files", HEAD, [_row(*each) for each in _inputs(Path(folder))]
