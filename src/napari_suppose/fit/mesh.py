"""The mesh that sources are drawn on, and the sub-pixel PSF table that links it to the pixels.

A source is spread over 4 x 4 nodes by a cubic B-spline, and the mesh is blurred onto the pixels
with the PSF's B-spline coefficients. That equals drawing the PSF itself at each source, at a cost
per source that does not grow with the PSF.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats, Ints, Mask
from napari_suppose.fit.kernels.seeding import hilbert_keys
from napari_suppose.fit.kernels.separable import Band, Separable, apply
from napari_suppose.fit.kernels.simd import LANES, padded
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.model import PSF

NODES_PER_FWHM = 2 * FWHM_PER_SIGMA
SOURCE_MARGIN = 1.5  # in FWHM: how far beyond the fitted pixels a source may sit
_GUARD = 4  # nodes that no source reaches, so that stencils need no special edges
_PHASES = 32  # table entries per node spacing
_TERM_TOLERANCE = 2e-3


@dataclass(frozen=True, eq=False)
class Axis:
    """Equally spaced nodes along one axis of the pixels, and what each adds to each pixel."""

    n_pixels: int
    n_nodes: int
    origin: float
    spacing: float
    reach: float
    response: Callable[[Floats], Floats]
    """From offsets, pixel less node, to one array of weights for each separable term."""

    @cached_property
    def to_pixels(self) -> Band:
        nearest = (np.arange(self.n_pixels) - self.reach - self.origin) / self.spacing
        first, nodes = _windows(nearest, 2 * self.reach / self.spacing, self.n_nodes)
        return Band(first, self._weights(np.arange(self.n_pixels)[:, None], nodes))

    @cached_property
    def to_nodes(self) -> Band:
        nearest = self.origin + self.spacing * np.arange(self.n_nodes) - self.reach
        first, pixels = _windows(nearest, 2 * self.reach, self.n_pixels)
        return Band(first, self._weights(pixels, np.arange(self.n_nodes)[:, None]))

    def _weights(self, pixels: Ints, nodes: Ints) -> Floats:
        offsets = pixels - (self.origin + self.spacing * nodes.astype(float))
        weights = self.response(offsets) * (np.abs(offsets) < self.reach)
        return np.ascontiguousarray(weights, dtype=np.float32)


def _windows(start: Floats, length: float, size: int) -> tuple[Ints, Ints]:
    taps = min(size, math.ceil(length))
    first = np.clip(np.floor(start) + 1, 0, size - taps).astype(np.int64)
    return first, first[:, None] + np.arange(taps)


def link(y: Axis, x: Axis) -> tuple[Separable, Separable]:
    """The map from nodes to pixels, and its transpose."""
    return Separable(y.to_pixels, x.to_pixels), Separable(x.to_nodes, y.to_nodes)


def everywhere(offsets: Floats) -> Floats:
    """The response along an axis that nothing varies on."""
    return np.ones((1, *offsets.shape))


class Mesh:
    """The mesh for one PSF and one shape of image. It is shared, so it holds no work arrays."""

    def __init__(self, psf: PSF, shape: tuple[int, ...]) -> None:
        self.ndim = len(shape)
        axes = []
        for size, fwhm, (reach, response) in zip(shape, psf.fwhm, _responses(psf), strict=True):
            spacing = fwhm / NODES_PER_FWHM
            beyond = math.ceil(SOURCE_MARGIN * NODES_PER_FWHM) + _GUARD
            inner = math.ceil((size - 1) / spacing)
            origin = (size - 1 - inner * spacing) / 2 - beyond * spacing
            axes.append(Axis(size, inner + 1 + 2 * beyond, origin, spacing, reach, response))
        if self.ndim == 1:
            axes.insert(0, Axis(1, 2 * _GUARD + 1, -_GUARD, 1, 2 * _GUARD, everywhere))
        self.y, self.x = axes
        self.to_pixels, self.to_mesh = link(self.y, self.x)
        self.shape = (self.y.n_nodes, padded(self.x.n_nodes))
        self.pixel_shape = (self.x.n_pixels, padded(self.y.n_pixels))
        last = [axis.n_nodes - 1 - _GUARD for axis in axes]
        self.limits = np.tile(np.array([[_GUARD, _GUARD], last], np.float32), LANES // 2)
        self._origin = np.array([axis.origin for axis in axes])[-self.ndim :]
        self._spacing = np.array([axis.spacing for axis in axes])[-self.ndim :]

    def pack(self, image: Floats | Mask) -> Floats:
        """An image in the kernels' layout."""
        pixels = np.zeros(self.pixel_shape, np.float32)
        pixels[:, : self.y.n_pixels] = np.atleast_2d(image).T
        return pixels

    def unpack(self, pixels: Floats) -> Floats:
        image = pixels[:, : self.y.n_pixels].T
        return image[0] if self.ndim == 1 else image

    def cloud_of(self, positions: Floats) -> Floats:
        """Positions in pixels as (n, 2) mesh coordinates."""
        nodes = np.full((len(positions), 2), _GUARD, np.float32)
        nodes[:, -self.ndim :] = (positions - self._origin) / self._spacing
        return nodes

    def positions_of(self, nodes: Floats) -> Floats:
        return np.asarray(nodes[:, -self.ndim :] * self._spacing + self._origin)

    def confine(self, nodes: Floats) -> Floats:
        return np.minimum(np.maximum(nodes, self.limits[0, :2]), self.limits[1, :2])

    def new_work(self) -> Floats:
        """A work array for `separable.apply`, large enough for the background's knots too."""
        return np.empty(
            (2, max(self.shape[1], padded(self.x.n_pixels + 4)) * self.pixel_shape[1]), np.float32
        )

    def blur(self, nodes: Floats) -> Floats:
        pixels = np.empty(self.pixel_shape, np.float32)
        apply(self.to_pixels, nodes, pixels, self.new_work())
        return pixels

    def gather(self, pixels: Floats) -> Floats:
        """For each node, the pixels' sum weighted by the PSF centred there."""
        nodes = np.empty(self.shape, np.float32)
        apply(self.to_mesh, pixels, nodes, self.new_work())
        return nodes

    @cached_property
    def path(self) -> Ints:
        """The nodes that sources may sit on, in an order that keeps neighbours together."""
        rows, columns = (self.limits[1, :2] - self.limits[0, :2] + 1).astype(int)
        keys = np.arange(rows * columns).reshape(rows, columns)
        if self.ndim == 2:
            hilbert_keys(keys)
        y, x = np.divmod(np.argsort(keys, axis=None), columns)
        return np.asarray((y + _GUARD) * self.shape[1] + x + _GUARD)

    def in_order(self, cloud: Floats) -> Floats:
        """The cloud sorted along `path`, so that neighbours in the list are neighbours in space."""
        halves = (2 * cloud + 1).astype(np.int32)
        row, column = halves[:, 0], halves[:, 1]
        keys = 4 * self._ranks[row >> 1, column >> 1] + 2 * (row & 1) + (column & 1)
        return cloud[np.argsort(keys, kind="stable")]

    @cached_property
    def _ranks(self) -> Ints:
        ranks = np.zeros(self.shape, np.int32)
        ranks.flat[self.path] = np.arange(len(self.path))
        return ranks


