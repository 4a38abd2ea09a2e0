"""The prior: how smooth and how sparse the specimen is, place by place, judged from the last fit.

It acts on the density z, through the root √(z + dark), in which shot noise is even. v is that root
less its broad part, so only fine detail is held back:

    ½ ∇vᵀ W ∇v  +  κ z

W is the inverse of the local structure tensor of v, so a place is smoothed as much as it has shown
itself to be smooth, and along its edges rather than across them. κ falls as the inverse of the
light, so it clears empty space and the flanks of what is thin, without dimming what is bright.

Left to themselves, both would erase a faint spot: the less of it the fit holds, the harder they
press on it. So they are judged from the pixels too, wherever those clearly hold a spot.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit import grid as grids
from napari_suppose.fit.grid import Grid, GridAxis, interpolation, means, smoothing
from napari_suppose.fit.kernels import prior as kernels
from napari_suppose.fit.kernels.descent import Stencil
from napari_suppose.fit.kernels.prior import Weights
from napari_suppose.fit.parameters import AROUND, NEAR, PriorParameters
from napari_suppose.fit.separable import Panels, Separable, flat, panels_of, stacked

_ACROSS = 0.5  # the share of the smoothing across a ridge that is kept
_TEXTURE = 0.25  # the share of the gradients' energy around that any place is taken to hold
_CLEAR = 3  # in standard deviations: the evidence from which the fit holds a spot without help
_CLEAR_LIGHT, _CLEAR_ENERGY = 7, 3  # what the prior expects there, for each standard deviation
_NO_STENCIL = Stencil(
    np.zeros((0, 0), np.intp), np.zeros((0, 0), np.float32), np.zeros(0, np.float32)
)
_SLACK = 4  # a grain blurs away the patterns that are the stiffest, so the steps can be longer


class Prior:
    """The prior on one grid, which works out its `Weights`. It holds no work arrays.

    The structure tensor is smooth, so it is kept on the `coarse` grid.
    """

    def __init__(
        self, parameters: PriorParameters, grid: Grid, coarse: Grid, fwhm: tuple[float, ...]
    ) -> None:
        self.parameters, self.shape, width = parameters, grids.shape_of(grid), np.array(fwhm)
        # To the next node along each axis, and along a plane's diagonals. More make no stack truer.
        axes = np.eye(len(grid), dtype=np.int64)
        self.steps = np.array([*axes, *(y + x * axes[-1] for y in axes[-2:-1] for x in (1, -1))])
        self._share = grids.cell_of(grid) / math.prod(fwhm)
        self._per_fwhm = flat(width / [along.spacing for along in grid])[:, None]
        self.coarse_steps = ([along.spacing for along in coarse] / width).tolist()  # in FWHM
        sigma, self.around = NEAR * width, smoothing(coarse, coarse, AROUND * width)
        self.of_nodes, self.to_nodes = smoothing(coarse, grid, sigma), interpolation(grid, coarse)
        self._broad = smoothing(grid, grid, parameters.broad * width)
        maps = [list(map(_edge_maps, grid, coarse, sigma, step)) for step in self.steps]
        self._of_edges, self._to_edges = (
            stacked([Separable(axis[way] for axis in axes) for axes in maps]) for way in (0, 1)
        )
        self.to_grid = self.of_grid = Separable([])  # from the unknowns, and back
        self.spread = tuple(each.spacing**2 / 12 for each in grid)  # a node's light fills its cell
        if (grain := parameters.grain * width).any():  # the grid holds a blurred copy of the light
            self.to_grid, self.of_grid = grids.blurring(grid, grain, parameters.finer)
            self.spread = tuple(-np.square(grain))
        self.stencil = grids.stencil_of(grid, grain) if parameters.finer else _NO_STENCIL

    def blank(self, dark: float) -> Weights:
        """Return weights for `renew` to fill in. `dark` is the density's noise without light."""
        sizes = [math.prod(self.shape[axis:]) for axis in range(len(self.shape) + 1)]
        strides = self.steps @ sizes[1:]
        padded = np.zeros((len(strides) + 1, sizes[0] + 2 * strides.max()), np.float32)
        broad, sparsity = np.zeros((2, sizes[0]), np.float32)
        return Weights(np.float32(dark), broad, strides, padded[1:], sparsity, padded[0])

    def renew(
        self,
        weights: Weights,
        density: Floats,
        lit: Floats,
        noise: Floats,
        evidence: Floats,
        strength: float | Floats,
    ) -> tuple[Floats, Floats]:
        """Fill in the weights. Return a bound on each node's curvature, and the gradients' energy.

        On the coarse grid, `noise` is that of the density, `lit` is its mean plus that, and
        `evidence` is the standard deviations by which the pixels show a spot more than chance.
        """
        parameters, ndim = self.parameters, density.ndim
        if parameters.broad:
            weights.broad[:] = flat(self._broad(np.sqrt(density + weights.dark)))
        clear = noise * np.minimum(evidence, _CLEAR) * parameters.yields
        level = flat(density + self.to_nodes(np.maximum(lit, noise + _CLEAR_LIGHT * clear)))
        np.divide(parameters.sparsity * self._share, level, out=weights.sparsity)
        # Differences between neighbours see a ripple from node to node, which central ones miss.
        squares = np.empty((len(self.steps), lit.size), np.float32)
        kernels.mean_squares(flat(density), weights, self._of_edges, squares)
        squares[:ndim] *= np.square(self._per_fwhm)
        energy = squares[:ndim].sum(axis=0).reshape(lit.shape) + 1e-12
        unseen = noise * noise / lit  # the energy that noise could hide
        # Without a floor, texture would be smoothed along chance directions, into worms. The mean
        # is geometric, so that an edge nearby does not pass for texture.
        squares[:ndim] += flat(np.exp(self.around(np.log(_TEXTURE * energy + unseen))))
        expected = _CLEAR_ENERGY * clear * clear / (lit + clear)
        squares[:ndim] += flat(np.maximum(expected - energy, 0)) / ndim
        edges = _inverse_on_edges(squares, self._per_fwhm)
        strength = strength * (parameters.strength * self._share)
        edges *= flat(strength * (1 + energy / unseen) ** parameters.growth)
        kernels.spread(edges, self._to_edges, weights, stiffness := weights.sparsity.copy())
        return stiffness.reshape(self.shape) / (_SLACK if parameters.grain else 1), energy


prior_for = lru_cache(maxsize=32)(Prior)


def _inverse_on_edges(tensor: Floats, per_fwhm: Floats) -> Floats:
    """Return W as a weight on the squared difference along each step, in the tensor's place.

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
    """Return the maps from the edges that leave each node by `step` to the coarse grid, and back.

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
