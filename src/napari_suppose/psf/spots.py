"""Each spot on its own: an elliptical Gaussian on a sloping background."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.frame import Frame
from napari_suppose.psf.solver import fit_each

_WINDOW = 3.6  # in sigmas
_PIXELS_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class Spot:
    """One fitted spot. Heights are on the scale of its frame's `values`."""

    position: Floats
    covariance: Floats
    height: float
    snr: float
    """Its height over the standard error of that."""
    width_error: float
    """The relative standard error of its width."""
    missing: float
    """The share of its core that is NaN or outside the image."""
    saturated: int
    """How many pixels of its core are."""

    @property
    def sigma(self) -> float:
        """The geometric mean of its two widths."""
        return float(np.linalg.det(self.covariance) ** 0.25)

    @property
    def fwhm(self) -> float:
        return FWHM_PER_SIGMA * self.sigma


def window(radius: int) -> Ints:
    """Return the (m, 2) whole-pixel offsets within a radius."""
    offsets = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).T
    return np.asarray(offsets[np.hypot(*offsets.T) <= radius + 0.5])


def cut(frame: Frame, centres: Ints, offsets: Ints) -> tuple[Floats, Mask, Mask]:
    """Return three (n, m) arrays: the values around these pixels, and two masks of them."""
    wanted = centres[:, None] + offsets
    inside = np.clip(wanted, 0, np.subtract(frame.values.shape, 1))
    index = (inside[..., 0], inside[..., 1])
    valid = frame.valid[index] & (inside == wanted).all(axis=2)
    return frame.values[index].astype(float), valid, valid & frame.saturated[index]


def fit_spots(frame: Frame, positions: Floats, sigma: float) -> list[Spot]:
    """Fit the spots that lie near these (n, 2) positions and are about `sigma` wide."""
    offsets = window(max(3, math.ceil(_WINDOW * sigma)))
    at_once = max(1, _PIXELS_AT_ONCE // len(offsets))
    centres = np.round(positions).astype(int)
    return [
        spot
        for first in range(0, len(centres), at_once)
        for spot in _fit(frame, centres[first : first + at_once], offsets, sigma)
    ]


def _fit(frame: Frame, centres: Ints, offsets: Ints, sigma: float) -> list[Spot]:
    values, valid, saturated = cut(frame, centres, offsets)
    y, x = offsets.T / sigma
    core = np.hypot(y, x) <= max(1.5, 1.5 / sigma)

    def model(parameters: Floats) -> tuple[Floats, Floats]:
        # u and v are the offsets in a frame where the spot is round, of unit width.
        height, y0, x0, a, b, shear, level, slope_y, slope_x = parameters.T[..., None]
        dy, dx = y - y0, x - x0
        u, v = a * dy + shear * dx, b * dx
        shape = np.exp(-0.5 * (u * u + v * v))
        hu, hv = height * shape * u, height * shape * v
        slopes = [shape, a * hu, shear * hu + b * hv, -hu * dy, -hv * dx, -hu * dx, 1.0, y, x]
        fitted = height * shape + level + slope_y * y + slope_x * x
        return fitted, np.stack(np.broadcast_arrays(*slopes), axis=1)

    start = np.tile([0.0, 0, 0, 1, 1, 0, 0, 0, 0], (len(values), 1))
    start[:, 6] = np.quantile(values, 0.3, axis=1)
    start[:, 0] = values[:, core].max(axis=1) - start[:, 6]
    high = np.array([np.inf, 2, 2, 4, 4, 2, np.inf, np.inf, np.inf])
    low = np.array([1e-12, -2, -2, 0.25, 0.25, -2, -np.inf, -np.inf, -np.inf])
    found, errors, _ = fit_each(model, start, values, 1.0 * (valid & ~saturated), (low, high))
    spots = []
    for index, (height, y0, x0, a, b, shear) in enumerate(found[:, :6]):
        to_round = np.array([[a, shear], [0, b]]) / sigma
        spots.append(
            Spot(
                position=centres[index] + sigma * np.array([y0, x0]),
                covariance=np.linalg.inv(to_round.T @ to_round),
                height=float(height),
                snr=float(height / max(errors[index, 0], 1e-9)),
                width_error=float(max(errors[index, 3] / a, errors[index, 4] / b)),
                missing=float(1 - valid[index, core].mean()),
                saturated=int(saturated[index, core].sum()),
            )
        )
    return spots
