"""Small image files of spots whose places and light are known, for tests of batches."""

import numpy as np

from napari_suppose.io.saved.analysis import load_analysis
from tests import tiffs

FWHM = 4.0
PIXEL_NM = 65.0
LIGHT = 20_000


def spots(*centres, shape=(28, 36), light=LIGHT, seed=0):
    """Each spot holds `light` counts, on a background of 100."""
    sigma = FWHM / np.sqrt(8 * np.log(2))
    rows, columns = np.indices(shape)
    image = np.full(shape, 100.0)
    for row, column in centres:
        squared = (rows - row) ** 2 + (columns - column) ** 2
        image += light * np.exp(-squared / (2 * sigma**2)) / (2 * np.pi * sigma**2)
    return np.random.default_rng(seed).poisson(image).astype(np.uint16)


def write(path, data=None, axes="YX", pixel_nm=PIXEL_NM, **more):
    """By default, one spot at row 10 and column 20. Without `pixel_nm` it is not calibrated."""
    path.parent.mkdir(parents=True, exist_ok=True)
    size, unit = (pixel_nm / 1000, "micron") if pixel_nm else (1, "pixel")
    return tiffs.imagej(path, spots((10, 20)) if data is None else data, size, unit, axes, **more)


def movie(path, frames=3):
    """A spot that moves one column a frame."""
    return write(path, np.stack([spots((10, 12 + t), seed=t) for t in range(frames)]), "TYX")


def records(folder, name):
    return load_analysis(folder / f"{name}.suppose").records


def centre(record):
    return np.median(record.result.positions, axis=0)


def exports(folder):
    """The content of every output that holds no time or path, and so is the same in any run."""
    files = [*folder.glob("*_sources.csv"), *folder.glob("*.tif")]
    assert files
    return {file.name: file.read_bytes() for file in files}
