"""The choices that apply to every image of a batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from napari_suppose.analysis.psf_choice import GivenPSF
from napari_suppose.analysis.tables import Counting
from napari_suppose.batch.selection import Selection
from napari_suppose.errors import SupposeError
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.outline import LabelMask, Outline
from napari_suppose.io.saved.records import Analysis, ImageReference, RegionRecord
from napari_suppose.psf.optics import Optics
from napari_suppose.quality.objects import ObjectFilter
from napari_suppose.render import BIN_PX

WHOLE_IMAGE = "whole image"


@dataclass(frozen=True)
class FitOptions:
    """How a channel, or one region of it, is fitted."""

    psf: GivenPSF = None
    settings: Settings = field(default_factory=Settings)
    detail: int = 0
    """Steps of the Detail slider from the automatic choice; above 0 is sharper."""
    optics: Optics = field(default_factory=Optics)
    """Its fields that are not None override the files' own."""
    refine: bool = True
    """Whether a 3-D PSF is refined on the stacks."""


@dataclass(frozen=True)
class RegionRequest:
    """A region to fit. A field that is None is left to the recipe."""

    name: str
    outline: Outline | LabelMask | None = None
    plane: tuple[int, ...] | None = None
    channel: int | None = None
    options: FitOptions | None = None
    z_range: tuple[int, int] | None = None
    """The slices of a volume, as in `RegionRecord`."""


@dataclass(frozen=True)
class Recipe:
    """What a batch fits, how it does so, and what it writes."""

    options: tuple[FitOptions, ...] = (FitOptions(),)
    """One for all the channels, or one for each: of `option_channels`, or else of the chosen."""
    option_channels: tuple[int, ...] = ()
    regions: tuple[RegionRequest, ...] = ()
    """The regions of every image. With none, and no ROI folders or labels, it is fitted whole."""
    roi_folders: tuple[Path, ...] = ()
    """Folders in which each image has ROI files of its own."""
    labels: Path | None = None
    """A label image for all the images, or a folder in which each has its own."""
    selection: Selection = field(default_factory=Selection)
    in_3d: bool = False
    """Whether z-stacks are fitted whole, and not plane by plane."""
    pixel_size_nm: float | None = None
    """Overrides the files' own, as does `z_step_nm`."""
    z_step_nm: float | None = None
    fallback_pixel_size_nm: float | None = None
    """Serves for files that have none, as does `fallback_z_step_nm`."""
    fallback_z_step_nm: float | None = None
    subfolders: bool = False
    """Whether a folder that holds images stands for those in its subfolders too."""
    not_images: tuple[Path, ...] = ()
    """Files that are not fitted although they lie among the images, such as one of beads."""
    groups: tuple[str, ...] = ()
    """Words in the files' names that name their groups. With none, the folders do."""
    bin_px: float = BIN_PX
    sphere_nm: float | None = None
    sphere_px: float | None = None
    """Serves for files without a pixel size."""
    haze: bool = True
    """Whether the picture holds the smooth background too."""
    zarr: bool = False
    """Whether pictures are written as OME-Zarr even when a TIFF could hold them."""
    sources: bool = False
    """Whether a gradient fit's table of sources is written. A genetic fit's always is."""
    counting: Counting | None = None
    """How objects are counted and colocalised. None counts nothing."""
    size_unit: Literal["nm", "px"] = "nm"
    """The unit of the limits on size in `counting`."""
    figure: str | None = None
    """The format of the figures, if any are written."""
    figure_options: dict[str, Any] = field(default_factory=dict)
    """Further arguments of `save_figure`."""
    plots: tuple[str, ...] = ()
    """The columns of the tables that get a dot plot by group."""

    @classmethod
    def like(cls, analysis: Analysis, same_regions: bool = False) -> Recipe:
        """Fit each channel as an analysis last did, or repeat every one of its regions."""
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
        by_channel = {
            channel: _for_another_region(region.options)
            for channel, region in last.items()
            if region.options is not None
        } or {None: _for_another_region(FitOptions(analysis.psf, analysis.settings, refine=False))}
        channels = tuple(sorted(channel for channel in by_channel if channel is not None))
        sphere, size = analysis.display.sphere_diameter_px, analysis.source.pixel_size_nm
        return cls(
            tuple(by_channel[channel] for channel in channels or [None]),
            channels,
            tuple(regions) if same_regions else (),
            selection=Selection(channels=channels),
            in_3d=bool(last) and all(region.z_range for region in last.values()),
            fallback_pixel_size_nm=size,
            fallback_z_step_nm=analysis.source.z_step_nm,
            bin_px=analysis.display.bin_px,
            sphere_nm=sphere and size and sphere * size,
            sphere_px=sphere,
            haze=analysis.display.haze,
            counting=None
            if (limits := analysis.object_filter) == ObjectFilter()
            else Counting(limits),
            size_unit="nm" if size else "px",
        )

    def changed(self, *changes: Callable[[FitOptions], FitOptions]) -> Recipe:
        """Return the recipe with other options: one change for all channels, or one for each."""
        options = self.options
        if len(options) == 1 and not self.option_channels:
            options *= len(changes)
        if len(changes) not in (1, len(options)):
            raise _uneven(len(changes), len(options))
        changes *= len(options) // len(changes)
        of: dict[int | None, Any] = dict(zip(self.option_channels, changes, strict=False))
        regions = (
            replace(each, options=each.options and of.get(each.channel, changes[0])(each.options))
            for each in self.regions
        )
        options = tuple(change(old) for change, old in zip(changes, options, strict=True))
        return replace(self, options=options, regions=tuple(regions))

    def with_psfs(self, psfs: Sequence[GivenPSF]) -> Recipe:
        """Return the recipe with other PSFs: one for all its channels, or one for each."""
        return self.changed(*(partial(replace, psf=psf, refine=True) for psf in psfs))

    def options_of(self, channels: list[int]) -> dict[int, FitOptions]:
        """Return the options of each of these channels."""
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


def _for_another_region(options: FitOptions) -> FitOptions:
    """Drop the number of sources, which suits only the region that it was chosen for."""
    return replace(options, settings=replace(options.settings, n_sources=None))


def _options_of(record: RegionRecord, analysis: Analysis) -> FitOptions | None:
    """Return how a record was fitted, or else its channel. Their PSFs need no more refining."""
    if (result := record.result) is not None:
        return FitOptions(result.psf, result.settings, result.detail_step, refine=False)
    same_channel = [other for other in analysis.records if other.channel == record.channel]
    for other in reversed(same_channel):
        if other.result is not None and (options := _options_of(other, analysis)):
            return _for_another_region(options)
    if analysis.psf is None:
        return None
    return FitOptions(analysis.psf, analysis.settings, refine=False)


def _place_of(record: RegionRecord, source: ImageReference) -> tuple[tuple[int, ...], int | None]:
    """Return a record's plane and channel. Some saved planes include the channel's index."""
    letters = [axis for axis in source.axes if axis not in ("ZYX" if record.z_range else "YX")]
    axis = next((letters.index(letter) for letter in "CS" if letter in letters), None)
    if axis is None or len(letters) != len(record.plane):
        return record.plane, record.channel
    channel = record.plane[axis] if record.channel is None else record.channel
    return record.plane[:axis] + record.plane[axis + 1 :], channel
