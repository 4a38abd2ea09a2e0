"""The prior: how smooth and how sparse the specimen is, place by place, judged from the last fit.

It acts on the density z, through the root v = √(z + dark), in which shot noise is even:

    ½ ∇vᵀ W ∇v  +  κ z

W is the inverse of the local structure tensor of v, so a place is smoothed as much as it has shown
itself to be smooth, and along its edges rather than across them. κ falls as the inverse of the
light, so it clears empty space and the flanks of what is thin, without dimming what is bright.

Lengths are in FWHM of the PSF and light is in units of the local noise, so one set of constants
serves any microscope. `docs/method.md` says what they were tuned on.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.grid import (
    Grid,
    cell_of,
    coarser,
    interpolation,
    pixel_grid,
    shape_of,
    smoothing,
)


@dataclass(frozen=True)
class Specimen:
    """What one kind of specimen is expected to be like."""

    strength: float
    growth: float
    """The strength grows with this power of the gradients' energy over the noise."""
    window: float
    """The sigma over which the structure tensor is averaged."""
    texture: float
    """The share of the gradients' energy far around that any place is taken to hold."""
    sparsity: float
    grain: float
    """The prior sees the specimen through a blur of this sigma, so finer detail costs nothing."""
    haze: float
    """The sigma over which the background is even."""


SOFT = Specimen(0.69, 0.162, window=0.375, texture=0.01, sparsity=0, grain=0, haze=16)
STACK = Specimen(0.58, 0.13, window=0.56, texture=0.08, sparsity=3.2, grain=0, haze=16)
"""A stack's PSF leaves out a cone of frequencies, so less is known of each place."""
THIN = Specimen(3.0, 0.0, window=0.165, texture=0, sparsity=7.5, grain=0.14, haze=2.6)

_UNSEEN = 0.2  # the energy that noise could hide
_FAR = 2.5  # the sigma over which texture is averaged
_ROUNDEST = 0.003  # the least ratio of W's eigenvalues, which keeps the steps from stalling


@dataclass(frozen=True, eq=False)
class Weights:
    """The prior as the descent takes it. Arrays are flat, as in `kernels.descent`."""

    smoothness: Floats
    """For each of `Prior.steps`, the weight on the squared difference to that neighbour."""
    sparsity: Floats
    stiffness: Floats
    """A bound on the curvature that all this gives each node's amplitude."""


