"""The blocks that a region's sources are bred in, and the table of the PSF that judges a move."""

from __future__ import annotations

import math

import numpy as np

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.genetic import LANES, Lattice, Triple
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.tiles.tiling import NODE_MARGIN

# Lengths are in FWHM, and those that are listed are for one to three dimensions.
_WINDOW = 1.15  # how far around a move its effect is judged
_LONGEST_MOVE = 0.5  # unless mutations are longer
_FEATHER = 1.5  # how far blocks share out the sources on each side of their border
_SIDE = (16, 8, 6)
_LATTICE_STEP = (1 / 200, 1 / 24, 1 / 10)
_TABLE_VALUES = 2**23
_BLOCKS_PER_PSF = 3  # along each axis, that share one table of a PSF that varies


class Blocks:
    """A grid of equal blocks over a patch and the margin around it where sources may lie.

    A block is bred on a cut-out of the residual that reaches `rim` pixels past it. Blocks of one
    colour, as on a chessboard, have cut-outs that do not overlap, so they can be bred at once.
    All cut-outs lie on one `canvas`.

    Parameters
    ----------
    patch
        The pixels that are fitted.
    mutation_step
        The longest mutation along each axis, in FWHM.

    Attributes
    ----------
    margin, side, rim
        For each axis, in pixels: how far outside the patch sources may lie, a block's length, and
        how far its cut-out reaches past it.
    lattice, step, runs
        What `kernels.genetic.evolve` takes: the lattice, the longest mutation, and the window.
    """

    def __init__(self, patch: Patch, mutation_step: float) -> None:
        self._patch, ndim = patch, patch.psf.ndim
        widths, shape = np.array(patch.widths), np.array(patch.values.shape)
        self.margin = np.ceil(NODE_MARGIN * widths).astype(int)
        extent = shape + 2 * self.margin
        step = np.minimum(mutation_step * np.array(patch.psf.fwhm), shape)
        longest = np.maximum(step, _LONGEST_MOVE * widths)
        self._half_window = np.ceil(_WINDOW * widths + np.maximum(step - longest / 2, 0) / 2)
        self._half_window = self._half_window.astype(int)
        self._half_window[-1] += -self._half_window[-1] % (LANES // 2)
        self._half_table = self._half_window + np.ceil(longest / 2).astype(int)
        self._feather = _FEATHER * widths
        slack = np.ceil(self._feather + longest).astype(int)  # how far from its block a source goes
        self.rim = self._half_window + slack
        self.counts = np.maximum(extent // np.maximum(_SIDE[ndim - 1] * widths, 2 * self.rim), 1)
        self.counts = self.counts.astype(int)
        self.side = -(-extent // self.counts)
        self.canvas = tuple(self.counts * self.side + 2 * self.rim)
        self.pixels = tuple(map(slice, self.rim + self.margin, self.rim + self.margin + shape))
        """The patch, as an index into the canvas."""
        self.colours = np.ravel_multi_index(tuple(np.indices(self.counts) % 2), (2,) * ndim).ravel()
        self._tables: dict[tuple[int, ...], Floats] = {}
        self._lay_lattice(step, longest, slack)

    def _lay_lattice(self, step: Floats, longest: Floats, slack: Ints) -> None:
        """Choose the lattice for moves of these lengths in pixels, and list a window's runs."""
        patch, ndim = self._patch, len(step)
        finest = _LATTICE_STEP[ndim - 1] * np.array(patch.psf.fwhm)
        finest = np.minimum(finest, step) if step.any() else finest
        most = math.log2(_TABLE_VALUES / np.prod(2.0 * self._half_table)) // ndim
        most = min(max(most, 0), 30 - math.ceil(math.log2(max(self.canvas))))  # to fit in int32
        bits = np.clip(np.ceil(-np.log2(finest)), 0, most).astype(int)
        self.per_pixel = 2**bits
        """The lattice's steps in a pixel, along each axis."""
        self.step = _triple(np.rint(step * self.per_pixel))
        pixel_strides = _strides(self.side + 2 * self.rim)
        strides = _strides(np.concatenate([self.per_pixel, 2 * self._half_table]))
        z, y, x = [0.0, 0.0, *map(float, 1 / (self.per_pixel * patch.widths))][-3:]
        self.lattice = Lattice(
            bits=_triple(bits),
            pixel_strides=_triple(pixel_strides),
            phase_strides=_triple(strides[:ndim]),
            table_strides=_triple(strides[ndim:]),
            low=_triple(self._half_window * self.per_pixel),
            high=_triple((self.side + self.rim + slack) * self.per_pixel - 1),
            longest=_triple(np.rint(longest * self.per_pixel)),
            spacing=(z, y, x),
        )
        # A window is the pixels after −half and up to +half from the middle of a move.
        window = tuple(slice(1 - half, 1 + half) for half in self._half_window)
        firsts = np.mgrid[window][..., ::LANES].reshape(ndim, -1).T
        across = np.linalg.norm((firsts - 0.5)[:, :-1] / self._half_window[:-1], axis=1)
        firsts = firsts[across < 1.05]
        offsets = firsts @ pixel_strides, (firsts + self._half_table - 1) @ strides[ndim:]
        self.runs = 4 * np.column_stack(offsets).astype(np.int64)

    def __len__(self) -> int:
        return len(self.colours)

    def on_canvas(self, values: Floats) -> Floats:
        """Values over the patch, with those at its edges carried on to the canvas's."""
        ends = zip(self.pixels, self.canvas, strict=True)
        return np.pad(values, [(part.start, size - part.stop) for part, size in ends], "edge")

    def on_lattice(self, along: Floats, axis: int) -> Floats:
        """Coordinates in the patch's pixels as lattice steps on the canvas, within the blocks."""
        rim, steps = self.rim[axis], self.per_pixel[axis]
        inside = np.clip(along + self.margin[axis], 0, self.canvas[axis] - 2 * rim)
        return np.asarray((inside + rim) * steps)

    def in_image(self, cloud: Ints, offsets: Floats) -> Floats:
        """(n, 3) lattice positions, plus (n, ndim) parts of a step, in the image's pixels."""
        positions, first = np.empty(offsets.shape), self._patch.box.start - self.rim - self.margin
        for axis, along in enumerate(cloud.T[-len(first) :]):
            positions[:, axis] = (along + offsets[:, axis]) / self.per_pixel[axis] + first[axis]
        return positions

    def of(self, cloud: Ints, lots: Floats) -> Ints:
        """The number of the block that breeds each of (n, 3) lattice positions.

        Near a border, (n, ndim) `lots` from 0 to 1 decide it. One block is bred before the next,
        and a sharp border between their sources would show as a line in an even area.
        """
        numbers = np.zeros(len(cloud), np.int32)
        for axis, along in enumerate(cloud.T[-len(self.side) :]):
            feather, count = float(self._feather[axis]), int(self.counts[axis])
            pixel = along / self.per_pixel[axis] + 2 * feather * lots[:, axis]
            index = ((pixel - (feather + self.rim[axis])) / self.side[axis]).astype(np.int32)
            numbers = numbers * count + index.clip(0, count - 1)
        return numbers.astype(np.min_scalar_type(len(self)))  # small numbers sort faster

    def cut_out(self, number: int) -> tuple[tuple[slice, ...], Triple]:
        """A block's cut-out as an index into the canvas, and the position of its first pixel."""
        start = np.array(np.unravel_index(number, self.counts)) * self.side
        box = tuple(map(slice, start, start + self.side + 2 * self.rim))
        return box, _triple(start * self.per_pixel)

    def table(self, number: int) -> Floats:
        """A block's PSF on the pixels around each lattice position within a pixel, flat."""
        psf, box = self._patch.psf, self._patch.box
        group = np.array(np.unravel_index(number, self.counts)) // _BLOCKS_PER_PSF * psf.varies
        if (key := tuple(group)) not in self._tables:
            middle = np.minimum(group * _BLOCKS_PER_PSF + _BLOCKS_PER_PSF / 2, self.counts - 0.5)
            offsets = [
                np.arange(1 - half, 1 + half) - (np.arange(steps)[:, None] + 0.5) / steps
                for half, steps in zip(self._half_table, self.per_pixel, strict=True)
            ]
            local = psf.at(middle * self.side - self.margin + box.start)
            table = local.sample(*map(np.ravel, offsets))
            table = table.reshape([size for along in offsets for size in along.shape])
            phases_first = np.arange(table.ndim).reshape(-1, 2).T.ravel()
            self._tables[key] = table.transpose(phases_first).astype(np.float32).ravel()
        return self._tables[key]


def _strides(shape: Ints) -> Ints:
    return np.append(np.cumprod(shape[:0:-1])[::-1], 1).astype(np.int64)


def _triple(values: Floats | Ints) -> Triple:
    """Numbers for each axis as the kernels take them, with 0 for the axes that are missing."""
    z, y, x = [0, 0, *map(int, values)][-3:]
    return z, y, x
