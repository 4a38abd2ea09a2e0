"""The prior: how smooth and how sparse the specimen is, place by place, judged from the last fit.

It acts on the density z, through the root v = √(z + dark), in which shot noise is even:

    ½ ∇vᵀ W ∇v  +  κ z

W is the inverse of the local structure tensor of v, so a place is smoothed as much as it has shown
itself to be smooth, and along its edges rather than across them. κ falls as the inverse of the
light, so it clears empty space and the flanks of what is thin, without dimming what is bright.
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
    Ticks,
    bell,
    cell_of,
    interpolation,
    means,
    shape_of,
    smoothing,
    tent,
)
from napari_suppose.fit.separable import AxisMap, Separable
from napari_suppose.fit.specimens import FAR, NEAR, Specimen

_ROUNDEST = 0.015  # the least ratio of W's eigenvalues, which keeps the steps from stalling


@dataclass(frozen=True, eq=False)
class Weights:
    """The prior as the descent takes it. Arrays are flat, as in `kernels.descent`."""

    smoothness: Floats
    """For each of `Prior.steps`, the weight on the squared difference to that neighbour."""
    sparsity: Floats
    stiffness: Floats
    """A bound on the curvature that all this gives each node's amplitude."""


class Prior:
    """Works out the `Weights` on one grid. It holds no work arrays.

    The structure tensor is smooth, so it is kept on the `coarse` grid.
    """

    def __init__(
        self, specimen: Specimen, grid: Grid, coarse: Grid, fwhm: tuple[float, ...]
    ) -> None:
        self.specimen, self.shape, width, ndim = specimen, shape_of(grid), np.array(fwhm), len(grid)
        self.steps = neighbours(ndim)
        sizes = np.array([math.prod(self.shape[a + 1 :]) for a in range(ndim)], np.int64)
        self.strides: Ints = (self.steps * sizes).sum(axis=1)
        self.rim = int(self.strides.max())
        self._share = cell_of(grid) / math.prod(fwhm)
        self._per_fwhm = [w / ticks.spacing for w, ticks in zip(fwhm, grid, strict=True)]
        self.coarse, sigma = coarse, NEAR * width
        self.of_nodes, self.to_nodes = smoothing(coarse, grid, sigma), interpolation(grid, coarse)
        maps = [list(map(_edge_maps, grid, coarse, sigma, step != 0)) for step in self.steps]
        self._of_edges, self._to_edges = (
            [Separable(axis[way] for axis in axes) for axes in maps] for way in (0, 1)
        )
        self._far = smoothing(coarse, coarse, FAR * width)

    def weights(
        self,
        density: Floats,
        light: Floats,
        noise: Floats,
        dark: float,
        strength: float,
        blurred: bool,
    ) -> Weights:
        """`light` and `noise` are the density's, on `coarse`. `dark` is the noise without light.

        `strength` scales the smoothness. If the density is still as `blurred` as the image, its
        directions are not trusted.
        """
        specimen, ndim = self.specimen, density.ndim
        tensor = self._structure_tensor(np.sqrt(density + dark))
        energy = _trace(tensor)
        floor = unseen = noise * noise / (light + noise)  # the energy that noise could hide
        if specimen.texture:
            # Or texture would be smoothed along chance directions, into worms. The mean is
            # geometric, so that an edge nearby does not pass for texture.
            floor = np.exp(self._far(np.log(specimen.texture * energy + unseen)))
        if blurred:
            floor = floor + energy + self._far(energy) + unseen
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
        edges, toll = self._on_edges(inverse * (scale / trace)), np.zeros_like(density)
        if specimen.sparsity:
            toll += specimen.sparsity * self._share / (density + self.to_nodes(light + noise))
        stiffness, pulls = toll.flatten(), np.maximum(edges, 0)
        for pull, stride in zip(pulls, self.strides, strict=True):
            stiffness += pull[self.rim : -self.rim]
            stiffness += pull[self.rim - stride : -self.rim - stride]
        return Weights(edges, toll.ravel(), 2 * stiffness.reshape(self.shape))

    def _structure_tensor(self, roots: Floats) -> Floats:
        """(ndim, ndim, ...): local means of ∇v ∇vᵀ. Differences between neighbours see a ripple
        from node to node, which central ones would miss."""
        ndim, per_fwhm = roots.ndim, self._per_fwhm
        slopes = [np.subtract(*_ends(roots, axis)) for axis in range(ndim)]
        tensor = np.empty((ndim, ndim, *shape_of(self.coarse)), np.float32)
        for a in range(ndim):
            tensor[a, a] = self._of_edges[a](np.square(slopes[a])) * per_fwhm[a] ** 2
        for k, (a, b) in enumerate(itertools.combinations(range(ndim), 2)):
            product = np.add(*_ends(slopes[a], b)) * np.add(*_ends(slopes[b], a))
            mean = self._of_edges[ndim + 2 * k](product)
            tensor[a, b] = tensor[b, a] = mean * (per_fwhm[a] * per_fwhm[b] / 4)
        return tensor

    def _on_edges(self, matrix: Floats) -> Floats:
        """∇vᵀ W ∇v as a weighted sum of squared differences between neighbours."""
        ndim, per_fwhm, diagonals = len(matrix), self._per_fwhm, []
        on_axes = [matrix[a, a] * per_fwhm[a] ** 2 for a in range(ndim)]
        for a, b in itertools.combinations(range(ndim), 2):
            mixed = matrix[a, b] * (per_fwhm[a] * per_fwhm[b])
            diagonals += [np.maximum(mixed, 0), np.maximum(-mixed, 0)]
            for axis in (a, b):
                on_axes[axis] -= np.abs(mixed)
        if ndim > 2:  # in a plane, the diagonals make up for a negative weight
            on_axes = [np.maximum(weight, 0) for weight in on_axes]
        edges = np.zeros((len(self.steps), math.prod(self.shape) + 2 * self.rim), np.float32)
        for edge, step, to_edges, weight in zip(
            edges, self.steps, self._to_edges, on_axes + diagonals, strict=True
        ):
            starts = tuple(slice(int(s < 0), -1 if s > 0 else None) for s in step)
            edge[self.rim : -self.rim].reshape(self.shape)[starts] = to_edges(weight)
        return edges


prior_for = lru_cache(maxsize=32)(Prior)


def neighbours(ndim: int) -> Ints:
    """(n, ndim) steps to the next node along each axis, and along each diagonal of two axes."""
    axes = np.eye(ndim, dtype=np.int64)
    pairs = itertools.combinations(axes, 2)
    return np.array([*axes, *(a + sign * b for a, b in pairs for sign in (1, -1))])


@lru_cache(maxsize=128)
def _edge_maps(nodes: Ticks, coarse: Ticks, sigma: float, along: bool) -> tuple[AxisMap, AxisMap]:
    """From edges that run `along` an axis, or across it, to the coarse grid; and back.

    Both go by way of the cells between the nodes, each of which has one tensor and one W. That
    keeps every cell's penalty positive, though an edge's weight can be negative.
    """
    cells = nodes.places[1:] - nodes.spacing / 2
    both = [
        means(coarse.places, cells, bell, sigma).T,
        means(cells, coarse.places, tent, coarse.spacing),
    ]
    if not along:
        both = [np.add(*_ends(np.pad(each, [(1, 1), (0, 0)]), 0)) / 2 for each in both]
    return AxisMap.of(both[0].T), AxisMap.of(both[1])


def _ends(values: Floats, axis: int) -> tuple[Floats, Floats]:
    """Without the first along an axis, and without the last."""
    before = (slice(None),) * axis
    return values[*before, 1:], values[*before, :-1]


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
