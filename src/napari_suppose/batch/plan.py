"""The fits and files that a recipe comes to for one image. Faults show before any work."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from napari_suppose.analysis.plan import PlannedFit, corners_of
from napari_suppose.analysis.psf_choice import ChannelPSF, PSFChoice
from napari_suppose.batch.journal import OBJECTS, RENDERINGS, digest
from napari_suppose.batch.psfs import SharedPSFs, fingerprint
from napari_suppose.batch.recipe import FitOptions, Recipe
from napari_suppose.batch.regions import PLANE_BY_PLANE, find_regions
from napari_suppose.errors import SupposeError
from napari_suppose.fit.limits import MAX_PIXELS
from napari_suppose.io.image import Image
from napari_suppose.io.saved.analysis import SUFFIX
from napari_suppose.io.saved.records import Display, RegionRecord
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import Optics
from napari_suppose.render import MAX_BINS, MAX_SPHERE_BINS

_MOST_BINS = 2**32  # of a picture that is written as OME-Zarr
_BORROWED = (
    "The file does not give its {}, so the analysis's {:.4g} nm is used. If that is wrong, give "
    "the right one ({})."
)


@dataclass(frozen=True)
class PlannedOutput:
    """One file of an image."""

    kind: str
    """A key of `OUTPUTS`, or "objects"."""
    options: str | None = None
    """For an optional file, a digest of what it is made with beside the fits."""
    fits: Sequence[int] = ()
    """The numbers of the fits that a figure shows."""


@dataclass(frozen=True)
class ImagePlan:
    """All that is to be done for one image."""

    image: Image
    """With the voxel size that is used, whoever gave it."""
    recipe: Recipe
    fits: list[PlannedFit]
    details: list[int]
    """For each fit, the steps from the automatic Detail."""
    display: Display
    labels: Path | None
    """The label image that gave its regions."""
    notes: tuple[str, ...]

    @classmethod
    def of(cls, image: Image, recipe: Recipe, psfs: SharedPSFs) -> ImagePlan:
        notes = list(image.notes)
        image = _calibrated(image, recipe, notes)
        display, channels = _display(recipe, image.pixel_size_nm), _channels(image, recipe)
        _check_counting(image, recipe, channels)
        (regions, labels), by_channel = find_regions(image, recipe), recipe.options_of(channels)
        shared: dict[tuple[int, PSFChoice], ChannelPSF] = {}
        # A region that was run on several planes comes up once for each when planes are chosen.
        fits: dict[tuple[object, ...], tuple[PlannedFit, int]] = {}
        for region in regions:
            plane, z_range = region.plane or (), region.z_range
            for channel in (each for each in channels if region.channel in (None, each)):
                if image.is_missing(plane, channel):
                    continue
                options = region.options or by_channel[channel]
                choice = _psf_choice(image, channel, options, z_range is not None)
                if (channel, choice) not in shared:
                    shared[channel, choice] = psfs.of(image, channel, choice)
                number = None if image.channel_axis is None else channel
                record = RegionRecord(
                    region.name, region.outline, plane, channel=number, z_range=z_range
                )
                psf, explore = shared[channel, choice], options.detail != 0
                fit = PlannedFit(image, record, psf, options.settings, explore)
                fits[region.name, region.outline, plane, z_range, channel] = fit, options.detail
        if not fits:
            raise SupposeError(
                "Nothing was taken in the chosen channels and planes of the regions."
            )
        planned, details = (list(column) for column in zip(*fits.values(), strict=True))
        plan = cls(image, recipe, planned, details, display, labels, tuple(notes))
        plan._check_size()
        return plan

    @property
    def all_notes(self) -> tuple[str, ...]:
        """What the user should know about how the image was read and its PSFs were adapted."""
        adapted = (note for fit in self.fits for note in fit.psf.notes)
        return tuple(dict.fromkeys([*self.notes, *adapted]))

    @cached_property
    def digest(self) -> str:
        """A digest of all that decides the results, beside the file and the engine."""
        psfs = {psf: fingerprint(psf.choice) for psf in {fit.psf for fit in self.fits}}
        fits = [
            digest((fit.record, psfs[fit.psf], fit.settings, detail))
            for fit, detail in zip(self.fits, self.details, strict=True)
        ]
        return digest((self.image.space, self.display, fits))

    @cached_property
    def outputs(self) -> dict[str, PlannedOutput]:
        """The image's files, by what follows its name in theirs."""
        recipe = self.recipe
        suffix = ".ome.zarr" if recipe.zarr or self._n_bins > MAX_BINS else ".tif"
        found = {f"_{kind}{suffix}": PlannedOutput(kind) for kind in RENDERINGS}
        found[SUFFIX] = PlannedOutput("analysis")
        if recipe.sources or any(fit.settings.method == "genetic" for fit in self.fits):
            found["_sources.csv"] = PlannedOutput("sources", "")
        if recipe.counting is not None:
            found[OBJECTS] = PlannedOutput("objects", digest(recipe.counting))
        for label, numbers in self._figures().items() if recipe.figure else ():
            figure = PlannedOutput("figure", digest(recipe.figure_options), numbers)
            found[f"_figure{label}.{recipe.figure}"] = figure
        return found

    def _figures(self) -> dict[str, list[int]]:
        """Group the fits into figures, each with the channels of one region and plane."""
        records = [fit.record for fit in self.fits]
        regions = list(dict.fromkeys((record.name, record.z_range) for record in records))
        several_planes = len({record.plane for record in records}) > 1
        groups = defaultdict(list)
        for number, record in enumerate(records):
            region = f"_region{regions.index((record.name, record.z_range)) + 1}"
            plane = "_plane" + "-".join(str(index + 1) for index in record.plane)
            groups[region * (len(regions) > 1) + plane * several_planes].append(number)
        return groups

    @cached_property
    def _n_bins(self) -> float:
        """The bins in the largest region, or in a plane of the box around all the regions."""
        outlines = {fit.record.outline for fit in self.fits}
        sides: Sequence[float] = self.fits[0].pixels.shape[-2:]
        if None not in outlines:
            corners = np.vstack([corners_of(outline) for outline in outlines if outline])
            sides = np.ptp(np.clip(corners + 0.5, 0, sides), axis=0).tolist()
        return max(math.prod(sides), *(fit.size for fit in self.fits)) / self.display.bin_px**2

    def _check_size(self) -> None:
        """Refuse at once what would fail only after long work, or fill the disk first."""
        if (largest := max(fit.size for fit in self.fits)) > MAX_PIXELS:
            raise SupposeError(
                f"A region of {largest:,} pixels is past the limit of {MAX_PIXELS:,}. Choose a "
                "part of the image (--region or --roi)."
            )
        if self._n_bins > _MOST_BINS:
            raise SupposeError(
                f"The pictures would have more than {_MOST_BINS:,} pixels. Give a larger bin "
                "(--bin-px), or choose a smaller part of the image."
            )


