"""What to do with every image of a batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from napari_suppose.batch.blur import Blur
from napari_suppose.batch.selection import Selection
from napari_suppose.errors import SupposeError
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.saved.records import Analysis, ImageReference, RegionRecord
from napari_suppose.psf.optics import Optics
from napari_suppose.render import BIN_PX

WHOLE_IMAGE = "whole image"


@dataclass(frozen=True)
class FitOptions:
    """How a region is fitted."""

    psf: Blur = None
    settings: Settings = field(default_factory=Settings)
    detail: int = 0
    """Steps of the Detail slider from the automatic choice; above 0 is sharper."""


@dataclass(frozen=True)
class RegionRequest:
    """A region to fit. What is None stands for whatever the recipe chooses."""

    name: str
    outline: Outline | None = None
    plane: tuple[int, ...] | None = None
    channel: int | None = None
    options: FitOptions | None = None
    z_range: tuple[int, int] | None = None
    """With `plane`, it makes this a volume, as in `RegionRecord`."""


@dataclass(frozen=True)
class Recipe:
    options: tuple[FitOptions, ...] = (FitOptions(),)
    """One for all the channels, or one for each: of `option_channels`, or else of the chosen."""
    option_channels: tuple[int, ...] = ()
    regions: tuple[RegionRequest, ...] = (RegionRequest(WHOLE_IMAGE),)
    roi_folders: tuple[Path, ...] = ()
    """In which each image has ROI files of its own, whose regions are added to `regions`."""
    selection: Selection = field(default_factory=Selection)
    in_3d: bool = False
    """Whether z-stacks are fitted whole, and not plane by plane."""
    optics: Optics = field(default_factory=Optics)
    """Its fields that are not None override the files' own."""
    pixel_size_nm: float | None = None
    """Overrides the files' own, as does `z_step_nm`."""
    z_step_nm: float | None = None
    fallback_pixel_size_nm: float | None = None
    """For files that have none, as is `fallback_z_step_nm`."""
    fallback_z_step_nm: float | None = None
    bin_px: float = BIN_PX
    sphere_nm: float | None = None
    sphere_px: float | None = None
    """For files without a pixel size."""
    haze: bool = True
    """Whether the picture holds the smooth background too."""
    objects: bool = False
    """Whether a table of the objects is written."""
    figure: str | None = None
    """The format of the figures, if any are written."""

    @classmethod
    def like(cls, analysis: Analysis, same_regions: bool = False) -> Recipe:
        """Each channel as it was last fitted in an analysis; or every region just as it was."""
        regions = []
        for record in analysis.records:
            if (options := _options_of(record, analysis)) is not None:
                plane, channel = _place_of(record, analysis.source)
                where = (record.name, record.outline, plane, channel)
                regions.append(RegionRequest(*where, options, record.z_range))
        if not regions and (analysis.psf is None or same_regions):
            missing = "PSF" if analysis.psf is None else "region"
            raise SupposeError(f"The analysis holds no {missing}. Run a region, and save it again.")
        last = {region.channel: region for region in regions}
        # A number of sources that suited one region says nothing about another image.
        by_channel = {
            channel: replace(options, settings=replace(options.settings, n_sources=None))
            for channel, region in last.items()
            if (options := region.options) is not None
        }
        if not by_channel:
            by_channel[None] = FitOptions(analysis.psf, replace(analysis.settings, n_sources=None))
        channels = tuple(sorted(channel for channel in by_channel if channel is not None))
        sphere, size = analysis.display.sphere_diameter_px, analysis.source.pixel_size_nm
        return cls(
            tuple(by_channel[channel] for channel in channels or [None]),
            channels,
            tuple(regions) if same_regions else (RegionRequest(WHOLE_IMAGE),),
            selection=Selection(channels=channels),
            in_3d=bool(last) and all(region.z_range for region in last.values()),
            fallback_pixel_size_nm=size,
            fallback_z_step_nm=analysis.source.z_step_nm,
            bin_px=analysis.display.bin_px,
            sphere_nm=sphere and size and sphere * size,
            sphere_px=sphere,
            haze=analysis.display.haze,
        )

    def changed(self, change: Callable[[FitOptions], FitOptions]) -> Recipe:
        """With all the options changed, those of single regions too."""
        regions = [replace(r, options=r.options and change(r.options)) for r in self.regions]
        return replace(self, options=tuple(map(change, self.options)), regions=tuple(regions))

    def with_psfs(self, psfs: Sequence[Blur]) -> Recipe:
        """With other PSFs: one for all its channels, or one for each."""
        if len(psfs) == 1:
            return self.changed(lambda options: replace(options, psf=psfs[0]))
        if len(psfs) != len(self.option_channels):
            raise _uneven(len(psfs), len(self.options))
        of: dict[int | None, Blur] = dict(zip(self.option_channels, psfs, strict=True))
        regions = [
            replace(r, options=r.options and replace(r.options, psf=of.get(r.channel, psfs[0])))
            for r in self.regions
        ]
        options = (replace(each, psf=psf) for each, psf in zip(self.options, psfs, strict=True))
        return replace(self, options=tuple(options), regions=tuple(regions))

    def options_of(self, channels: list[int]) -> dict[int, FitOptions]:
        if len(self.options) == 1:
            return dict.fromkeys(channels, self.options[0])
        known = self.option_channels or channels
        if len(known) != len(self.options):
            raise _uneven(len(self.options), len(channels))
        if missing := set(channels) - set(known):
            raise SupposeError(
                f"The analysis has no PSF for channel {min(missing) + 1}. Choose one that it has."
            )
        return dict(zip(known, self.options, strict=True))


def _uneven(n_psfs: int, n_channels: int) -> SupposeError:
    return SupposeError(
        f"There are {n_psfs} PSFs for {n_channels} channel{'s' * (n_channels > 1)}. Give one for "
        "all the channels, or one for each."
    )


def _options_of(record: RegionRecord, analysis: Analysis) -> FitOptions | None:
    if (result := record.result) is not None:
        return FitOptions(result.psf, result.settings, result.detail - result.automatic_detail)
    same_channel = [other for other in analysis.records if other.channel == record.channel]
    for other in reversed(same_channel):
        if other.result is not None and (options := _options_of(other, analysis)):
            return replace(options, settings=replace(options.settings, n_sources=None))
    return None if analysis.psf is None else FitOptions(analysis.psf, analysis.settings)


def _place_of(record: RegionRecord, source: ImageReference) -> tuple[tuple[int, ...], int | None]:
    """A layer that holds all the channels has the channel as one of its plane's indices."""
    letters = [axis for axis in source.axes if axis not in ("ZYX" if record.z_range else "YX")]
    axis = next((letters.index(letter) for letter in "CS" if letter in letters), None)
    if axis is None or len(letters) != len(record.plane):
        return record.plane, record.channel
    channel = record.plane[axis] if record.channel is None else record.channel
    return record.plane[:axis] + record.plane[axis + 1 :], channel
