"""How far real beads are from the fitted profile, with their noise taken out.

The mean residual g alone would mislead twice: it averages away how the PSF differs over the
field, and it holds noise that says nothing of the PSF. A true misfit is as smooth as the optics
make it, while noise differs from pixel to pixel. So each bead's residual is split into a smooth
part and the rest, and the rest tells how much of the smooth part is noise too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.psf.beads.joint import JointFit

MIN_ERROR = 0.01
UNSEEN_FIELD = 0.05  # one bead cannot show how the PSF varies, so this much is assumed


@dataclass(frozen=True, eq=False)
class BeadMisfit:
    """For each bead, as a share of the profile's squared norm."""

    excess: Floats
    """The squared misfit that noise does not explain. It scatters around the truth."""
    scatter: Floats
    """The standard deviation that noise gives to that."""
    noise: Floats
    """What noise puts into any one fitted parameter."""


def misfit_of(fit: JointFit) -> BeadMisfit:
    y, x = fit.patches.offsets
    sigma = fit.profile.sigma
    scale = 1.2 * math.sqrt(sigma[0] * sigma[1])
    # Coarse pixels leave too few values to tell many smooth shapes from noise.
    order = int(np.clip(5 * min(sigma), 3, 8))
    down, along = (
        hermite_e.hermevander(math.sqrt(2) * u / scale, order)
        * np.exp(-0.5 * (u / scale) ** 2)[..., None]
        for u in (y, x)
    )
    shapes = [down[..., i] * along[..., j] for i in range(order + 1) for j in range(order + 1 - i)]
    smooth = np.stack(shapes, axis=2) * fit.patches.mask[..., None]
    basis = np.linalg.qr(np.concatenate([fit.basis, smooth], axis=2))[0]
    own = fit.basis.shape[2]

    parts = fit.residual[:, None] @ basis
    rest = fit.residual - (basis @ parts.mT)[..., 0]
    variance = rest**2 / np.maximum(1 - (basis**2).sum(axis=2), 0.1)
    expected = np.einsum("nm,nmk->nk", variance, basis[..., own:] ** 2)
    norm = (fit.model**2).sum(axis=1)
    return BeadMisfit(
        excess=(parts[:, 0, own:] ** 2 - expected).sum(axis=1) / norm,
        scatter=np.sqrt(2 * (expected**2).sum(axis=1)) / norm,
        noise=expected.mean(axis=1) / norm,
    )


def relative_error(fit: JointFit, misfit: BeadMisfit) -> float:
    """Return the RMS distance from the profile to a bead's true image, relative to its norm."""
    weights = fit.patches.weights
    # Noise that the profile has taken up is missing from the residuals, and is an error as well.
    taken_up = (6 if fit.profile.halo_height else 3) * (weights**2 @ misfit.noise)
    taken_up += fit.noise_in_rings
    # Only the excess that stands clear of its own scatter counts.
    excess = weights @ misfit.excess + taken_up - np.linalg.norm(weights * misfit.scatter)
    error = math.sqrt(max(float(excess), 0) + float(taken_up))
    return float(np.clip(error, max(MIN_ERROR, UNSEEN_FIELD / len(weights)), 0.5))


def mean_residual(fit: JointFit, radius: tuple[int, ...]) -> Floats:
    """Return the paper's g on the profile's scale, at whole-pixel offsets within `radius`."""
    patches = fit.patches
    middle = int(patches.window.max())
    rows, columns = (patches.window + middle).T
    grid = np.mgrid[-radius[0] : radius[0] + 1, -radius[1] : radius[1] + 1]
    total, square = np.zeros(grid.shape[1:]), np.zeros((2 * middle + 1,) * 2)
    for bead, residual in enumerate(fit.residual):
        square[rows, columns] = residual
        places = (
            np.tensordot(patches.stretches[bead], grid, 1) + patches.shifts[bead, :, None, None]
        )
        total += patches.weights[bead] * ndimage.map_coordinates(square, places + middle)
    return total
