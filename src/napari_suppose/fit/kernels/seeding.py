"""First guesses at a cloud: by peeling, or by a draw from a lightly sharpened image."""

from __future__ import annotations

from napari_suppose.arrays import Floats, Ints
from napari_suppose.fit.kernels.basics import uniform
from napari_suppose.fit.kernels.objective import Scratch, Target
from napari_suppose.fit.kernels.separable import apply
from napari_suppose.fit.kernels.simd import LANES, larger, load, store
from napari_suppose.jit import kernel


@kernel
def sharpen(
    target: Target,
    scratch: Scratch,
    density: Floats,
    signal: Floats,
    pedestal: Floats,
    gain: Floats,
    rounds: int,
) -> None:
    """Richardson-Lucy on the mesh. `signal` includes `pedestal`, and is 0 where not fitted."""
    for _ in range(rounds):
        apply(target.to_pixels, density, scratch.light, scratch.work)
        for i in range(0, signal.size, LANES):
            model = larger(load(scratch.light, i), 0.0) + load(pedestal, i)
            store(scratch.light, i, load(signal, i) / model)
        apply(target.to_mesh, scratch.light, scratch.potential, scratch.work)
        for i in range(0, density.size, LANES):
            grown = load(density, i) * load(scratch.potential, i) * load(gain, i)
            store(density, i, larger(grown, 1e-15))  # denormal numbers are slow


@kernel
def hilbert_keys(keys: Ints) -> None:
    """Number the cells of a grid along a Hilbert curve."""
    side = 1
    while side < max(keys.shape):
        side *= 2
    for row in range(keys.shape[0]):
        for column in range(keys.shape[1]):
            y, x, key, half = row, column, 0, side // 2
            while half:
                right, low = int(x & half > 0), int(y & half > 0)
                key += half * half * (3 * right ^ low)
                if not low:
                    y, x = (side - 1 - x, side - 1 - y) if right else (x, y)
                half //= 2
            keys[row, column] = key


@kernel
def stratify(density: Floats, path: Ints, positions: Floats, random: Ints) -> None:
    """Walk the nodes in the order of `path`, and drop a source after each equal share of light."""
    pitch, light, n = density.shape[1], 0.0, len(positions)
    for node in path:
        light += density.flat[node]
    k, due = 0, 0.5
    for node in path:
        due += density.flat[node] * n / light
        while due >= 1 and k < n:
            positions[k, 0] = node // pitch + uniform(random) - 0.5
            positions[k, 1] = node % pitch + uniform(random) - 0.5
            k, due = k + 1, due - 1


@kernel
def peel(
    residual: Floats,
    fitted: Floats,
    stamp: Floats,
    alpha: float,
    mean_free: bool,
    until_no_gain: bool,
    peaks: Ints,
    taken: Ints,
) -> int:
    """Subtract one source after another at the residual's maximum; note their pixels in `taken`.

    `fitted` is 1 on the pixels that count and 0 elsewhere. Returns the number of sources.
    """
    rows, columns = residual.shape
    tall, wide = stamp.shape[0] // 2, stamp.shape[1] // 2
    count = light = 0.0
    for y in range(rows):
        peaks[y] = _peak(residual[y], fitted[y])
        for x in range(columns):
            count += fitted[y, x]
            light += fitted[y, x] * residual[y, x]
    for k in range(len(taken)):
        row, highest = 0, -1e30
        for y in range(rows):
            if fitted[y, peaks[y]] and residual[y, peaks[y]] > highest:
                row, highest = y, residual[y, peaks[y]]
        column = peaks[row]
        change = removed = 0.0
        for y in range(max(0, row - tall), min(rows, row + tall + 1)):
            for x in range(max(0, column - wide), min(columns, column + wide + 1)):
                part = alpha * stamp[y - row + tall, x - column + wide] * fitted[y, x]
                change += part * (part - 2 * residual[y, x])
                removed += part
                residual[y, x] -= part
            if abs(peaks[y] - column) <= wide:
                peaks[y] = _peak(residual[y], fitted[y])
        if mean_free:
            change += removed * (2 * light - removed) / count
        light -= removed
        if until_no_gain and change >= 0:
            return k
        taken[k, 0], taken[k, 1] = row, column
    return len(taken)


@kernel
def _peak(values: Floats, fitted: Floats) -> int:
    best, highest = 0, -1e30
    for x in range(len(values)):
        if fitted[x] and values[x] > highest:
            best, highest = x, values[x]
    return best
