"""Where the soft fit comes out narrow enough for the specimen to be thin.

Only there is the thin fit made, since it takes twenty times as long.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_suppose.arrays import Floats
from napari_suppose.camera.defects import minmax_filter
from napari_suppose.fit.descent import Descent
from napari_suppose.fit.specimens import AROUND
from napari_suppose.geometry.region import Region

_NARROW = 5.5  # in FWHM⁻²: between thin shapes and real specimens, soft spots and tubules
_TOO_SHARP = 1.5  # the residual that the PSF does not pass, in variances


def thin_places(soft: Descent) -> Iterator[tuple[Region, Floats]]:
    """Boxes that lie apart, each with how much a thin fit may count on the soft fit's samples."""
    (whole,), around = soft.parts, soft.prior.around
    spacing = np.array([each.spacing for each in soft.samples])
    width = (soft.patch.widths / spacing).max()
    # Light counts above the darkest place beside it, or what is thin would be lost on a body.
    above = (
        whole.lit - minmax_filter(np.minimum, whole.lit, len(spacing), round(width)) + whole.noise
    )
    # In FWHM⁻², and about 1 for the PSF itself. By their slopes, lines that have merged stand out.
    narrow = around(whole.energy + 2 * whole.slopes) / around(above)
    if narrow.max() <= _NARROW:
        return
    # A seam or too wide a PSF is fitted better as thin too, but some of its misfit no specimen
    # could explain.
    beyond = minmax_filter(np.maximum, around(soft.beyond()), len(spacing), round(AROUND * width))
    narrow *= np.clip((_TOO_SHARP - beyond) / (_TOO_SHARP - 1), 0, 1)
    labels, count = ndimage.label(narrow > 1)
    promising = np.bincount(labels[narrow > _NARROW], minlength=count + 1) > 0
    possible = np.clip((narrow - 1) * promising[labels], 0, 1)
    covered, before = minmax_filter(np.maximum, possible > 0, len(spacing), 2), None
    while (found := ndimage.find_objects(ndimage.label(covered)[0])) != before:
        for box in (before := found):
            covered[box] = True
    for box in found:
        ends = np.rint([(at.start, at.stop) for at in box] * spacing[:, None]).astype(int).tolist()
        yield Region.of(tuple(slice(*each) for each in ends), soft.light.shape), possible
