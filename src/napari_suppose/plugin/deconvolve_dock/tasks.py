"""One fit to be made, with everything that it needs gathered from the viewer beforehand."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_suppose.fit.deconvolve import deconvolve_with, estimate_n
from napari_suppose.fit.published.optimal_n import Estimate
from napari_suppose.fit.result import Progress
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.region import Region
from napari_suppose.io.lazy import Subarray
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.plugin.deconvolve_dock.regions import Drawn, same_place
from napari_suppose.plugin.deconvolve_dock.study import Index, Key, Study
from napari_suppose.psf.model import PSF


@dataclass(frozen=True, eq=False)
class Task:
    """Its methods that fit touch no layer, so a worker can call them whatever the user does."""

    study: Study
    region: Drawn
    plane: Index
    pixels: Subarray
    psf: PSF
    settings: Settings
    explore: bool = True

    @property
    def key(self) -> Key:
        return self.region.name, self.plane

    @property
    def place(self) -> tuple[Study, Key]:
        """Its row of the table."""
        return self.study, self.key

    @property
    def area(self) -> float:
        """Of the box around the region, in pixels."""
        if self.region.outline is None:
            return math.prod(self.pixels.shape)
        return float(np.ptp(self.region.outline.vertices, axis=0).prod())

    def repeats(self, other: Task) -> bool:
        """Whether it would give the same cloud as another task."""
        return (
            self.place == other.place
            and same_place(self.region.outline, other.region.outline)
            and (self.psf.fwhm, self.settings) == (other.psf.fwhm, other.settings)
        )

    def is_done(self) -> bool:
        """Whether the study already holds the result that it would give."""
        record = self.study.records.get(self.key)
        if record is None or record.result is None:
            return False
        same_fit = (record.result.psf.fwhm, record.result.settings) == (
            self.psf.fwhm,
            self.settings,
        )
        return same_fit and same_place(record.outline, self.region.outline)

    def fit(
        self, cancel: threading.Event, progress: Callable[[Progress], None] | None = None
    ) -> RegionRecord:
        result = deconvolve_with(
            self.pixels,
            self.psf,
            self._roi(),
            self.settings,
            explore=self.explore,
            progress=progress,
            cancel=cancel,
        )
        return RegionRecord(self.region.name, self.region.outline, self.plane, result)

    def estimate(self) -> Estimate:
        settings = self.settings
        return estimate_n(
            self.pixels,
            self.psf,
            self._roi(),
            background=settings.background,
            noise=settings.noise,
            seed=settings.seed,
        )

    def _roi(self) -> Region | None:
        outline = self.region.outline
        return None if outline is None else outline.region(self.pixels.shape)


def fitted_to(psf: PSF, pixel_size_nm: float | None) -> PSF:
    """The PSF in an image's pixels, if the size of both is known."""
    return psf.rescaled(pixel_size_nm) if pixel_size_nm and psf.pixel_size_nm else psf
