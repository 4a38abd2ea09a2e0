"""The fit of one Gaussian plus halo to all the beads at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from napari_suppose.arrays import Floats, Ints
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.beads.selection import Candidate
from napari_suppose.psf.profiles import GaussianHalo
from napari_suppose.psf.spots import cut, window

WINDOW = 3.0  # in FWHM
_NEIGHBOUR = 1.8  # in FWHM: pixels this close to another spot are left out
# The halo's peak over the core's, its radius, and its width as a share of what `_widths` allows.
# Within these limits the profile has its maximum in the middle, and the core stays the core.
_HALO_LOW, _HALO_HIGH = (0.0, 0.0, 0.0), (0.2, 5.0, 1.0)
_HALO_STARTS = ((0.03, 3.5, 0.3), (0.06, 1.0, 0.7))


@dataclass(frozen=True, eq=False)
class Patches:
    """The pixels around n beads, m of them each."""

    window: Ints
    """(m, 2): their offsets from the pixel that a bead lies in."""
    shifts: Floats
    """(n, 2): the beads' centres, from that pixel."""
    values: Floats
    mask: Floats
    """(n, m): 1 where a pixel counts, and 0 where not."""
    weights: Floats
    """(n,): 1 over the variance of a bead, relative to its height."""
    stretches: Floats
    """(n, 2, 2): how the PSF at each bead is stretched from that of the field's middle."""

    @cached_property
    def offsets(self) -> tuple[Floats, Floats]:
        """Each pixel's row and column from its bead's centre, with the bead's stretch undone."""
        y, x = (np.linalg.inv(self.stretches) @ (self.window.T - self.shifts[..., None])).swapaxes(
            0, 1
        )
        return y, x


@dataclass(frozen=True, eq=False)
class JointFit:
    profile: GaussianHalo
    patches: Patches
    model: Floats
    """(n, m): the profile at each pixel."""
    residual: Floats
    """(n, m): on the profile's scale, and 0 where a pixel does not count."""
    basis: Floats
    """(n, m, k): the changes that each bead was free to make on its own."""
    weighted: Floats
    """The residual on a scale that does not depend on the profile, for comparing two fits."""
    noise_in_rings: float = 0.0
    """The squared error that noise leaves in the profile's rings, over its squared norm."""

    @property
    def cost(self) -> float:
        return float(np.sum(self.weighted**2))


def window_radius(covariance: Floats, widths: float = WINDOW) -> int:
    return math.ceil(widths * FWHM_PER_SIGMA * math.sqrt(np.trace(covariance) / 2))


def fit_jointly(beads: Sequence[Candidate], covariance: Floats) -> JointFit:
    """Fit one profile to all these beads, starting from a Gaussian of this covariance.

    Each bead has its own centre, height and sloping background.
    """
    patches, core = patches_of(beads, covariance), _core(covariance)
    plain = _refine(_refine(settle(patches, _profile(core)), core), core)
    core = _core(plain.profile.covariance)
    haloed = min((_refine(plain, (*core, *halo)) for halo in _HALO_STARTS), key=lambda f: f.cost)
    haloed = _refine(haloed, _parameters(haloed.profile))

    # The halo stays only where it takes more from the residual than noise would let it.
    change = (plain.weighted - haloed.weighted) ** 2
    noise = np.sum(change * haloed.weighted**2) / max(change.sum(), 1e-30)
    gain, total = plain.cost - haloed.cost, patches.weights @ (plain.model**2).sum(axis=1)
    return haloed if gain > max(15 * noise, 0.003**2 * total) else plain


def fit_profile(misfit: Callable[[GaussianHalo], Floats], start: GaussianHalo) -> GaussianHalo:
    """Return the Gaussian, with a halo if `start` has one, that makes `misfit` least."""
    return _least_squares(misfit, _parameters(start))


def patches_of(beads: Sequence[Candidate], covariance: Floats, widths: float = WINDOW) -> Patches:
    """Return the pixels within so many FWHM of each bead."""
    offsets = window(window_radius(covariance, widths))
    fwhm = FWHM_PER_SIGMA * math.sqrt(np.trace(covariance) / 2)
    positions = np.array([bead.position for bead in beads])
    centres = np.round(positions).astype(int)
    values, masks = [], []
    for bead, centre in zip(beads, centres, strict=True):
        (around,), (valid,), (saturated,) = cut(bead.frame, centre[None], offsets)
        to_other = np.linalg.norm(centre + offsets - bead.others[:, None], axis=2)
        limit = np.maximum(_NEIGHBOUR * fwhm, np.hypot(*offsets.T))
        masks.append(valid & ~saturated & (to_other > limit).all(axis=0))
        values.append(around / bead.spot.height)
    # Clear beads count alike, as published; only noisy ones count for less.
    weights = 1 / np.array([bead.spot.snr**-2 + 0.02**2 for bead in beads])
    mask = np.array(masks, dtype=float)
    stretches = np.array([bead.stretch for bead in beads])
    return Patches(
        offsets, positions - centres, np.array(values), mask, weights / weights.sum(), stretches
    )


