"""The total light of a region, which does not depend on how a fit divides it from the haze."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_suppose.camera.noise import quantile
from napari_suppose.fit.result import Result

_DIMMEST = 0.1  # the share of the pixels that is taken to hold no specimen
_AROUND = 9  # in pixels: the side of the square whose mean says whether its middle is empty
_SPAN = 3.0  # in standard deviations: how far above those a pixel may lie and still be empty
_SAMPLE = 2**18


def background_level(result: Result) -> float:
    """Return the counts of an empty pixel: the mean where the region and its margin are dimmest.

    That is the camera's dark level plus any even background. With no empty space in the region's
    box or its margin, it is the level of the specimen's dimmest tenth. It is 0 for a fit that was
    told that there is no background.
    """
    if result.background_kind == "none":
        return 0.0
    image = result.window_image
    step = max(1, round((image.size / _SAMPLE) ** (1 / image.ndim)))
    image = image[(slice(None, None, step),) * image.ndim].astype(float)
    if not (known := np.isfinite(image)).any():
        return 0.0
    # Pixels are chosen by their neighbours, or their own noise would choose the low ones.
    sides = [1] * (image.ndim - 2) + [min(_AROUND, n // 6 * 2 + 1) for n in image.shape[-2:]]
    values, count = np.where(known, image, 0), np.prod(sides)
    sums, counts = (
        (ndimage.uniform_filter(each, sides, mode="constant") * count - each)[known]
        for each in (values, known.astype(float))
    )
    around = sums / np.maximum(counts, 0.5)
    highest = quantile(around, _DIMMEST) + _SPAN * np.sqrt(result.noise.floor / count)
    return float(image[known][around <= highest].mean())


def region_light(result: Result, level: float | None = None) -> float:
    """Return all the light in a region above a background level, in the image's counts.

    It is that of the sources, the haze and the residual, and so grows in proportion to the
    specimen's. In a volume it is what the specimen would give one plane, if all of it were in
    focus there. `level` is the `background_level` unless it is given.
    """
    level = background_level(result) if level is None else level
    psf, inside = result.psf, result.region.pixels
    # The image, with the light that the PSF has spread put back where it came from.
    rest = np.where(result.used, result.image - result.model, 0) + result.background
    recorded = psf.share_within(result.stack_depth) if result.stack_depth else 1
    light = (
        result.intensity * result.n_sources + (rest[inside].astype(float) - level).sum() / recorded
    )
    return float(light * psf.focus_share)
