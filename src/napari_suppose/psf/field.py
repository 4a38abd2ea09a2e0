"""How a PSF varies over the field: a smooth stretch of one shape, fitted to the beads."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_suppose.arrays import Floats, Mask

NOTABLE = 1.15
"""The widest PSF of a field over its narrowest, from which one PSF for all does harm."""
_BEADS_PER_TERM = 3
_MAX_DEGREE = 4
_BEYOND = 0.05  # of the field: how far past its outermost beads a fit is trusted


@dataclass(frozen=True)
class Variation:
    """A symmetric 2 × 2 matrix for each place, which stretches the PSF of the field's middle."""

    shape: tuple[float, float]
    """The size of the field, in pixels."""
    terms: tuple[tuple[float, float, float], ...]
    """The matrix's yy, xx and yx for 1, y, x, y², yx, x²…, where y and x run from −1 to 1."""
    covered: tuple[tuple[float, float], tuple[float, float]]
    """The lowest y and x, and the highest, that beads vouch for. Further out it stays the same."""
    limits: tuple[float, float]
    """The least and the greatest stretch that beads vouch for."""

    def stretch(self, positions: Floats) -> Floats:
        """Return the (..., 2, 2) stretch matrices at (..., 2) positions, in pixels."""
        place = np.clip(_across(positions, self.shape), *self.covered)
        parts = _powers(place, len(self.terms)) @ np.array(self.terms)
        sizes, axes = np.linalg.eigh(_matrices(parts))
        return np.asarray(axes * np.clip(sizes, *self.limits)[..., None, :] @ axes.mT)

    def widths(self, samples: int = 32) -> Floats:
        """Return a (samples, samples) map of the mean stretch over the field."""
        across = (np.indices((samples, samples)).transpose(1, 2, 0) + 0.5) / samples
        return np.asarray(np.sqrt(np.linalg.det(self.stretch(across * self.shape - 0.5))))

    @property
    def span(self) -> float:
        """The greatest stretch in any direction over the least in that direction."""
        across = np.indices((9, 9)).reshape(2, -1).T / 8
        angle = np.linspace(0, np.pi, 8, endpoint=False)
        along = self.stretch(across * self.shape - 0.5) @ np.array([np.cos(angle), np.sin(angle)])
        lengths = np.linalg.norm(along, axis=1)
        return float((lengths.max(axis=0) / lengths.min(axis=0)).max())

    @property
    def is_valid(self) -> bool:
        """Whether numbers that were read from a file can be a variation."""
        count = (_MAX_DEGREE + 1) * (_MAX_DEGREE + 2) // 2
        least, most = self.limits
        return min(self.shape) > 0 and 0 < len(self.terms) <= count and 0.1 < least <= most < 10

    def rescaled(self, factor: float) -> Self:
        """Return the variation of the same field, in pixels that are `factor` times smaller."""
        return replace(self, shape=(factor * self.shape[0], factor * self.shape[1]))


def fit_variation(
    positions: Floats, covariances: Floats, errors: Floats, shape: tuple[int, ...]
) -> Variation | None:
    """Fit how spots of these (n, 2, 2) covariances vary with their place; None if they do not.

    `errors` are the relative standard errors of their widths. Clumps among them are passed over.
    """
    place, widths = _across(positions, shape), root(covariances)
    errors = np.hypot(errors, 0.01) * np.trace(widths, axis1=1, axis2=2) / 2
    counts = [(degree + 1) * (degree + 2) // 2 for degree in range(_MAX_DEGREE + 1)]
    counts = [count for count in counts if count * _BEADS_PER_TERM <= len(place)]
    if len(counts) < 2:
        return None
    fits = [_robust_fit(_powers(place, count), _parts(widths), errors) for count in counts]
    # Each bead is predicted from the others. A higher degree must earn its place clearly.
    scale = min(float(np.median(left_out)) for _, _, left_out in fits)
    losses = np.array([np.minimum(left_out / max(scale, 1e-6), 4) ** 2 for _, _, left_out in fits])
    excess = losses - losses[losses.mean(axis=1).argmin()]
    chosen = int(np.argmax(excess.mean(axis=1) <= 2 * excess.std(axis=1) / math.sqrt(len(place))))
    if chosen == 0:
        return None

    terms, single, _ = fits[chosen]
    low, high = place[single].min(axis=0) - 2 * _BEYOND, place[single].max(axis=0) + 2 * _BEYOND
    middle = _matrices(_powers(np.clip(np.zeros(2), low, high), len(terms)) @ terms)
    if np.linalg.eigvalsh(middle)[0] <= 0:
        return None
    # Relative to the middle. Stretches so near to round commute well enough.
    inverse = np.linalg.inv(root(middle))
    terms = _parts(inverse @ _matrices(terms) @ inverse)
    seen = np.linalg.eigvalsh(inverse @ widths[single] @ inverse)
    return Variation(
        (float(shape[0]), float(shape[1])),
        tuple((float(yy), float(xx), float(yx)) for yy, xx, yx in terms),
        ((float(low[0]), float(low[1])), (float(high[0]), float(high[1]))),
        (float(seen.min()) * (1 - _BEYOND), float(seen.max()) * (1 + _BEYOND)),
    )


def root(covariances: Floats) -> Floats:
    """Return the symmetric square roots of (..., 2, 2) matrices."""
    variances, axes = np.linalg.eigh(covariances)
    return np.asarray(axes * np.sqrt(variances)[..., None, :] @ axes.mT)


def _robust_fit(powers: Floats, parts: Floats, errors: Floats) -> tuple[Floats, Mask, Floats]:
    """Return the fitted terms, which spots are inliers, and each one's leave-one-out misfit."""
    trust = np.ones(len(parts))
    for _ in range(12):
        weighted = powers * (trust / errors**2)[:, None]
        normal = powers.T @ weighted
        solver = np.linalg.solve(normal + 1e-9 * normal[0, 0] * np.eye(len(normal)), weighted.T)
        residual = parts - powers @ solver @ parts
        misfit = np.linalg.norm(residual, axis=1) / errors
        # A clump is only ever wider, so a spot that is wider loses trust sooner.
        scale = max(float(np.quantile(misfit, 0.4)), 1.0)
        reach = scale * np.where(residual[:, :2].sum(axis=1) > 0, 2, 4)
        trust = 1 / (1 + (misfit / reach) ** 2) ** 2
    leverage = np.einsum("nk,kn->n", powers, solver)
    return solver @ parts, trust > 0.1, misfit / np.maximum(1 - leverage, 0.02)


def _across(positions: Floats, shape: tuple[float, ...]) -> Floats:
    return np.asarray(2 * (np.asarray(positions, dtype=float) + 0.5) / shape - 1)


def _powers(place: Floats, count: int) -> Floats:
    exponents = [(total - i, i) for total in range(_MAX_DEGREE + 1) for i in range(total + 1)]
    return np.asarray(np.prod(place[..., None, :] ** np.array(exponents[:count]), axis=-1))


def _parts(matrices: Floats) -> Floats:
    return matrices[..., [0, 1, 0], [0, 1, 1]]


def _matrices(parts: Floats) -> Floats:
    return parts[..., [[0, 2], [2, 1]]]
