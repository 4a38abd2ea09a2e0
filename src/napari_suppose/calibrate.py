"""`fit_psf`: the instrument's response, from beads or from the lines of a spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_suppose import checks
from napari_suppose.arrays import Sliceable
from napari_suppose.errors import SupposeError
from napari_suppose.psf.beads.calibration import BeadOptions, fit_beads
from napari_suppose.psf.frame import as_arrays, is_list_of_arrays
from napari_suppose.psf.limits import check_ndim, check_z_step
from napari_suppose.psf.measured import Calibration
from napari_suppose.spectra.line_shape import fit_lines


def fit_psf(
    array: Any,
    positions: Any = None,
    *,
    pixel_size_nm: float | None = None,
    bead_diameter_nm: float | None = None,
    saturation: float | None = None,
    names: Sequence[str] = (),
    ndim: int | None = None,
    z_step_nm: float | None = None,
    varying: bool = False,
) -> Calibration:
    """Measure the PSF on an image of beads, or on the isolated lines of a 1-D spectrum.

    Parameters
    ----------
    array : array of shape (y, x), (z, y, x) or (n,), or a list of them
        An image, a z-stack or a spectrum. The beads of a list are pooled.
    positions : array of shape (n, 2), optional
        The rough row and column of each bead; for a list of images, a list of those. Where it is
        None, the beads are found. The result lists them in this order.
    pixel_size_nm : float, optional
        Kept with the PSF, so that it can be rescaled for other images.
    bead_diameter_nm : float, optional
        If it is given, the blur that the beads' own size adds is taken out of the PSF.
    saturation : float, optional
        The count at which the camera clips. By default it is recognised in the image.
    names : sequence of str, optional
        What messages call each of the images.
    ndim : {2, 3}, optional
        3 for a 3-D PSF from a z-stack. Otherwise a stack's best-focused plane is used.
    z_step_nm : float, optional
        Kept with a 3-D PSF, as the pixel size is.
    varying : bool
        Whether to fit how the PSF changes over the field. `psf.at` then gives it at each place.

    Returns
    -------
    Calibration
        Its `psf`, its `beads` with the verdict on each, its `warnings`, and as `published` the
        parameters of the Gaussian and its halo.

    Examples
    --------
    >>> calibration = fit_psf(beads, [(20, 31), (64, 12), (90, 77)], pixel_size_nm=108)
    >>> result = deconvolve(image, calibration.psf)
    """
    arrays, marks = _pooled(array, positions)
    size = None if pixel_size_nm is None else checks.pixel_size(pixel_size_nm)
    if all(len(each.shape) == 1 for each in arrays):
        given = {"bead_diameter_nm": bead_diameter_nm, "z_step_nm": z_step_nm, "varying": varying}
        for name, value in (given | {"ndim": ndim not in (None, 1)}).items():
            if value:
                raise SupposeError(f"{name} is given, but array is a spectrum. Leave it out.")
        lines = fit_lines([np.asarray(each) for each in arrays], marks, saturation=saturation)
        return replace(lines, psf=replace(lines.psf, pixel_size_nm=size)) if size else lines
    ndim = check_ndim(ndim)
    step = None if z_step_nm is None else check_z_step(z_step_nm, ndim)
    if varying and ndim == 3:
        raise SupposeError(
            "A PSF that varies over the field is 2-D only. Leave out either varying or ndim."
        )
    diameter = _diameter(bead_diameter_nm, size, step, ndim)
    options = BeadOptions(ndim, size, step, diameter, saturation, bool(varying))
    return fit_beads(arrays, marks, names, options)


def _pooled(array: Any, positions: Any) -> tuple[list[Sliceable], list[Any]]:
    arrays = as_arrays(array, "array")
    if not is_list_of_arrays(array):
        return arrays, [positions]
    if positions is None:
        return arrays, [None] * len(arrays)
    if not isinstance(positions, list | tuple) or len(positions) != len(arrays):
        raise SupposeError(
            f"array is a list of {len(arrays)} images, but positions is not a list of as many. "
            "Give one entry for each image: its beads' positions, or None to have them found."
        )
    return arrays, list(positions)


def _diameter(given: float | None, size: float | None, step: float | None, ndim: int) -> float:
    if given is None:
        return 0.0
    advice = "Give it in nanometres, such as 100."
    diameter = checks.between("bead_diameter_nm", given, 0, 10_000, advice)
    if diameter and (size is None or (ndim == 3 and step is None)):
        what, name = ("pixel size", "pixel_size_nm") if size is None else ("z step", "z_step_nm")
        raise SupposeError(
            f"bead_diameter_nm is {diameter:g}, but the {what} is not known. Give {name} too."
        )
    return diameter
