"""Arrays in a zip file, as .npy members that hold numbers and nothing else."""

from __future__ import annotations

import io
import math
import zlib
from typing import Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from napari_suppose.errors import SupposeError

_TRIAL_RUNS, _TRIAL_VALUES = 7, 256


def write_array(archive: ZipFile, name: str, array: NDArray[Any]) -> str:
    """Add an array, and give the name of its member."""
    member = ZipInfo(f"{name}.npy")
    member.external_attr = 0o644 << 16
    # Noisy numbers hardly shrink, and deflating them is the slowest part of saving.
    starts = np.linspace(0, array.size, _TRIAL_RUNS + 2, dtype=int)[1:-1]
    trial = b"".join(array.flat[start : start + _TRIAL_VALUES].tobytes() for start in starts)
    shrinks = len(zlib.compress(trial, 1)) < len(trial) / 2
    npy.write_array(content := io.BytesIO(), array, version=(1, 0), allow_pickle=False)
    archive.writestr(member, content.getbuffer(), ZIP_DEFLATED if shrinks else ZIP_STORED, 1)
    return member.filename


def read_array(
    archive: ZipFile, name: str, kinds: str, shape: tuple[int | None, ...]
) -> NDArray[Any]:
    """Read an array, and check its dtype's kind and its shape, in which None is any length."""
    member = archive.getinfo(name)
    if member.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
        raise SupposeError(f"{name} is compressed in an unknown way")
    with archive.open(member) as file:
        npy.read_magic(file)
        found, _, dtype = npy.read_array_header_1_0(file)
        fits = len(found) == len(shape) and all(
            wanted in (None, size) for wanted, size in zip(shape, found, strict=True)
        )
        if dtype.kind not in kinds or not fits:
            raise SupposeError(f"{name} is an array of {dtype} with the shape {found}")
        # Checked before numpy sets aside as much memory as the header asks for.
        if file.tell() + math.prod(found) * dtype.itemsize != member.file_size:
            raise SupposeError(f"{name} does not hold the {found} values that it declares")
        file.seek(0)
        return np.asarray(npy.read_array(file, allow_pickle=False))
