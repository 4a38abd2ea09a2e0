"""What the pixels themselves show, before any fit: spots that stand out, and blank places.

The prior is judged from the fit, so left to itself it confirms what the fit holds. It would erase a
faint spot, and gather the noise on a haze into worms.
"""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats, ramp
from napari_suppose.camera.defects import minmax_filter
from napari_suppose.fit.grid import smoothing
from napari_suppose.fit.likelihood import Patch
from napari_suppose.fit.whitening import Whitening

_BY_CHANCE = 1.5  # in standard deviations: noise often makes a spot this clear
_TEXTURED = 1.5, 3.0  # the filter's mean square over 1 FWHM, which is 1 for noise alone
_SPOTTED = 1.5, 3.0  # the evidence for a spot nearby


def evidence_in(patch: Patch, whitening: Whitening) -> tuple[Floats, Floats]:
    """Return two maps on the samples, from a matched filter for the PSF.

    The first is the standard deviations by which a spot stands out more than chance. The second is
    1 where the pixels are blank, with neither a spot nor more texture than noise has, and else 0.
    """
    significance, samples = whitening.significance(patch.stabilised()), whitening.samples
    evidence = np.maximum(significance - _BY_CHANCE, 0)
    textured = ramp(smoothing(samples, samples, patch.widths)(np.square(significance)), _TEXTURED)
    spotted = ramp(minmax_filter(np.maximum, evidence, evidence.ndim, 2), _SPOTTED)
    return evidence, (1 - textured) * (1 - spotted)
