"""The prior: how smooth and how sparse the specimen is, place by place, judged from the last fit.

It acts on the density z, through the root √(z + dark), in which shot noise is even. v is that root
less its broad part, so only fine detail is held back:

    ½ ∇vᵀ W ∇v  +  κ z

W is the inverse of the local structure tensor of v, so a place is smoothed as much as it has shown
itself to be smooth, and along its edges rather than across them. κ falls as the inverse of the
light, so it clears empty space and the flanks of what is thin, without dimming what is bright.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit import grid as grids
from napari_suppose.fit.grid import Grid, GridAxis, interpolation, means, smoothing
from napari_suppose.fit.kernels import prior as kernels
from napari_suppose.fit.kernels.prior import Weights
from napari_suppose.fit.separable import Panels, Separable, flat, panels_of
from napari_suppose.fit.specimens import AROUND, NEAR, Specimen

_ACROSS = 0.5  # the share of the smoothing across a ridge that is kept
_TEXTURE = 0.125  # the share of the gradients' energy around that any place is taken to hold
_SLACK = 4  # a grain blurs away the patterns that are the stiffest, so the steps can be longer


class Prior:
    """Works out the `Weights` on one grid. It holds no work arrays.

    The structure tensor is smooth, so it is kept on the `coarse` grid.
    """

    def __init__(
        self, specimen: Specimen, grid: Grid, coarse: Grid, fwhm: tuple[float, ...]
    ) -> None:
        self.specimen, self.shape, width = specimen, grids.shape_of(grid), np.array(fwhm)
        # To the next node along each axis, and along a plane's diagonals. More make no stack truer.
        axes = np.eye(len(grid), dtype=np.int64)
        self.steps = np.array([*axes, *(y + x * axes[-1] for y in axes[-2:-1] for x in (1, -1))])
        self._share = grids.cell_of(grid) / math.prod(fwhm)
        self._per_fwhm = flat(width / [ticks.spacing for ticks in grid])[:, None]
        self.coarse_steps = ([ticks.spacing for ticks in coarse] / width).tolist()  # in FWHM
        sigma, self.around = NEAR * width, smoothing(coarse, coarse, AROUND * width)
        self.of_nodes, self.to_nodes = smoothing(coarse, grid, sigma), interpolation(grid, coarse)
        self._broad = smoothing(grid, grid, specimen.broad * width)
        self._maps = [list(map(_edge_maps, grid, coarse, sigma, step)) for step in self.steps]
        self._of_edges, self._to_edges = (
            np.array([Separable(axis[way] for axis in axes).table for axes in self._maps])
            for way in (0, 1)
        )
        self.to_grid = self.of_grid = Separable([])  # from the unknowns, and back
        self.spread = tuple(each.spacing**2 / 12 for each in grid)  # a node's light fills its cell
        if (grain := specimen.grain * width).any():  # the grid holds a blurred copy of the light
            self.to_grid, self.of_grid = grids.blurring(grid, grain, specimen.finer)
            self.spread = tuple(-np.square(grain))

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
            weights.broad[:] = flat(self._broad(np.sqrt(density + weights.dark)))
        level = flat(density + self.to_nodes(lit))
        np.divide(specimen.sparsity * self._share, level, out=weights.sparsity)
        # Differences between neighbours see a ripple from node to node, which central ones miss.
        squares = np.empty((len(self.steps), lit.size), np.float32)
        kernels.mean_squares(flat(density), weights, self._of_edges, squares)
        squares[:ndim] *= np.square(self._per_fwhm)
        energy = squares[:ndim].sum(axis=0).reshape(lit.shape) + 1e-12
        unseen = noise * noise / lit  # the energy that noise could hide
        # Without a floor, texture would be smoothed along chance directions, into worms. The mean
        # is geometric, so that an edge nearby does not pass for texture.
        squares[:ndim] += flat(np.exp(self.around(np.log(_TEXTURE * energy + unseen))))
        edges = _inverse_on_edges(squares, self._per_fwhm)
        strength *= specimen.strength * self._share
        edges *= flat(strength * (1 + energy / unseen) ** specimen.growth)
        kernels.spread(edges, self._to_edges, weights, stiffness := weights.sparsity.copy())
        return stiffness.reshape(self.shape) / (_SLACK if specimen.grain else 1), energy


prior_for = lru_cache(maxsize=32)(Prior)


def _inverse_on_edges(tensor: Floats, per_fwhm: Floats) -> Floats:
    """W, as a weight on the squared difference along each step. It takes the tensor's place.

    The tensor has a row for each axis, in FWHM, and then the mean squares along the diagonals.
    """
    axes, diagonals = np.split(tensor, [len(per_fwhm)])
    # The inverse has the eigenvalue 1 / trace across a ridge, and greater ones in a spot.
    spared = (1 - _ACROSS) / axes.sum(axis=0)
    np.reciprocal(axes, out=axes)
    if len(diagonals):
        area = per_fwhm[-2] * per_fwhm[-1]
        mixed = (diagonals[0] - diagonals[1]) * (area / 4)
        slant = mixed * axes[-2]
        axes[-2:] /= 1 - slant * mixed * axes[-1]
        np.maximum(slant * axes[-1] * np.stack([-area, area]), 0, out=diagonals)
    axes[:] = (axes - spared) * np.square(per_fwhm)
    axes[-2:] -= diagonals.sum(axis=0)
    return tensor


@lru_cache(maxsize=128)
def _edge_maps(nodes: GridAxis, coarse: GridAxis, sigma: float, step: int) -> tuple[Panels, Panels]:
    """From the edges that leave each node by this `step`, to the coarse grid; and back.

    Both go by way of the cells between the nodes, each of which has one tensor and one W. That
    keeps every cell's penalty positive, though an edge's weight can be negative.
    """
    cells = nodes.places[1:] - nodes.spacing / 2
    both = [
        means(coarse.places, cells, grids.bell, sigma).T,
        means(cells, coarse.places, grids.tent, coarse.spacing),
    ]
    padded = [np.pad(each, [(1, 1), (0, 0)]) for each in both]
    of, to = (((1 + step) * each[1:] + (1 - step) * each[:-1]) / 2 for each in padded)
    return panels_of(of.T), panels_of(to)
