"""The fit of one Gaussian plus halo to all the beads at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, signal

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

    @property
    def offsets(self) -> tuple[Floats, Floats]:
        """Each pixel's offset from its bead's centre, down the rows and along the columns."""
        return self.window[:, 0] - self.shifts[:, :1], self.window[:, 1] - self.shifts[:, 1:]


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

    @property
    def cost(self) -> float:
        return float(np.sum(self.weighted**2))


def window_radius(covariance: Floats) -> int:
    return math.ceil(WINDOW * FWHM_PER_SIGMA * math.sqrt(np.trace(covariance) / 2))


def fit_jointly(beads: Sequence[Candidate], covariance: Floats) -> JointFit:
    """The profile that fits these beads, starting from a Gaussian of this covariance.

    Each bead has its own centre, height and sloping background.
    """
    patches, core = _patches(beads, covariance), _core(covariance)
    plain = _refine(_refine(_settle(patches, _profile(core)), core), core)
    core = _core(_covariance(plain.profile))
    haloed = min((_refine(plain, (*core, *halo)) for halo in _HALO_STARTS), key=lambda f: f.cost)
    haloed = _refine(haloed, _parameters(haloed.profile))

    # The halo stays only where it takes more from the residual than noise would let it.
    change = (plain.weighted - haloed.weighted) ** 2
    noise = np.sum(change * haloed.weighted**2) / max(change.sum(), 1e-30)
    gain, total = plain.cost - haloed.cost, patches.weights @ (plain.model**2).sum(axis=1)
    return haloed if gain > max(15 * noise, 0.003**2 * total) else plain


def without_bead(profile: GaussianHalo, diameter_px: float) -> GaussianHalo:
    """The profile which, blurred by a solid sphere of this diameter, is the one given."""
    step = min(profile.sigma) / 3
    radius = math.ceil(profile.reach[0] / step)
    grid = np.ix_(*[step * np.arange(-radius, radius + 1)] * 2)
    # The sphere is drawn finely and its rim shared between cells, so a small one counts too.
    fine = np.linspace(-1, 1, 101) * diameter_px / 2
    cells = step * np.arange(-math.ceil(fine[-1] / step), math.ceil(fine[-1] / step) + 1)
    share = np.sinc((cells[:, None] - fine) / step)
    depth = np.sqrt(np.maximum(fine[-1] ** 2 - fine[:, None] ** 2 - fine**2, 0))
    sphere, seen = share @ depth @ share.T, profile(*grid)

    def misfit(trial: GaussianHalo) -> Floats:
        blurred = signal.fftconvolve(trial(*grid), sphere, mode="same")
        return np.asarray(blurred * np.vdot(blurred, seen) / np.vdot(blurred, blurred) - seen)

    return _least_squares(misfit, _parameters(profile))


def _patches(beads: Sequence[Candidate], covariance: Floats) -> Patches:
    offsets = window(window_radius(covariance))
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
    weights = 1 / np.array([bead.spot.clarity**-2 + 0.02**2 for bead in beads])
    mask = np.array(masks, dtype=float)
    return Patches(offsets, positions - centres, np.array(values), mask, weights / weights.sum())


def _settle(patches: Patches, profile: GaussianHalo) -> JointFit:
    """Fit each bead's centre, height and background to a given profile."""
    for last in (False, False, True):
        y, x = patches.offsets
        model = profile(y, x)
        moves = [(profile(y - dy, x - dx) - model) / 1e-4 for dy, dx in ((1e-4, 0), (0, 1e-4))]
        basis = np.stack([model, *moves, np.ones_like(y), y, x], axis=2) * patches.mask[..., None]
        parts = np.linalg.pinv(basis.mT @ basis) @ (basis.mT @ patches.values[..., None])
        height = np.maximum(parts[:, 0], 0.05)
        if not last:
            move = np.clip(parts[:, 1:3, 0] / height, -0.5, 0.5)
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

    return _settle(patches, _least_squares(misfit, start))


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
    """An ellipse as the logarithms of two widths and a shear: a round one has no angle to fit."""
    root = np.linalg.cholesky(covariance)
    return math.log(root[0, 0]), math.log(root[1, 1]), root[1, 0] / root[0, 0]


def _profile(parameters: Sequence[float]) -> GaussianHalo:
    tall, wide = math.exp(parameters[0]), math.exp(parameters[1])
    root = np.array([[tall, 0], [parameters[2] * tall, wide]])
    variances, axes = np.linalg.eigh(root @ root.T)
    first = int(np.abs(axes[0]).argmax())  # the axis nearer to the image's first
    sigma = (math.sqrt(variances[first]), math.sqrt(variances[1 - first]))
    angle = math.atan(axes[1, first] / axes[0, first])
    if len(parameters) == 3:
        return GaussianHalo(sigma, angle)
    peak, radius, share = map(float, parameters[3:])
    width = float(np.interp(share, (0, 1), _widths(radius)))
    return GaussianHalo(sigma, angle, peak / _halo_peak(radius, width), radius, width)


def _parameters(profile: GaussianHalo) -> tuple[float, ...]:
    core = _core(_covariance(profile))
    if not profile.halo_height:
        return core
    radius, width = profile.halo_radius, profile.halo_width
    share = float(np.interp(width, _widths(radius), (0, 1)))
    return (*core, profile.halo_height * _halo_peak(radius, width), radius, share)


def _widths(radius: float) -> tuple[float, float]:
    """A halo must fade within the beads' window, or it could pass for their background."""
    return 0.75, 2.0 - 0.2 * radius


def _covariance(profile: GaussianHalo) -> Floats:
    cos, sin = math.cos(profile.angle), math.sin(profile.angle)
    axes = np.array([[cos, -sin], [sin, cos]]) * profile.sigma
    return np.asarray(axes @ axes.T)


def _halo_peak(radius: float, width: float) -> float:
    """The maximum of a halo whose `halo_height` is 1."""
    rho = (radius + math.sqrt(radius**2 + 8 * width**2)) / 2
    return rho**2 * math.exp(-0.5 * ((rho - radius) / width) ** 2)
