"""A fit that is due, with all that it needs, and what makes a finished one out of date."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import lru_cache
from typing import Any

import numpy as np

from napari_suppose.analysis.psf_choice import ChannelPSF
from napari_suppose.arrays import Floats
from napari_suppose.fit.deconvolve import deconvolve, estimate_n
from napari_suppose.fit.published.optimal_n import Estimate
from napari_suppose.fit.result import Progress, Result
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.outline import LabelMask, Outline
from napari_suppose.geometry.region import Region
from napari_suppose.io.image import Image
from napari_suppose.io.lazy import Subarray
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.psf.model import PSF

WHOLE_IMAGE = "Whole image"


class Change(StrEnum):
    """A thing that differs from when a result was fitted. Its value is the word for the user."""

    IMAGE = "image"
    REGION = "region"
    PSF = "PSF"
    SETTINGS = "settings"


@dataclass(frozen=True, eq=False)
class PlannedFit:
    """One region of one channel, on one plane or in one z-stack. Any thread may run it."""

    image: Image
    record: RegionRecord
    """Where the fit lies. It has no result yet."""
    psf: ChannelPSF
    settings: Settings
    explore: bool = False
    """Whether smoother and sharper states are kept too."""

    @property
    def pixels(self) -> Subarray:
        """The whole plane or z-stack, which is read only where it is sliced."""
        part = self.image.plane if self.record.z_range is None else self.image.volume
        return part(self.record.plane, self.record.channel)

    @property
    def region(self) -> Region:
        return self.record.region(self.pixels.shape)

    @property
    def size(self) -> int:
        """The pixels or voxels in the region's box, as a measure of the work."""
        sides, (first, stop) = self.pixels.shape[-2:], self.record.z_range or (0, 1)
        if (outline := self.record.outline) is not None:
            sides = np.minimum(np.ptp(corners_of(outline), axis=0), sides).round().tolist()
        return max(1, int(math.prod(sides))) * (stop - first)

    def run(
        self,
        progress: Callable[[Progress], None] | None = None,
        cancel: threading.Event | None = None,
        **options: Any,
    ) -> RegionRecord:
        """Fit, and return the record with its result. `options` go to `deconvolve`."""
        result = deconvolve(
            self.pixels,
            self.psf.get(cancel),
            self.region,
            **vars(self.settings),
            explore=self.explore,
            progress=progress,
            cancel=cancel,
            **options,
        )
        return replace(self.record, result=result)

    def estimate(self) -> Estimate:
        """Make the trial fit that tells how many sources the region calls for."""
        settings = self.settings
        return estimate_n(
            self.pixels,
            self.psf.get(),
            self.region,
            background=settings.background,
            noise=settings.noise,
            seed=settings.seed,
        )

    def repeats(self, other: PlannedFit) -> bool:
        """Whether it would give the same result as another."""
        mine, theirs = (
            (fit.psf, fit.settings, fit.record.channel, fit.record.plane) for fit in (self, other)
        )
        return mine == theirs and same_place(self.record, other.record)

    def changes_since(self, record: RegionRecord) -> list[Change]:
        """List what this fit would do differently from the one that made a record."""
        assert record.result is not None
        psf = self.psf.psf  # one that is still being worked out has not been seen to differ
        same = {
            Change.REGION: same_place(record, self.record),
            Change.PSF: not self.psf.error and (psf is None or same_psf(record.result.psf, psf)),
            Change.SETTINGS: record.result.settings == self.settings,
        }
        return [change for change, alike in same.items() if not alike]


def at_detail_step(result: Result, step: int) -> Result:
    """Return the state this many steps sharper than the automatic one, or the nearest there is."""
    return result.at_detail(min(max(result.automatic_detail + step, 0), len(result.states) - 1))


def corners_of(outline: Outline | LabelMask) -> Floats:
    """Return (n, 2) rows and columns that span the box around an outline."""
    if isinstance(outline, Outline):
        return np.array(outline.vertices)
    return np.asarray(np.cumsum([outline.start, outline.shape], axis=0)[:, -2:] - 0.5)


def same_place(first: RegionRecord, second: RegionRecord) -> bool:
    """Whether two records cover the same voxels, but for the rounding of coordinates."""
    one, other = first.outline, second.outline
    if first.z_range != second.z_range:
        return False
    if one == other:
        return True
    return isinstance(one, Outline) and isinstance(other, Outline) and one.is_close(other)


@lru_cache(maxsize=32)
def same_psf(first: PSF, second: PSF) -> bool:
    """Whether two PSFs blur alike, as one does that has been saved and opened again."""
    if first is second:
        return True
    alike = (first.radius, first.varies) == (second.radius, second.varies)
    return alike and np.allclose(first.kernel, second.kernel, 0, 1e-5 * first.kernel.max())