def settle(patches: Patches, profile: GaussianHalo) -> JointFit:
    """Fit each bead's centre, height and background to a given profile."""
    for last in (False, False, True):
        y, x = patches.offsets
        model = profile(y, x)
        moves = [(profile(y - dy, x - dx) - model) / 1e-4 for dy, dx in ((1e-4, 0), (0, 1e-4))]
        basis = np.stack([model, *moves, np.ones_like(y), y, x], axis=2) * patches.mask[..., None]
        parts = np.linalg.pinv(basis.mT @ basis) @ (basis.mT @ patches.values[..., None])
        height = np.maximum(parts[:, 0], 0.05)
        if not last:
            move = np.clip((patches.stretches @ parts[:, 1:3])[..., 0] / height, -0.5, 0.5)
            patches = replace(patches, shifts=patches.shifts + move)
    residual = patches.mask * patches.values - (basis @ parts)[..., 0]
    weighted = np.sqrt(patches.weights)[:, None] * residual
    return JointFit(profile, patches, model, residual / height, basis, weighted)


def _refine(fit: JointFit, start: Sequence[float]) -> JointFit:
    """Fit the profile, with what each bead may change on its own projected out."""
    patches = fit.patches
    free = np.linalg.qr(fit.basis[..., 1:])[0]
    y, x = patches.offsets

    def projected(values: Floats) -> Floats:
        values = values * patches.mask
        return np.asarray(values - (free @ (values[:, None] @ free).mT)[..., 0])

    beads, scale = projected(fit.model + fit.residual), np.sqrt(patches.weights)[:, None]

    def misfit(trial: GaussianHalo) -> Floats:
        model = projected(trial(y, x))
        heights = np.vecdot(model, beads) / np.maximum(np.vecdot(model, model), 1e-30)
        return np.asarray(scale * (beads - heights[:, None] * model))

    return settle(patches, _least_squares(misfit, start))


def _least_squares(
    misfit: Callable[[GaussianHalo], Floats], start: Sequence[float]
) -> GaussianHalo:
    size = len(start)
    low = np.array([start[0] - 0.7, start[1] - 0.7, -2, *_HALO_LOW][:size])
    high = np.array([start[0] + 0.7, start[1] + 0.7, 2, *_HALO_HIGH][:size])
    found = optimize.least_squares(
        lambda parameters: misfit(_profile(parameters)).ravel(),
        np.clip(start, low, high),
        bounds=(low, high),
        x_scale=[1, 1, 1, 0.2, 5, 1][:size],
        ftol=1e-5,
        xtol=1e-4,
        max_nfev=15,
    )
    return _profile(found.x)


def _core(covariance: Floats) -> tuple[float, ...]:
    """Return an ellipse's two log widths and its shear, which unlike an angle is always defined."""
    root = np.linalg.cholesky(covariance)
    return math.log(root[0, 0]), math.log(root[1, 1]), root[1, 0] / root[0, 0]


def _profile(parameters: Sequence[float]) -> GaussianHalo:
    tall, wide = math.exp(parameters[0]), math.exp(parameters[1])
    root = np.array([[tall, 0], [parameters[2] * tall, wide]])
    core = GaussianHalo((tall, wide)).with_covariance(root @ root.T)
    if len(parameters) == 3:
        return core
    peak, radius, share = map(float, parameters[3:])
    width = float(np.interp(share, (0, 1), _widths(radius)))
    return GaussianHalo(core.sigma, core.angle, peak / _halo_peak(radius, width), radius, width)


def _parameters(profile: GaussianHalo) -> tuple[float, ...]:
    core = _core(profile.covariance)
    if not profile.halo_height:
        return core
    radius, width = profile.halo_radius, profile.halo_width
    share = float(np.interp(width, _widths(radius), (0, 1)))
    return (*core, profile.halo_height * _halo_peak(radius, width), radius, share)


def _widths(radius: float) -> tuple[float, float]:
    """Return the bounds on a halo's width. A wider one could pass for the beads' background."""
    return 0.75, 2.0 - 0.2 * radius


def _halo_peak(radius: float, width: float) -> float:
    """Return the maximum of a halo whose `halo_height` is 1."""
    rho = (radius + math.sqrt(radius**2 + 8 * width**2)) / 2
    return rho**2 * math.exp(-0.5 * ((rho - radius) / width) ** 2)
