"""The prior: how smooth and how sparse the specimen is, place by place, judged from the last fit.

It acts on the density z, through the root √(z + dark), in which shot noise is even. v is that root
less its broad part, so only fine detail is held back:

    ½ ∇vᵀ W ∇v  +  κ z

W is the inverse of the local structure tensor of v, so a place is smoothed as much as it has shown
itself to be smooth, and along its edges rather than across them. κ falls as the inverse of the
light, so it clears empty space and the flanks of what is thin, without dimming what is bright.
"""

from __future__ import annotations

import itertools
import math
from functools import lru_cache

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.grid import (
    Grid,
    Ticks,
    bell,
    blurring,
    cell_of,
    interpolation,
    means,
    shape_of,
    smoothing,
    tent,
)
from napari_suppose.fit.kernels import prior as kernels
from napari_suppose.fit.kernels.prior import Weights
from napari_suppose.fit.separable import Panels, Separable, flat, panels_of
from napari_suppose.fit.specimens import AROUND, NEAR, Specimen

_BROAD = 0.87  # the share of the broad light that is free; with all of it, a dark place would drift
_SLACK = 6  # a grain blurs away the patterns that are the stiffest, so the steps can be longer
_ROUNDEST = 0.015  # the least ratio of W's eigenvalues, which keeps the steps from stalling


class Prior:
    """Works out the `Weights` on one grid. It holds no work arrays.

    The structure tensor is smooth, so it is kept on the `coarse` grid.
    """

    def __init__(
        self, specimen: Specimen, grid: Grid, coarse: Grid, fwhm: tuple[float, ...]
    ) -> None:
        self.specimen, self.shape, width, ndim = specimen, shape_of(grid), np.array(fwhm), len(grid)
        self.steps = neighbours(ndim)
        self._share = cell_of(grid) / math.prod(fwhm)
        # What each step's squared difference adds to ∇v ∇vᵀ, with lengths in FWHM.
        slopes = (self.steps * width / [ticks.spacing for ticks in grid]).astype(np.float32)
        self._outer = slopes[:, :, None] * slopes[:, None, :]
        self._outer[ndim:] *= (1 - np.eye(ndim)) / 4
        self.coarse, sigma = coarse, NEAR * width
        self.of_nodes, self.to_nodes = smoothing(coarse, grid, sigma), interpolation(grid, coarse)
        self._maps = [list(map(_edge_maps, grid, coarse, sigma, step)) for step in self.steps]
        self._of_edges, self._to_edges = (
            np.array([Separable(axis[way] for axis in axes).table for axes in self._maps])
            for way in (0, 1)
        )
        self.to_grid = self.of_grid = Separable([])  # from the unknowns, and back
        self.spread = tuple(
            ticks.spacing**2 / 12 for ticks in grid
        )  # a node's light fills its cell
        if specimen.grain:  # the grid holds a blurred copy of the light
            self.to_grid, self.of_grid = blurring(grid, specimen.grain * width, specimen.finer)
            self.spread = tuple(-np.square(specimen.grain * width))
        self._broad = smoothing(grid, grid, specimen.broad * width)
        self.around = smoothing(coarse, coarse, AROUND * width)

    def blank(self, dark: float) -> Weights:
        """For `renew` to fill in. `dark` is the density's noise without light."""
        sizes = [math.prod(self.shape[axis:]) for axis in range(len(self.shape) + 1)]
        strides = self.steps @ sizes[1:]
        padded = np.zeros((len(strides) + 1, sizes[0] + 2 * strides.max()), np.float32)
        broad, sparsity = np.zeros((2, sizes[0]), np.float32)
        return Weights(np.float32(dark), broad, strides, padded[1:], sparsity, padded[0])

    def renew(
        self, weights: Weights, density: Floats, lit: Floats, noise: Floats, strength: float
    ) -> tuple[Floats, Floats]:
        """It gives a bound on the curvature for each node's amplitude, and the gradients' energy.

        `noise` is the density's and `lit` its mean plus that, on `coarse`.
        """
        specimen, ndim = self.specimen, density.ndim
        if specimen.broad:
            weights.broad[:] = _BROAD * flat(self._broad(np.sqrt(density + weights.dark)))
        tensor = self._structure_tensor(density, weights)
        energy = _trace(tensor)
        floor = unseen = noise * noise / lit  # the energy that noise could hide
        if specimen.texture:
            # Or texture would be smoothed along chance directions, into worms. The mean is
            # geometric, so that an edge nearby does not pass for texture.
            floor = np.exp(self.around(np.log(specimen.texture * energy + unseen)))
        floor = floor + _ROUNDEST * energy
        trace = energy + ndim * floor
        for axis in range(ndim):
            tensor[axis, axis] += floor
        inverse = _inverse(tensor / trace)  # or products of three could overflow
        for axis in range(ndim):  # its least eigenvalue is 1 across a ridge, and more in a spot
            inverse[axis, axis] -= 1 - specimen.across
        scale = (
            strength * specimen.strength * self._share * (1 + energy / unseen) ** specimen.growth
        )
        level = flat(density + self.to_nodes(lit))
        np.divide(specimen.sparsity * self._share, level, out=weights.sparsity)
        edges, stiffness = self._on_edges(inverse * (scale / trace)), weights.sparsity.copy()
        kernels.spread(edges, self._to_edges, weights, stiffness)
        return stiffness.reshape(self.shape) * (2 / _SLACK if specimen.grain else 2), energy + 1e-12

    def _structure_tensor(self, density: Floats, weights: Weights) -> Floats:
        """(ndim, ndim, ...): local means of ∇v ∇vᵀ. Differences between neighbours see a ripple
        from node to node, which central ones would miss."""
        squares = np.empty((len(self.steps), math.prod(shape_of(self.coarse))), np.float32)
        kernels.mean_squares(flat(density), weights, self._of_edges, squares)
        tensor = np.einsum("kab,ki->abi", self._outer, squares)
        return np.asarray(tensor.reshape(*tensor.shape[:2], *shape_of(self.coarse)))

    def _on_edges(self, matrix: Floats) -> Floats:
        """∇vᵀ W ∇v as a weighted sum of squared differences between neighbours."""
        ndim = len(matrix)
        edges = np.einsum("kab,abi->ki", self._outer, matrix.reshape(ndim, ndim, -1))
        edges[ndim:] = np.maximum(2 * edges[ndim:], 0)
        edges[:ndim] -= np.einsum("ka,ki->ai", np.abs(self.steps[ndim:], dtype="f4"), edges[ndim:])
        # In a plane, the diagonals make up for a negative weight.
        return np.asarray(np.maximum(edges, 0) if ndim > 2 else edges)