def _calibrated(image: Image, recipe: Recipe, notes: list[str]) -> Image:
    """Apply the lengths that the user gave or, where the file has none, those of the analysis."""
    unnamed = [letter for letter in image.stack_letters if letter in "IQ"]
    if recipe.z_step_nm and "Z" not in image.axes and len(unnamed) == 1:
        axes = image.axes.replace(unnamed[0], "Z")
        image = replace(image, axes=axes, origin_px=(0.0, *image.origin_px))
    size, step = recipe.pixel_size_nm or image.pixel_size_nm, recipe.z_step_nm or image.z_step_nm
    if not size and (size := recipe.fallback_pixel_size_nm):
        notes.append(_BORROWED.format("pixel size", size, "--pixel-size"))
    if "Z" in image.axes and not step and (step := recipe.fallback_z_step_nm):
        notes.append(_BORROWED.format("z step", step, "--z-step"))
    step = step if "Z" in image.axes else None
    return replace(image, pixel_size_nm=size, pixel_height_nm=size, z_step_nm=step)


def _display(recipe: Recipe, size: float | None) -> Display:
    """Return how results are drawn, or refuse now what could not be drawn after the fits."""
    if recipe.sphere_nm and not (size or recipe.sphere_px):
        raise SupposeError("The sphere is in nanometres, so give the pixel size (--pixel-size).")
    sphere = recipe.sphere_nm / size if recipe.sphere_nm and size else recipe.sphere_px
    if sphere and sphere / recipe.bin_px > MAX_SPHERE_BINS:
        raise SupposeError(
            f"The sphere is over {MAX_SPHERE_BINS} bins wide. Give a smaller sphere (--sphere) or "
            "a larger bin (--bin-px)."
        )
    return Display(recipe.bin_px, sphere, recipe.haze)


def _channels(image: Image, recipe: Recipe) -> list[int]:
    """List the channels to fit. Transmitted light is left out unless it is chosen."""
    channels = recipe.selection.channels_of(image)
    dyes = [channel for channel in channels if image.optics[channel].modality != "brightfield"]
    if recipe.selection.channels or len(recipe.options) == len(channels) > 1:
        return channels
    if not dyes:
        raise SupposeError(
            "The file says that it is transmitted light, and the method is for fluorescence. If "
            "the file is wrong, choose the channel (--channel)."
        )
    return dyes


def _check_counting(image: Image, recipe: Recipe, channels: list[int]) -> None:
    """Refuse a filter or a pair of channels that does not apply to this image."""
    if (counting := recipe.counting) is None:
        return
    if absent := {channel for pair in counting.pairs for channel in pair} - set(channels):
        raise SupposeError(
            f"Channel {min(absent) + 1} is to be colocalised, but the channels that are fitted are "
            f"{', '.join(str(channel + 1) for channel in channels)}. Choose two of those."
        )
    counting.check_beads(image)
    units = {"nm"} if counting.within_nm else set()
    if counting.filter.min_size or counting.filter.max_size:
        units.add(recipe.size_unit)
    if "nm" in units and not image.pixel_size_nm:
        raise SupposeError(
            "The limits on sizes and distances are in nanometres, and the file does not give its "
            "pixel size. Give it (--pixel-size)."
        )
    if "px" in units and image.pixel_size_nm:
        raise SupposeError(
            "The limits on size were set in pixels, and this image is measured in nanometres. Set "
            "them again on a calibrated image."
        )


def _psf_choice(image: Image, channel: int, options: FitOptions, in_3d: bool) -> PSFChoice:
    given, optics = options.psf, image.optics[channel].overridden(options.optics)
    if in_3d and isinstance(given, PSF) and given.ndim != 3:
        raise SupposeError(
            "The PSF is 2-D, but a fit in 3-D needs its length along z too. Give a 3-D one "
            f"(--psf), or the optics (--na and --wavelength). {PLANE_BY_PLANE}"
        )
    if isinstance(given, Optics):
        # Typed optics describe a plane alone. A volume also needs the kind of microscope.
        known = Optics(modality=optics.modality, pinhole_au=optics.pinhole_au)
        given = (known if in_3d else Optics()).overridden(options.optics).overridden(given)
    return PSFChoice(
        given,
        optics if given is None else Optics(),
        tuple(image.data.shape[at] for at in image.space.lateral.indices),
        image.pixel_size_nm,
        image.z_step_nm if in_3d else None,
        options.refine and in_3d,
    )
