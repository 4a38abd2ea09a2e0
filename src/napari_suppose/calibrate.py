"""`fit_psf`: the instrument's response, from beads or from the lines of a spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_suppose import checks
from napari_suppose.arrays import Sliceable
from napari_suppose.errors import SupposeError
from napari_suppose.psf.beads.calibration import fit_beads
from napari_suppose.psf.frame import as_array
from napari_suppose.psf.measured import Calibration
from napari_suppose.spectra.response.isolated_lines import fit_lines


def fit_psf(
    array: Any,
    positions: Any = None,
    *,
    pixel_size_nm: float | None = None,
    bead_diameter_nm: float | None = None,
    saturation: float | None = None,
    names: Sequence[str] = (),
) -> Calibration:
    """Measure the PSF on an image of beads, or on the isolated lines of a 1-D spectrum.

    Parameters
    ----------
    array
        An image, a z-stack (its best-focused plane is used) or a spectrum; or a list of them,
        whose beads are pooled.
    positions
        Where the beads are, roughly: (n, ndim), or for a list of images a list of those. With
        None, for all images or for one, they are found. The result lists them in this order.
    pixel_size_nm
        Kept with the PSF, so that it can be rescaled for other images.
    bead_diameter_nm
        If given, the blur that the beads' own size adds is taken out of the PSF.
    saturation
        The count at which the camera clips. By default it is recognised in the image.
    names
        What messages call each of the images.
    """
    arrays, marks = _pooled(array, positions)
    size = None if pixel_size_nm is None else checks.pixel_size(pixel_size_nm)
    diameter = _diameter_px(bead_diameter_nm, size)
    if all(len(each.shape) == 1 for each in arrays):
        if diameter:
            raise SupposeError("bead_diameter_nm is given, but array is a spectrum. Leave it out.")
        lines = fit_lines([np.asarray(each) for each in arrays], marks, saturation=saturation)
        return replace(lines, psf=replace(lines.psf, pixel_size_nm=size)) if size else lines
    return fit_beads(arrays, marks, size, diameter, saturation, names)


def _pooled(array: Any, positions: Any) -> tuple[list[Sliceable], list[Any]]:
    is_list = isinstance(array, list | tuple) and len(array) > 0
    if not (is_list and all(getattr(each, "shape", ()) for each in array)):
        return [as_array(array, "array")], [positions]
    arrays = [as_array(each, f"image {index + 1}") for index, each in enumerate(array)]
    if positions is None:
        return arrays, [None] * len(arrays)
    if not isinstance(positions, list | tuple) or len(positions) != len(arrays):
        raise SupposeError(
            f"array is a list of {len(arrays)} images, but positions is not a list of as many. "
            "Give one entry for each image: its beads' positions, or None to have them found."
        )
    return arrays, list(positions)


def _diameter_px(diameter_nm: float | None, pixel_size_nm: float | None) -> float:
    if diameter_nm is None:
        return 0.0
    advice = "Give it in nanometres, such as 100."
    diameter = checks.between("bead_diameter_nm", diameter_nm, 0, 10_000, advice)
    if diameter and pixel_size_nm is None:
        raise SupposeError(
            f"bead_diameter_nm is {diameter:g}, but the pixel size is not known. "
            "Give pixel_size_nm too."
        )
    return diameter / pixel_size_nm if pixel_size_nm else 0.0
