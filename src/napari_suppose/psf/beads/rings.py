"""What a Gaussian with a halo cannot follow: diffraction rings, lopsided light and the far tail.

It is fitted to what the beads leave over, as smooth rings times the first few harmonics of the
angle. A prior keeps each term small unless the beads show it, so dim beads add no noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.psf.beads.joint import JointFit, patches_of, settle
from napari_suppose.psf.beads.selection import Candidate
from napari_suppose.psf.profiles import Ringed
from napari_suppose.psf.table import Sampled, cubic, fade

_WINDOW = 6.0  # in FWHM: far enough to tell the tail from the background
# Lengths are in sigmas of the core. Rings follow each other at about 2.4.
_KNOT = 0.75
_ROUND, _LOPSIDED = np.arange(0, 7, _KNOT), np.arange(1.5, 5.5, _KNOT)
_HARMONICS = (1, 2, 3, 4)
_RINGS_REACH, _TAIL_REACH, _SPACING = 8.4, 20.0, 0.4
_NEGLIGIBLE = 0.004  # of the profile's norm


def with_rings(published: JointFit, beads: Sequence[Candidate]) -> JointFit:
    """Return the fit of these beads with its rings added, or as it is if they show none."""
    wide = patches_of(beads, published.profile.covariance, _WINDOW)
    fit = settle(replace(wide, shifts=published.patches.shifts), published.profile)
    patches = fit.patches
    y, x = patches.offsets
    u, v = fit.profile.rounded(y, x)
    weights = patches.mask / np.sqrt(_variance(fit))
    prior = _prior()
    normal, pull = np.zeros((len(prior),) * 2), np.zeros(len(prior))
    for bead, weight in enumerate(weights):
        others = (beads[bead].others - beads[bead].position) @ np.linalg.inv(beads[bead].stretch)
        to_others = fit.profile.rho(y[bead] - others[:, :1], x[bead] - others[:, 1:])
        # Its neighbours' rings are left out. Their tails, which would pass for its background,
        # are taken to be as bright as its own.
        apart = (to_others > _ROUND[-1]).all(axis=0) | (np.hypot(u[bead], v[bead]) < 4)
        terms = _terms(u[bead], v[bead])
        terms[:, -1] += _tail(to_others).sum(axis=0)
        terms *= prior * (apart * weight)[:, None]
        # A bead's own height, centre and background are free, so they explain nothing here.
        own = np.linalg.qr(fit.basis[bead] * (apart * weight)[:, None])[0]
        terms -= own @ (own.T @ terms)
        normal += terms.T @ terms
        pull += terms.T @ (fit.residual[bead] * apart * weight)
    covariance = np.linalg.inv(normal + np.eye(len(prior)))
    found = covariance @ pull
    # Twice the log of the odds that there are rings, against none.
    if pull @ found + np.linalg.slogdet(covariance)[1] < 10:
        return published
    has_tail = found[-1] > 2 * np.sqrt(covariance[-1, -1])
    if not has_tail:
        covariance[:-1, :-1] = np.linalg.inv(normal[:-1, :-1] + np.eye(len(prior) - 1))
        covariance[-1] = covariance[:, -1] = 0
        found = covariance @ pull

    reach = _TAIL_REACH if has_tail else _RINGS_REACH
    axis = _SPACING * np.arange(-round(reach / _SPACING), round(reach / _SPACING) + 1)
    grid = np.meshgrid(axis, axis, indexing="ij")
    terms = _terms(*grid) * prior
    table, norm = terms @ found, np.sqrt(np.pi) / _SPACING  # that of a unit Gaussian on this grid
    if np.linalg.norm(table) < _NEGLIGIBLE * norm:
        return published
    profile = Ringed.of(fit.profile, Sampled(np.round(table, 7), _SPACING))
    # What only scales or moves the profile is no error in its shape.
    core = np.exp(-0.5 * (grid[0] ** 2 + grid[1] ** 2))
    free = np.linalg.qr(np.stack([core, core * grid[0], core * grid[1]], -1).reshape(-1, 3))[0]
    terms = terms.reshape(len(free), -1)
    terms -= free @ (free.T @ terms)
    noise = float(np.sum(terms @ covariance * terms)) / norm**2
    return replace(settle(published.patches, profile), noise_in_rings=noise)


def _terms(u: Floats, v: Floats) -> Floats:
    """Return the (..., terms) basis functions: round rings, lopsided rings, and last the tail."""
    rho, angle = np.hypot(u, v)[..., None], np.arctan2(u, v)[..., None]
    rings = cubic((rho - _ROUND) / _KNOT) + cubic((rho + _ROUND) / _KNOT) * (_ROUND > 0)
    lopsided = cubic((rho - _LOPSIDED) / _KNOT)
    turns = [lopsided * wave(m * angle) for m in _HARMONICS for wave in (np.cos, np.sin)]
    return np.concatenate([rings, *turns, _tail(rho) * fade(rho / _TAIL_REACH, 0.7)], axis=-1)


def _tail(rho: Floats) -> Floats:
    """Return the tail that the edge of any pupil gives: it falls as the cube of the distance."""
    return np.asarray((1 - fade(rho / 6, 0.5)) / np.maximum(rho, 1) ** 3)


def _prior() -> Floats:
    """Return each term's prior deviation, over the peak. An Airy pattern's tail has 0.5."""
    rings, lopsided = (0.04 / (1 + (knots / 3) ** 4) for knots in (_ROUND, _LOPSIDED))
    return np.concatenate([rings, *(lopsided / 3 / m for m in _HARMONICS for _ in "cs"), [0.7]])


def _variance(fit: JointFit) -> Floats:
    """Return each pixel's (n, m) variance: its bead's background noise plus its shot noise."""
    mask = fit.patches.mask
    # What the beads have in common is misfit, and not noise.
    ring = (4 * fit.profile.rho(*fit.patches.offsets)).astype(int)
    total, count = (np.bincount(ring.ravel(), of.ravel()) for of in (fit.residual, mask))
    squares = mask * (fit.residual - (total / np.maximum(count, 1))[ring]) ** 2
    dark = mask * (fit.model < 0.05)
    floor = (squares * dark).sum(axis=1, keepdims=True) / (dark.sum(axis=1, keepdims=True) + 1)
    shot = np.sum((squares - floor) * mask * fit.model) / np.sum(mask * fit.model**2)
    return np.asarray(floor + 1e-8 + max(shot, 0) * fit.model)
