"""The prior: how smooth and how sparse the specimen is, place by place, judged from the last fit.

It acts on the amplitude u, the root of the density, in which shot noise is even:

    ½ ∇uᵀ W ∇u  +  κ u

W is the inverse of the local structure tensor of u, so a place is smoothed as much as it has shown
itself to be smooth, and along its edges rather than across them. κ is zero but where the light has
already come out thin, and there it draws the flanks of a line or a point into its crest.

Lengths are in FWHM of the PSF and light is in units of the local noise, so one set of constants
serves any microscope. They were tuned on the tuning set of ``python -m benchmarks specimens``.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.grid import (
    AxisMap,
    Grid,
    Separable,
    Ticks,
    bell_matrix,
    cell_of,
    coarser,
    interpolation,
    pixel_grid,
    shape_of,
    smoothing,
    tent_matrix,
)

K = dict(
    c=2.3,
    b=0.04,
    e=0.2,
    s0=0.24,
    s1=0.32,
    s2=3.0,
    st=1.2,
    t0=9.5,
    tq=1.7,
    tg=0.3,
    gs=0.35,
    kap=3.4,
    ki=4.0,
    al=3.6,
    ap=4.5,
    an=0.45,
    gq=0.45,
    a=0.01,
    an2=0.5,
    p=0.02,
    co=2.3,
    r=0.0,
)


@dataclass(frozen=True, eq=False)
class Weights:
    """The prior as the descent takes it. Arrays are flat, as in `kernels.descent`."""

    smoothness: Floats
    """For each of `Prior.steps`, the weight on the squared difference to that neighbour."""
    sparsity: Floats
    thin_spots: float
    """The area that has come out thin, in FWHM to the power of the dimension."""


class Prior:
    """Works out the `Weights` on one grid. It holds no work arrays."""

    def __init__(self, grid: Grid, pixels: tuple[int, ...], fwhm: tuple[float, ...]) -> None:
        self.shape, self._spot, width = shape_of(grid), math.prod(fwhm), np.array(fwhm)
        self.steps = neighbours(len(grid))
        self.strides = self.steps @ [math.prod(self.shape[a + 1 :]) for a in range(len(grid))]
        self.rim = int(self.strides.max())
        self._share = cell_of(grid) / self._spot
        self._per_fwhm = [w / ticks.spacing for w, ticks in zip(fwhm, grid, strict=True)]
        near = coarser(grid, (K["co"] * ticks.spacing for ticks in grid))
        far = coarser(grid, width)
        finest = [max(K["s0"] * w, 0.5 * t.spacing) for w, t in zip(fwhm, near, strict=True)]
        self._of_edges = [Separable(map(_of_edges, near, grid, finest, s)) for s in self.steps]
        self._to_edges = [Separable(map(_to_edges, grid, near, s)) for s in self.steps]
        self._of_nodes, self._to_nodes = smoothing(near, grid, finest), interpolation(grid, near)
        self._of_pixels = smoothing(near, pixel_grid(pixels), K["s1"] * width)
        self._local = smoothing(near, near, K["s1"] * width)
        self._around = smoothing(near, near, K["st"] * width)
        self._to_far = smoothing(far, near, K["s2"] * width)
        self._of_far = interpolation(near, far)
        self._near_share = cell_of(near) / self._spot

    def weights(
        self, amplitude: Floats, variance: Floats, strength: float, sparse: bool, blurred: bool
    ) -> Weights:
        """`variance` is the pixels'. `strength` scales the smoothness, and `sparse` turns κ on.

        If the amplitude is still as `blurred` as the image, its directions are not trusted.
        """
        ndim = amplitude.ndim
        identity = np.eye(ndim, dtype=np.float32).reshape(ndim, ndim, *[1] * ndim)
        finest, finest_light = self._structure_tensor(amplitude), self._of_nodes(amplitude**2)
        tensor, light = self._local(finest), self._local(finest_light)
        noise = np.sqrt(self._of_pixels(variance) / self._spot)
        energy, lit = np.trace(tensor), light + noise
        # What the data cannot show of a place is taken to be like the texture around it. Without
        # this floor, texture would be smoothed along chance directions, into worms.
        texture = self._of_far(self._to_far(energy))
        floor = K["a"] * energy + K["b"] * texture + K["e"] * noise * noise / lit
        floor += blurred * (energy + texture)
        shape, size = _inverse(tensor + identity * floor)

        # The mean of |∇u|² over that of u² is 1 / 4σ² for a line of that width.
        bright = 1 + light / noise / 30
        narrow = self._around(np.trace(finest)) / (self._around(finest_light) + K["gs"] * noise)
        thin = (narrow / (K["t0"] * (bright - 0.7) ** K["tg"])) ** K["tq"]
        thin /= 1 + thin
        spots = float((thin * (light > noise)).sum()) * self._near_share
        size *= K["c"]
        if K["p"]:
            size *= (1 + energy * lit / noise**2) ** K["p"]
        if K["r"]:
            size *= (lit / self._of_far(self._to_far(lit))) ** K["r"]
        if not sparse:
            smooth, sparsity = shape * size, np.zeros(amplitude.size, np.float32)
        else:
            force = thin * bright ** K["an"] / lit
            along, _ = _inverse(finest + identity * (1e-3 * floor + 1e-3 * np.trace(finest)))
            along = _product(along, along)
            line = np.maximum(ndim * np.trace(along) - 1, 0) / max(ndim - 1, 1)
            smooth = shape * (size * (1 - K["gq"] * thin)) + along * (
                K["al"] * force * line ** K["ap"] * bright ** K["an2"]
            )
            force *= (K["ki"] + (K["kap"] - K["ki"]) * np.sqrt(line)) * np.sqrt(lit) * self._share
            sparsity = self._to_nodes(force * min(1.0, strength)).ravel()
        return Weights(self._on_edges(smooth * (strength * self._share)), sparsity, spots)

    def _structure_tensor(self, amplitude: Floats) -> Floats:
        """(ndim, ndim, ...): local means of ∇u ∇uᵀ, from the squared differences to neighbours."""
        flat, ndim = amplitude.ravel(), amplitude.ndim
        squares, tensor = np.zeros_like(flat), None
        for step, stride, of_edges in zip(self.steps, self.strides, self._of_edges, strict=True):
            np.subtract(flat[stride:], flat[:-stride], out=squares[:-stride])
            mean = of_edges(np.square(squares, out=squares).reshape(self.shape))
            squares[-self.rim :] = 0
            if tensor is None:
                tensor = np.zeros((ndim, ndim, *mean.shape), np.float32)
            a, b = np.flatnonzero(step)[[0, -1]]
            scale = self._per_fwhm[a] * self._per_fwhm[b] * (1 if a == b else int(step[b]) / 4)
            tensor[a, b] = tensor[b, a] = tensor[a, b] + scale * mean
        assert tensor is not None
        for a, b in itertools.combinations(range(ndim), 2):  # the grid's ends can unbalance it
            most = np.sqrt(tensor[a, a] * tensor[b, b]) / (1 if ndim == 2 else 1.01)
            tensor[a, b] = tensor[b, a] = np.minimum(np.maximum(tensor[a, b], -most), most)
        return tensor

    def _on_edges(self, smooth: Floats) -> Floats:
        """∇uᵀ W ∇u as a weighted sum of squared differences between neighbours."""
        ndim = len(smooth)
        smooth *= np.outer(self._per_fwhm, self._per_fwhm).reshape(ndim, ndim, *[1] * ndim)
        edges = np.zeros((len(self.steps), math.prod(self.shape) + 2 * self.rim), np.float32)
        for step, to_edges, out in zip(self.steps, self._to_edges, edges, strict=True):
            a, b = np.flatnonzero(step)[[0, -1]]
            weight = int(step[b]) * smooth[a, b]
            if a == b:
                weight = 2 * weight - np.abs(smooth[a]).sum(axis=0)
            # In a plane, the diagonals make up for a negative weight along an axis.
            if a != b or ndim > 2:
                weight = np.maximum(weight, 0)
            out[self.rim : -self.rim] = to_edges(weight).ravel()
        return edges


prior_for = lru_cache(maxsize=32)(Prior)


def neighbours(ndim: int) -> np.ndarray:
    """(n, ndim) steps to the next node along each axis, and along each diagonal of two axes."""
    axes = np.eye(ndim, dtype=np.int64)
    pairs = itertools.combinations(axes, 2)
    return np.array([*axes, *(a + sign * b for a, b in pairs for sign in (1, -1))])


def _inverse(tensor: Floats) -> tuple[Floats, Floats]:
    """The inverse of each symmetric matrix in (n, n, ...), as one of trace 1 and a factor."""
    ndim, trace = len(tensor), np.trace(tensor)
    identity = np.eye(ndim, dtype=np.float32).reshape(ndim, ndim, *[1] * ndim)
    tensor = tensor / trace
    adjugate = identity - tensor if ndim > 1 else np.ones_like(tensor)
    if ndim == 3:  # by the Cayley-Hamilton theorem
        product = _product(tensor, adjugate)
        adjugate = identity * (np.trace(product) / 2) - product
    total = np.maximum(np.trace(adjugate), 1e-6)
    determinant = np.maximum((tensor[0] * adjugate[0]).sum(axis=0), 1e-4 * total)
    return adjugate / total, total / (determinant * trace)


def _product(left: Floats, right: Floats) -> Floats:
    return np.asarray((left[:, :, None] * right).sum(axis=1))


def _edge_rows(matrix: Floats, step: int) -> Floats:
    """From a row for each gap between nodes, one for each node that an edge with this step leaves.

    An edge with no step along this axis lies between two gaps, and gets half of each.
    """
    onward, back = np.pad(matrix, ((0, 1), (0, 0))), np.pad(matrix, ((1, 0), (0, 0)))
    return (back, (onward + back) / 2, onward)[step + 1]


@lru_cache(maxsize=256)
def _to_edges(nodes: Ticks, near: Ticks, step: int) -> AxisMap:
    return AxisMap(_edge_rows(tent_matrix(nodes.places[1:] - nodes.spacing / 2, near), step))


@lru_cache(maxsize=256)
def _of_edges(near: Ticks, nodes: Ticks, sigma: float, step: int) -> AxisMap:
    gaps = nodes.places[1:] - nodes.spacing / 2
    return AxisMap(_edge_rows(bell_matrix(near.places, gaps, sigma).T, step).T)
