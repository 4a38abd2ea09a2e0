"""Where the soft fit comes out narrow enough for the specimen to be thin.

Only there is the thin fit made, since it takes twenty times as long.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.camera.defects import extreme
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.grid import smoothing
from napari_suppose.fit.specimens import AROUND, NEAR
from napari_suppose.geometry.region import Region

# Each lies between the values of thin shapes and those of real specimens, soft spots and tubules.
_NARROW = 1.6  # in FWHM⁻²: all that is thin is narrower than this, and some of it
_NARROWEST = 5.5  # narrower than this
_OUTLINE = 3.5  # the weight of broad gradients, by which lines that have merged still stand out
_POINT = 8.0  # one place that is narrower than this is a point, whatever lies around it
_TOO_SHARP = 1.5  # the residual that the PSF does not pass, in variances


def thin_places(soft: Descent) -> Iterator[tuple[Region, Floats]]:
    """Boxes that lie apart, each with how much a thin fit may count on the soft fit's samples."""
    (whole,), around = soft.parts, soft.prior.around
    per_fwhm = soft.patch.widths / (spacing := np.array([each.spacing for each in soft.samples]))
    slopes = (n * np.gradient(np.sqrt(whole.lit), axis=axis) for axis, n in enumerate(per_fwhm))
    narrow = around(whole.energy + _OUTLINE * sum(map(np.square, slopes))) / around(whole.lit)
    # A point on a body is lost in so wide a mean, and the soft fit draws a dark ring around it.
    near = smoothing(soft.samples, soft.samples, 2 * NEAR * np.array(soft.patch.widths))
    sharp: Floats = near(whole.energy) / near(whole.lit)
    if narrow.max() <= _NARROWEST and sharp.max() <= _POINT:
        return
    # A seam or too wide a PSF is fitted better as thin too, but some of its misfit no specimen
    # could explain.
    sound = np.clip((_TOO_SHARP - around(soft.beyond())) / (_TOO_SHARP - 1), 0, 1)
    sound = ndimage.minimum_filter(sound, np.rint(5 * per_fwhm).astype(int))
    narrow *= sound
    sharp = near(extreme(np.maximum, sharp * sound, sharp.ndim, round(AROUND * per_fwhm.max())))
    labels, count = ndimage.label(narrow > _NARROW)
    promising = np.bincount(labels[narrow > _NARROWEST], minlength=count + 1) > 0
    possible = np.clip(np.maximum((narrow - _NARROW) * promising[labels], sharp - _POINT), 0, 1)
    covered, before = ndimage.maximum_filter(possible > 0, 5), None
    while (found := ndimage.find_objects(ndimage.label(covered)[0])) != before:
        for box in (before := found):
            covered[box] = True
    for box in found:
        ends = np.rint([(at.start, at.stop) for at in box] * spacing[:, None]).astype(int).tolist()
        yield Region.of(tuple(slice(*each) for each in ends), soft.light.shape), possible
