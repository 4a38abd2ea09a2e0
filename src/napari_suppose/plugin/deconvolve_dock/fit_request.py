"""One fit to be made, with everything that it needs gathered from the viewer beforehand."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_suppose.fit.deconvolve import deconvolve, estimate_n
from napari_suppose.fit.published.optimal_n import Estimate
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.region import Region
from napari_suppose.io.lazy import Subarray
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.plugin.deconvolve_dock import naming
from napari_suppose.plugin.deconvolve_dock.channel import ImageChannel, Index, Key
from napari_suppose.plugin.deconvolve_dock.drawing import Drawing, Style, draw
from napari_suppose.plugin.deconvolve_dock.psf_request import PsfRequest, same_psf
from napari_suppose.plugin.deconvolve_dock.regions import Drawn, same_place
from napari_suppose.plugin.deconvolve_dock.warming import when_warm
from napari_suppose.plugin.qt.worker import JobHandle

NO_Z_STEP = "A 3-D fit needs the distance between the planes. Type the z step in step 1."
QUICK_PIXELS = 2**15
"""The states for the Detail slider double a fit's time, so a larger run goes without at first."""

Place = tuple[ImageChannel, Key]
"""A row of the table."""
Fitted = tuple[RegionRecord, Drawing]


@dataclass(frozen=True, eq=False)
class FitRequest:
    """Its methods that fit touch no layer, so a worker can call them whatever the user does."""

    channel: ImageChannel
    region: Drawn
    index: Index
    z_range: tuple[int, int] | None
    pixels: Subarray
    psf: PsfRequest
    settings: Settings
    style: Style
    explore: bool

    @classmethod
    def of(
        cls, channel: ImageChannel, region: Drawn, index: Index, settings: Settings
    ) -> FitRequest:
        """What Run would fit now."""
        request = cls(
            channel,
            region,
            index,
            channel.z_range(region.name, index),
            channel.pixels(index),
            channel.psf_request(index),
            replace(settings, n_sources=channel.n_sources.get(region.name)),
            channel.style("picture"),
            explore=False,
        )
        return replace(request, explore=None not in index and request.size <= QUICK_PIXELS)

    @property
    def key(self) -> Key:
        return self.region.name, self.index

    @property
    def place(self) -> Place:
        return self.channel, self.key

    @property
    def title(self) -> str:
        where = naming.where(self.channel, self.index, self.z_range)
        return f"{self.region.name}, {where}" if where else self.region.name

    @property
    def size(self) -> float:
        """Of the box around the region, in pixels or voxels."""
        first, stop = self.z_range or (0, 1)
        if self.region.outline is None:
            return (stop - first) * math.prod(self.pixels.shape[-2:])
        return (stop - first) * float(np.ptp(self.region.outline.vertices, axis=0).prod())

    def repeats(self, other: FitRequest) -> bool:
        """Whether it would give the same result as another."""
        return (
            (self.place, self.z_range) == (other.place, other.z_range)
            and same_place(self.region.outline, other.region.outline)
            and (self.psf, self.settings) == (other.psf, other.settings)
        )

    def changes(self) -> list[str] | None:
        """What differs from the fit that the channel holds for its place; None if it holds none."""
        record = self.channel.records.get(self.key)
        if record is None or (result := record.result) is None:
            return None
        same = {
            "image": result.states[0] not in self.channel.of_other_pixels,
            "region": same_place(record.outline, self.region.outline)
            and record.z_range == self.z_range,
            "PSF": self.psf.psf is not None and same_psf(result.psf, self.psf.psf),
            "settings": result.settings == self.settings,
        }
        return [part for part, alike in same.items() if not alike]

    @property
    def fitted_region(self) -> Region:
        return self._record().region(self.pixels.shape)

    def work(self, job: JobHandle) -> Fitted | None:
        """The fit, as a job. None if it is stopped before it can start."""
        return when_warm(job, partial(self._fit, job))

    def _fit(self, job: JobHandle) -> Fitted:
        result = deconvolve(
            self.pixels,
            self.psf.get(),
            self.fitted_region,
            **vars(self.settings),
            explore=self.explore,
            progress=job.report,
            cancel=job.cancel,
        )
        return replace(self._record(), result=result), draw(result, self.style)

    def estimate(self) -> Estimate:
        settings = self.settings
        return estimate_n(
            self.pixels,
            self.psf.get(),
            self.fitted_region,
            background=settings.background,
            noise=settings.noise,
            seed=settings.seed,
        )

    def _record(self) -> RegionRecord:
        plane = tuple(at for at in self.index if at is not None)
        return RegionRecord(self.region.name, self.region.outline, plane, z_range=self.z_range)