class Prior:
    """Works out the `Weights` on one grid. It holds no work arrays."""

    def __init__(
        self, specimen: Specimen, grid: Grid, pixels: tuple[int, ...], fwhm: tuple[float, ...]
    ) -> None:
        self.specimen, self.shape, width, ndim = specimen, shape_of(grid), np.array(fwhm), len(grid)
        self.steps = neighbours(ndim)
        sizes = np.array([math.prod(self.shape[a + 1 :]) for a in range(ndim)], np.int64)
        self.strides: Ints = (self.steps * sizes).sum(axis=1)
        self.rim = int(self.strides.max())
        self._share = cell_of(grid) / math.prod(fwhm)
        self._per_fwhm = [w / ticks.spacing for w, ticks in zip(fwhm, grid, strict=True)]
        self._has_edge = np.array([_has_neighbour(self.shape, step) for step in self.steps])
        far = coarser(grid, width)
        self._local = smoothing(grid, grid, specimen.window * width)
        self._of_pixels = smoothing(grid, pixel_grid(pixels), 0.4 * width)
        self._to_far = smoothing(far, grid, _FAR * width)
        self._of_far = interpolation(grid, far)

    def weights(
        self, density: Floats, variance: Floats, dark: float, strength: float, blurred: bool
    ) -> Weights:
        """`variance` is the pixels', and `dark` is the density's noise where that is 1.

        `strength` scales the smoothness. If the density is still as `blurred` as the image, its
        directions are not trusted.
        """
        specimen = self.specimen
        tensor = self._structure_tensor(np.sqrt(density + dark))
        light, noise = self._local(density), dark * np.sqrt(self._of_pixels(variance))
        energy = _trace(tensor)
        # What the data cannot show of a place is taken to be like the texture around it. Without
        # this floor, texture would be smoothed along chance directions, into worms.
        texture = self._of_far(self._to_far(energy)) if specimen.texture else 0
        unseen = noise * noise / (light + noise)
        floor = _ROUNDEST * energy + specimen.texture * texture + _UNSEEN * unseen
        if blurred:
            floor += energy + texture + unseen
        for axis in range(len(tensor)):
            tensor[axis, axis] += floor
        scale = strength * specimen.strength * self._share
        growth = (1 + energy / unseen) ** specimen.growth if specimen.growth else 1
        edges = self._on_edges(*_cofactors(tensor), scale * growth)
        toll = specimen.sparsity * self._share / (density + 0.5 * light + noise)
        stiffness, pulls = 2 * toll.ravel(), 2 * np.maximum(edges, 0)
        for pull, stride in zip(pulls, self.strides, strict=True):
            stiffness += pull[self.rim : -self.rim] + pull[self.rim - stride : -self.rim - stride]
        return Weights(edges, toll.ravel(), stiffness.reshape(self.shape))

    def _structure_tensor(self, roots: Floats) -> Floats:
        """(ndim, ndim, ...): local means of ∇v ∇vᵀ."""
        flat, ndim = roots.ravel(), roots.ndim
        onward, back = np.zeros((2, ndim, flat.size), np.float32)
        for axis, stride in enumerate(self.strides[:ndim]):
            np.subtract(flat[stride:], flat[:-stride], out=onward[axis, :-stride])
            onward[axis] *= self._has_edge[axis] * np.float32(self._per_fwhm[axis] / 2)
            back[axis, stride:] = onward[axis, :-stride]
        slopes, tensor = onward + back, np.empty((ndim, ndim, *self.shape), np.float32)
        for a, b in itertools.combinations_with_replacement(range(ndim), 2):
            # One-sided differences see a ripple from node to node, which central ones miss.
            product = 2 * (onward[a] ** 2 + back[a] ** 2) if a == b else slopes[a] * slopes[b]
            tensor[a, b] = tensor[b, a] = self._local(product.reshape(self.shape))
        return tensor

    def _on_edges(self, cofactors: Floats, determinant: Floats, scale: Floats | float) -> Floats:
        """∇vᵀ W ∇v as a weighted sum of squared differences between neighbours."""
        ndim, scale = len(cofactors), (scale / (2 * determinant)).ravel()
        edges = np.zeros((len(self.steps), scale.size + 2 * self.rim), np.float32)
        on_axes = [cofactors[a, a].ravel() * (self._per_fwhm[a] ** 2) for a in range(ndim)]
        diagonals = []
        for a, b in itertools.combinations(range(ndim), 2):
            mixed = cofactors[a, b].ravel() * (self._per_fwhm[a] * self._per_fwhm[b])
            diagonals += [np.maximum(mixed, 0), np.maximum(-mixed, 0)]
            for axis in (a, b):
                on_axes[axis] -= np.abs(mixed)
        if ndim > 2:  # in a plane, the diagonals make up for a negative weight
            on_axes = [np.maximum(weight, 0) for weight in on_axes]
        for k, (weight, stride) in enumerate(zip(on_axes + diagonals, self.strides, strict=True)):
            weight *= scale
            out = edges[k, self.rim : -self.rim]
            np.add(weight[:-stride], weight[stride:], out=out[:-stride])
            out *= self._has_edge[k]
        return edges


prior_for = lru_cache(maxsize=32)(Prior)


def neighbours(ndim: int) -> Ints:
    """(n, ndim) steps to the next node along each axis, and along each diagonal of two axes."""
    axes = np.eye(ndim, dtype=np.int64)
    pairs = itertools.combinations(axes, 2)
    return np.array([*axes, *(a + sign * b for a, b in pairs for sign in (1, -1))])


def _has_neighbour(shape: tuple[int, ...], step: Ints) -> Floats:
    inside = np.zeros(shape, dtype=bool)
    inside[tuple(slice(max(-s, 0), n - max(s, 0)) for n, s in zip(shape, step, strict=True))] = True
    return inside.ravel()


def _trace(tensor: Floats) -> Floats:
    return np.asarray(sum((tensor[a, a] for a in range(1, len(tensor))), tensor[0, 0]))


def _cofactors(tensor: Floats) -> tuple[Floats, Floats]:
    """The upper triangle of the inverse of each symmetric matrix in (n, n, ...), and its divisor.

    The tensor is used up.
    """
    ndim, trace, cofactors = len(tensor), _trace(tensor).copy(), np.empty_like(tensor)
    t = np.divide(tensor, trace, out=tensor)  # or products of three could overflow
    for a, b in itertools.combinations_with_replacement(range(ndim), 2):
        if ndim == 3:
            i, j, k, m = (a + 1) % 3, (a + 2) % 3, (b + 1) % 3, (b + 2) % 3
            np.subtract(t[i, k] * t[j, m], t[i, m] * t[j, k], out=cofactors[a, b])
        else:
            cofactors[a, b] = t[ndim - 1 - a, ndim - 1 - b] if a == b else -t[a, b]
    return cofactors, np.einsum("i...,i...->...", t[0], cofactors[0]) * trace
