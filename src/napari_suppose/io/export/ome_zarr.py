"""Pictures as OME-Zarr (NGFF 0.4), written chunk by chunk, with coarser levels for viewers."""

from __future__ import annotations

import itertools
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.grid import blocks
from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.export.imagej import Hyperstack
from napari_suppose.io.image import is_zarr

SUFFIX = ".ome.zarr"
_CHUNK = 1024
_COMPRESSOR: dict[str, Any] = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}

ReadWindow = Callable[[int, tuple[slice, ...]], Floats]
"""Gives some rows and columns of a plane. Planes are numbered by frame, slice and channel."""


def names_zarr(path: AnyPath) -> bool:
    """Say whether a path asks for OME-Zarr."""
    return Path(path).suffix.lower() == ".zarr"


@contextmanager
def atomic_folder(path: AnyPath, *, overwrite: bool = False) -> Iterator[Path]:
    """Give a new folder's path, which becomes `path` only if the block ends without an error."""
    target = Path(os.path.realpath(path))

    def check() -> None:
        if target.exists() and not is_zarr(target):
            raise SupposeError(f"{path} exists, and is no Zarr image. Choose another name.")
        if target.exists() and not overwrite:
            raise SupposeError(
                f"{path} exists already. Choose another name, or ask to overwrite it."
            )

    try:
        check()
        target.parent.mkdir(parents=True, exist_ok=True)
        work = Path(tempfile.mkdtemp(".part", ".suppose-", target.parent))
        try:
            yield work / "new"
            check()
            if target.exists():
                target.rename(work / "old")
            (work / "new").rename(target)
        finally:
            if (work / "old").exists() and not target.exists():
                (work / "old").rename(target)
            shutil.rmtree(work, ignore_errors=True)
    except OSError as error:
        raise SupposeError(
            f"{path} could not be written: {error.strerror or error}. Choose another folder."
        ) from error


def write_zarr(stack: Hyperstack, folder: Path, read: ReadWindow) -> None:
    """Write a hyperstack with the axes t, c, z, y and x. Chunks of zeros take no space."""
    import zarr  # it is slow to import

    frames, slices, channels, *sides = stack.shape
    group, levels = zarr.open_group(folder, mode="w", zarr_format=2), list[Any]()
    while not levels or max(levels[-1].shape[-2:]) > _CHUNK:
        array = group.create_array(
            str(len(levels)),
            shape=(frames, channels, slices, *sides),
            chunks=(1, 1, 1, *(min(side, _CHUNK) for side in sides)),
            dtype="<f4",
            fill_value=0,
            chunk_key_encoding={"name": "v2", "separator": "/"},
            compressors=_COMPRESSOR,
        )
        planes = enumerate(np.ndindex(frames, slices, channels))
        for (number, (t, z, c)), box in itertools.product(planes, blocks(sides, [_CHUNK] * 2)):
            if levels:
                doubled = (slice(2 * part.start, 2 * part.stop) for part in box)
                array[t, c, z, *box] = _halved(levels[-1][t, c, z, *doubled])
            else:
                array[t, c, z, *box] = read(number, box)
        levels.append(array)
        sides = [(side + 1) // 2 for side in sides]
    group.attrs.update(_attributes(stack, len(levels)))


def _halved(values: Floats) -> Floats:
    values = np.pad(values, [(0, side % 2) for side in values.shape], "edge")
    return np.asarray(sum(values[y::2, x::2] for y, x in np.ndindex(2, 2)) / 4)


def _attributes(stack: Hyperstack, n_levels: int) -> dict[str, Any]:
    """Describe the scale, such that the centre of the original's first voxel lies at 0."""
    across = stack.pixel_size_nm and stack.pixel_size_nm * stack.bin_px / 1000
    known = {
        "t": stack.frame_interval_s,
        "c": None,
        "z": stack.slice_step_nm and stack.slice_step_nm / 1000,
        "y": across,
        "x": across,
    }
    kinds = {"t": ("time", "second"), "c": ("channel", "")}
    axes = []
    for name, size in known.items():
        kind, unit = kinds.get(name, ("space", "micrometer"))
        axes.append({"name": name, "type": kind} | ({"unit": unit} if size else {}))
    bins = np.array([1, 1, stack.bin_planes, stack.bin_px, stack.bin_px])
    scale = np.array([size or side for size, side in zip(known.values(), bins, strict=True)])
    datasets = []
    for level in range(n_levels):
        zoom = np.array([1, 1, 1, 2**level, 2**level])
        first = np.array([0, 0, *stack.corner]) + zoom / 2 - 0.5 / bins
        steps = {"scale": scale * zoom, "translation": scale * first}
        placement = [{"type": name, name: values.tolist()} for name, values in steps.items()]
        datasets.append({"path": str(level), "coordinateTransformations": placement})
    colours = stack.colours or [(1.0, 1.0, 1.0)] * stack.shape[2]
    channels = [
        {
            "color": bytes(round(255 * share) for share in colour).hex().upper(),
            "window": {"min": low, "max": high, "start": low, "end": high},
        }
        for colour, (low, high) in zip(colours, stack.ranges, strict=True)
    ]
    return {
        "multiscales": [{"version": "0.4", "axes": axes, "datasets": datasets}],
        "omero": {"channels": channels},
        "napari-suppose": {"info": stack.info.splitlines(), "planes": list(stack.labels)},
    }
