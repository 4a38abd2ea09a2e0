"""A simulated two-colour experiment, control against treated, whose truth is known."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image as Png
from scipy import ndimage

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import atomic_write, write_text
from napari_suppose.io.export.tables import save_table
from napari_suppose.psf.model import PSF

_SIDE, _PIXEL_NM, _NA = 144, 65.0, 1.4
_DYES = (("GFP", 515), ("mCherry", 610))
_GROUPS = {"control": (8, 0.2), "treated": (14, 0.8)}  # the mean puncta in a cell, and share paired
_CELL_CENTRES = ((38, 38), (38, 106), (106, 72))
_SHIFT_PX = (0.4, -0.5)  # of mCherry from GFP, in rows and columns
_BESIDE_NM = 230  # from a GFP punctum to an mCherry one that is not on it: within the blur
_SPACING_PX = 9
_ABOUT = """A SIMULATED experiment, made by napari-suppose. No cell was imaged.

images/     control and treated fields in GFP and mCherry, each with a label image of its cells
beads.tif   multicolour beads, which show the shift of 42 nm between the two colours
truth.csv   for each cell, its GFP puncta, and how many have an mCherry punctum on them

Each of the other GFP puncta has an mCherry punctum 230 nm beside it.
"""
_OME = """<?xml version="1.0" encoding="UTF-8"?>
<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="{na}" Immersion="Oil"/>
</Instrument><Image ID="Image:0"><Description>Simulated</Description>
<ObjectiveSettings ID="Objective:0"/><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16"
SizeX="{side}" SizeY="{side}" SizeC="2" SizeZ="1" SizeT="1" PhysicalSizeX="{um}"
PhysicalSizeY="{um}">{channels}<TiffData/></Pixels></Image></OME>"""
_CHANNEL = """<Channel ID="Channel:0:{}" Name="{}" EmissionWavelength="{}" SamplesPerPixel="1"
AcquisitionMode="WideField"/>"""


@dataclass(frozen=True)
class CellTruth:
    """What one simulated cell holds."""

    group: str
    file: str
    label: int
    n_objects: int
    """Its puncta in each of the two channels."""
    n_paired: int
    """The GFP puncta that have an mCherry punctum on them."""


def write_experiment(folder: Path, n_images: int = 3, seed: int = 0) -> list[CellTruth]:
    """Write a simulated experiment into a new or empty folder, and return its truth.

    `folder / "images"` gets the subfolders control and treated, each with `n_images` fields of
    three cells and their labels. Beside it go beads.tif, truth.csv and README.txt.
    """
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise SupposeError(f"{folder} is not empty. Choose a new folder for the sample.")
    rng, truth = np.random.default_rng(seed), []
    for group, (mean_count, share) in _GROUPS.items():
        for number in range(1, n_images + 1):
            path = folder / "images" / group / f"{group}_{number}.tif"
            labels, green, red = _cells(rng), [], []
            for label in range(1, len(_CELL_CENTRES) + 1):
                places = _scattered(labels == label, mean_count + int(rng.integers(-3, 4)), rng)
                paired = rng.random(len(places)) < share
                turn = rng.uniform(0, 2 * np.pi, len(places))
                aside = _BESIDE_NM / _PIXEL_NM * np.column_stack([np.sin(turn), np.cos(turn)])
                green.append(places)
                red.append(places + aside * ~paired[:, None])
                truth.append(CellTruth(group, path.name, label, len(places), int(paired.sum())))
            stain = 40 * ndimage.gaussian_filter((labels > 0).astype(float), 3)
            _write_image(path, np.vstack(green), np.vstack(red), stain, rng)
            with atomic_write(path.with_name(f"{path.stem}_labels.png")) as file:
                Png.fromarray(labels.astype(np.uint8)).save(file, "png")
    beads = np.mgrid[22 : _SIDE - 20 : 33, 22 : _SIDE - 20 : 33].reshape(2, -1).T
    beads = beads + rng.uniform(-3, 3, beads.shape)
    _write_image(folder / "beads.tif", beads, beads, np.zeros((_SIDE, _SIDE)), rng)
    save_table(map(asdict, truth), folder / "truth.csv")
    write_text(folder / "README.txt", _ABOUT)
    return truth


def _cells(rng: np.random.Generator) -> Ints:
    """Return a label image of round cells with wavy outlines."""
    labels = np.zeros((_SIDE, _SIDE), int)
    for label, centre in enumerate(_CELL_CENTRES, 1):
        down, across = np.indices(labels.shape) - np.reshape(centre, (2, 1, 1))
        waves = sum(np.cos(k * np.arctan2(down, across) + rng.uniform(0, 7)) for k in (2, 3))
        labels[np.hypot(down, across) < 30 + 1.8 * waves] = label
    return labels


def _scattered(cell: Mask, count: int, rng: np.random.Generator) -> Floats:
    """Return up to `count` random places that keep clear of each other and of the cell's edge."""
    places: list[Floats] = []
    for pixel in rng.permutation(np.argwhere(ndimage.distance_transform_edt(cell) > 6)):
        if len(places) < count and all(np.hypot(*(pixel - at)) > _SPACING_PX for at in places):
            places.append(pixel + rng.uniform(-0.5, 0.5, 2))
    return np.array(places)


def _write_image(
    path: Path, green: Floats, red: Floats, stain: Floats, rng: np.random.Generator
) -> None:
    """Photograph puncta of 6,000 to 12,000 photons over a stain, and save both channels."""
    planes, pixels = [], np.arange(_SIDE, dtype=float)
    for places, (_, wavelength) in zip((green, red + _SHIFT_PX), _DYES, strict=True):
        psf, light = PSF.from_optics(_NA, wavelength, _PIXEL_NM), stain + 10
        for row, column in places:
            spot = psf.sample(pixels - row, pixels - column)
            light = light + rng.uniform(6000, 12000) * np.maximum(spot, 0)
        planes.append(100 + rng.poisson(light) + rng.normal(0, 2, light.shape))
    channels = "".join(_CHANNEL.format(at, *dye) for at, dye in enumerate(_DYES))
    text = _OME.format(na=_NA, side=_SIDE, um=_PIXEL_NM / 1000, channels=channels)
    with atomic_write(path) as file:
        data = np.rint(planes).astype(np.uint16)
        tifffile.imwrite(file, data, description=text, metadata=None, photometric="minisblack")