@lru_cache(maxsize=32)
def mesh_for(psf: PSF, shape: tuple[int, ...]) -> Mesh:
    return Mesh(psf, shape)


@lru_cache(maxsize=16)
def _responses(psf: PSF) -> list[tuple[float, Callable[[Floats], Floats]]]:
    """Per axis, the reach of the PSF's separable terms and the look-up in their table."""
    coarse, fine = [], []
    for fwhm, reach in zip(psf.fwhm, psf.profile.reach, strict=True):
        spacing = fwhm / NODES_PER_FWHM
        half = math.ceil(reach / spacing) + 1
        fine.append(np.arange(-half * _PHASES, (half + 1) * _PHASES) * spacing / _PHASES)
        coarse.append(fine[-1][::_PHASES])
    if psf.ndim == 1:
        tables = [psf.sample(fine[0])[None]]
    else:
        left, strengths, right = np.linalg.svd(psf.sample(*coarse), full_matrices=False)
        # A measured PSF's own error dwarfs its weakest terms.
        kept = strengths > strengths[0] * max(_TERM_TOLERANCE, psf.error / 10)
        tables = [
            right[kept] @ psf.sample(fine[0], coarse[1]).T / strengths[kept, None],
            left[:, kept].T @ psf.sample(coarse[0], fine[1]),
        ]
        kept_light = (tables[0][:, ::_PHASES].T @ tables[1][:, ::_PHASES]).sum()
        tables[1] *= psf.sample(*coarse).sum() / kept_light
    responses: list[tuple[float, Callable[[Floats], Floats]]] = []
    for offsets, table, reach in zip(fine, tables, psf.profile.reach, strict=True):
        by_phase = table.reshape(len(table), -1, _PHASES)
        coefficients = ndimage.spline_filter1d(by_phase, axis=1).reshape(table.shape)
        responses.append((reach, partial(_look_up, offsets, coefficients)))
    return responses


def _look_up(grid: Floats, table: Floats, offsets: Floats) -> Floats:
    return np.array([np.interp(offsets, grid, term, left=0, right=0) for term in table])