prior_for = lru_cache(maxsize=32)(Prior)


def neighbours(ndim: int) -> Ints:
    """(n, ndim) steps to the next node along each axis, and along each diagonal of two axes."""
    axes = np.eye(ndim, dtype=np.int64)
    pairs = itertools.combinations(axes, 2)
    return np.array([*axes, *(a + sign * b for a, b in pairs for sign in (1, -1))])


@lru_cache(maxsize=128)
def _edge_maps(nodes: Ticks, coarse: Ticks, sigma: float, step: int) -> tuple[Panels, Panels]:
    """From the edges that leave each node by this `step`, to the coarse grid; and back.

    Both go by way of the cells between the nodes, each of which has one tensor and one W. That
    keeps every cell's penalty positive, though an edge's weight can be negative.
    """
    cells = nodes.places[1:] - nodes.spacing / 2
    both = [
        means(coarse.places, cells, bell, sigma).T,
        means(cells, coarse.places, tent, coarse.spacing),
    ]
    padded = [np.pad(each, [(1, 1), (0, 0)]) for each in both]
    of, to = (((1 + step) * each[1:] + (1 - step) * each[:-1]) / 2 for each in padded)
    return panels_of(of.T), panels_of(to)


def _trace(tensor: Floats) -> Floats:
    return np.asarray(np.einsum("ii...->...", tensor))


def _inverse(t: Floats) -> Floats:
    """Of each symmetric matrix in (n, n, ...), by its cofactors. numpy's own is far slower."""
    ndim, cofactors = len(t), np.ones_like(t)
    for a, b in itertools.combinations_with_replacement(range(ndim), 2):
        if ndim == 3:
            i, j, k, m = (a + 1) % 3, (a + 2) % 3, (b + 1) % 3, (b + 2) % 3
            cofactors[a, b] = cofactors[b, a] = t[i, k] * t[j, m] - t[i, m] * t[j, k]
        elif ndim == 2:
            cofactors[a, b] = cofactors[b, a] = t[1 - a, 1 - b] if a == b else -t[a, b]
    return np.asarray(cofactors / np.einsum("i...,i...->...", t[0], cofactors[0]))
