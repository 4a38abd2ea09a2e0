"""Label images, such as Cellpose's masks: each pixel holds the number of its cell, or 0."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_suppose.arrays import Ints
from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import AnyPath
from napari_suppose.io.readers import tiff
from napari_suppose.io.readers.failures import errors_naming, silenced_logs

LABEL_SUFFIXES = (".tif", ".tiff", ".png")
_ADVICE = "Give the masks that Cellpose saves as PNG or TIFF, or a Labels layer saved by napari."


def read_labels(path: AnyPath) -> Ints:
    """Read a label image from a TIFF or a PNG.

    Parameters
    ----------
    path
        A file in which each pixel holds the number of its region, and the background holds 0.

    Returns
    -------
    array of int, shape (rows, columns) or (planes, rows, columns)
        The labels as they are numbered in the file. There may be none but 0.

    Raises
    ------
    SupposeError
        If the file is damaged, is in colour, has more than three axes, or holds anything but
        whole numbers from 0 up.

    Examples
    --------
    >>> cells = read_labels("cell_cp_masks.png")  # doctest: +SKIP
    """
    file = Path(path)
    with silenced_logs(), errors_naming(file):
        if file.exists() and not file.is_file():
            raise SupposeError("is a folder or a device. Give the path of a label image.")
        with file.open("rb") as stream:
            start = stream.read(4)
        if start == b"\x89PNG":
            return _checked(*_read_png(file))
        if not start.startswith((b"II", b"MM")):
            raise SupposeError(f"is not a TIFF or a PNG. {_ADVICE}")
        stack = tiff.read(file, None).data
    values = stack[...]  # which names the file in its own errors
    with errors_naming(file):
        return _checked(values, stack.axes)


def _read_png(path: Path) -> tuple[NDArray[Any], str]:
    """Return a PNG's values and axes. Of one with a palette, the values are the indices."""
    from PIL import Image

    try:
        with Image.open(path) as picture:
            values = np.array(picture)
    except OSError as error:
        raise SupposeError(f"is truncated or damaged ({error}). Save it again.") from error
    return values, "YXS"[: values.ndim]


def _checked(values: NDArray[Any], axes: str) -> Ints:
    if not axes.endswith(
        "YX"
    ):  # colours in planes of their own are a stack, as Cellpose writes one
        raise SupposeError(f"is a colour picture, not a label image. {_ADVICE}")
    if values.ndim > 3:
        raise SupposeError(
            f"has the axes {axes}, but a label image is one plane or one stack. Save each frame "
            "or channel of it as a file of its own."
        )
    if values.dtype.kind == "f" and not np.array_equal(values, np.rint(values)):
        raise SupposeError(f"holds values that are not whole numbers, so not labels. {_ADVICE}")
    low, high = values.min(), values.max()
    if low < 0 or float(high) >= 2**32:
        raise SupposeError(
            f"holds {low if low < 0 else high:g}, but a label is from 0 to {2**32 - 1:,}. {_ADVICE}"
        )
    return values if values.dtype.kind in "iu" else values.astype(np.min_scalar_type(int(high)))
