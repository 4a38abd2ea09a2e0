"""The fits that a recipe comes to for one image. What is wrong with them shows before any work."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from napari_suppose.batch.blur import (
    PLANE_BY_PLANE,
    AutomaticPSF,
    Blur,
    Sampling,
    given_psf,
    overridden,
)
from napari_suppose.batch.inputs import roi_files
from napari_suppose.batch.recipe import Recipe, RegionRequest
from napari_suppose.errors import SupposeError
from napari_suppose.fit.limits import MAX_PIXELS
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.image import Image
from napari_suppose.io.lazy import Subarray
from napari_suppose.io.readers.imagej_roi import read_rois
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.io.saved.records import Display, RegionRecord
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import Optics
from napari_suppose.render import MAX_BINS, MAX_SPHERE_BINS

_BORROWED = (
    "The file does not give its {}, so the analysis's {:.4g} nm is used. If that is wrong, add {}."
)
_Where: TypeAlias = tuple[tuple[int, ...], tuple[int, int] | None]
"""A record's `plane` and `z_range`."""


@dataclass(frozen=True)
class PlannedFit:
    record: RegionRecord
    blur: PSF | AutomaticPSF
    settings: Settings
    detail: int

    @property
    def psf(self) -> PSF:
        return self.blur if isinstance(self.blur, PSF) else self.blur.get()


@dataclass(frozen=True)
class ImagePlan:
    image: Image
    """With the voxel size that is used, whoever gave it."""
    fits: list[PlannedFit]
    display: Display
    notes: tuple[str, ...]
    """What the user should know."""

    @classmethod
    def of(cls, image: Image, recipe: Recipe) -> ImagePlan:
        notes = list(image.notes)
        image = _calibrated(image, recipe, notes)
        fits = _fits(image, recipe, notes)
        plan = cls(image, fits, _display(recipe, image.pixel_size_nm), tuple(dict.fromkeys(notes)))
        plan._check_size()
        return plan

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return tuple(self.image.data.shape[at] for at in self.image.space.lateral.indices)

    def pixels(self, fit: PlannedFit) -> Subarray:
        part = self.image.plane if fit.record.z_range is None else self.image.volume
        return part(fit.record.plane, fit.record.channel)

    def size(self, fit: PlannedFit) -> int:
        """The pixels or voxels in a fit's box, as a measure of the work."""
        outline, sides = fit.record.outline, self.plane_shape
        if outline is not None:
            spans = (max(along) - min(along) for along in zip(*outline.vertices, strict=True))
            sides = tuple(round(min(span, side)) for span, side in zip(spans, sides, strict=True))
        return max(1, math.prod(sides)) * _depth(fit)

    def digest(self) -> str:
        """Of all that decides the results, beside the file and the engine."""
        numbers = {blur: n for n, blur in enumerate(dict.fromkeys(fit.blur for fit in self.fits))}
        digest = hashlib.sha256(ascii((self.image.space, self.display)).encode())
        for blur in numbers:
            text = PSFDocument.of(blur).model_dump_json() if isinstance(blur, PSF) else ascii(blur)
            digest.update(text.encode())
        for fit in self.fits:
            digest.update(ascii((fit.record, numbers[fit.blur], fit.settings, fit.detail)).encode())
        return digest.hexdigest()

    def forget(self) -> None:
        """Close the file and free what was read, so that a long batch does not pile them up."""
        self.image.data.forget()
        for fit in self.fits:
            if isinstance(fit.blur, AutomaticPSF):
                fit.blur.forget()

    def _check_size(self) -> None:
        """Refuse at once what would fail only after long work, or fill the memory first."""
        outlines = {fit.record.outline for fit in self.fits}
        sides: Sequence[float] = self.plane_shape
        if None not in outlines:
            vertices = np.vstack([outline.vertices for outline in outlines if outline])
            sides = np.ptp(np.clip(vertices + 0.5, 0, self.plane_shape), axis=0).tolist()
        if (largest := max(map(self.size, self.fits))) > MAX_PIXELS:
            raise SupposeError(
                f"A region of {largest:,} pixels is past the limit of {MAX_PIXELS:,}. Choose a "
                "part of the image with --region or --roi."
            )
        if max(largest, math.prod(sides)) / self.display.bin_px**2 > MAX_BINS:
            raise SupposeError(
                f"The pictures would have more than {MAX_BINS:,} pixels. Give a larger --bin-px, "
                "or choose a smaller part of the image."
            )


def _depth(fit: PlannedFit) -> int:
    first, stop = fit.record.z_range or (0, 1)
    return stop - first


def _calibrated(image: Image, recipe: Recipe, notes: list[str]) -> Image:
    """With the lengths that the user gave or, where the file has none, those of the analysis."""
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
    """Refuses now what could not be drawn once the fits are done."""
    if recipe.sphere_nm and not (size or recipe.sphere_px):
        raise SupposeError("--sphere is in nanometres, so give the image's --pixel-size too.")
    sphere = recipe.sphere_nm / size if recipe.sphere_nm and size else recipe.sphere_px
    if sphere and sphere / recipe.bin_px > MAX_SPHERE_BINS:
        raise SupposeError(
            f"The sphere is over {MAX_SPHERE_BINS} bins wide. Give a smaller --sphere or a "
            "larger --bin-px."
        )
    return Display(recipe.bin_px, sphere, recipe.haze)


def _fits(image: Image, recipe: Recipe, notes: list[str]) -> list[PlannedFit]:
    channels = _channels(image, recipe)
    by_channel = recipe.options_of(channels)
    blurs: dict[tuple[Blur, int, bool], PSF | AutomaticPSF] = {}
    # One region that was run on several planes comes up once for each when planes are chosen.
    fits: dict[tuple[object, ...], PlannedFit] = {}
    for region in _regions(image, recipe):
        places = _places(image, recipe, region)
        for where, channel in itertools.product(places, channels):
            if region.channel not in (None, channel):
                continue
            options = region.options or by_channel[channel]
            key = (options.psf, channel, where[1] is not None)
            if key not in blurs:
                blurs[key] = _blur(image, recipe, options.psf, channel, places, notes)
            number = None if image.channel_axis is None else channel
            record = RegionRecord(
                region.name, region.outline, where[0], channel=number, z_range=where[1]
            )
            fit = PlannedFit(record, blurs[key], options.settings, options.detail)
            fits[region.name, region.outline, where, channel] = fit
    if not fits:
        raise SupposeError("None of the regions is in the chosen channels. Choose others.")
    return list(fits.values())


def _channels(image: Image, recipe: Recipe) -> list[int]:
    """Transmitted light is left out, unless it is chosen or is given a PSF."""
    channels = recipe.selection.channels_of(image)
    dyes = [channel for channel in channels if image.optics[channel].modality != "brightfield"]
    automatic = recipe.options[0].psf is None
    one_for_each_dye = len(recipe.options) == len(dyes) > 1
    if recipe.selection.channels or not (automatic or one_for_each_dye):
        return channels
    if not dyes:
        raise SupposeError(
            "The file says that it is transmitted light, and the method is for fluorescence. If "
            "the file is wrong, choose the channel with --channel."
        )
    return dyes


def _regions(image: Image, recipe: Recipe) -> Iterator[RegionRequest]:
    """Regions that differ but have the same name are told apart by a number."""
    files = roi_files(image.path, recipe.roi_folders, image.scene) if image.path else []
    drawn = (RegionRequest(*area) for file in files for area in read_rois(file))
    counts: Counter[str] = Counter()
    names: dict[tuple[str, Outline | None], str] = {}
    for region in (*recipe.regions, *drawn):
        name, key = region.name, (region.name, region.outline)
        if key not in names:
            counts[name] += 1
            names[key] = name if counts[name] == 1 else f"{name} ({counts[name]})"
        yield replace(region, name=names[key])


def _places(image: Image, recipe: Recipe, region: RegionRequest) -> Sequence[_Where]:
    selection = recipe.selection
    in_3d = recipe.in_3d or region.z_range is not None
    if in_3d:
        _check_z_stack(image)
    if (
        region.plane is not None
        and not selection.narrows_planes
        and in_3d == (region.z_range is not None)
        and len(region.plane) == len(image.stack_shape) - in_3d
    ):
        return [(region.plane, region.z_range)]
    if in_3d:
        return selection.volumes_of(image)
    return [(plane, None) for plane in selection.planes_of(image)]


def _check_z_stack(image: Image) -> None:
    if "Z" not in image.axes:
        unnamed = "If its planes are slices, say so with --z-step. " * (
            "I" in image.axes or "Q" in image.axes
        )
        raise SupposeError(f"The file does not hold a z-stack. {unnamed}{PLANE_BY_PLANE}")
    if not image.z_step_nm:
        raise SupposeError(
            "The file does not give its z step (ImageJ shows a missing one as 1). Give it in "
            f"nanometres with --z-step. {PLANE_BY_PLANE}"
        )


def _blur(
    image: Image,
    recipe: Recipe,
    given: Blur,
    channel: int,
    places: Sequence[_Where],
    notes: list[str],
) -> PSF | AutomaticPSF:
    in_3d = places[0][1] is not None
    shape = tuple(image.data.shape[at] for at in image.space.lateral.indices)
    sampling = Sampling(shape, image.pixel_size_nm, image.z_step_nm if in_3d else None)
    optics = overridden(image.optics[channel], recipe.optics)
    if given is None:
        tried = dict.fromkeys(places[at] for at in (len(places) // 2, 0, -1))
        if "Z" in image.axes:  # all the slices, so that the one in focus is found
            z = image.stack_letters.index("Z")
            indices = (index if in_3d else index[:z] + index[z + 1 :] for index, _ in tried)
            candidates = [image.volume(index, channel) for index in dict.fromkeys(indices)]
        else:
            candidates = [image.plane(index, channel) for index, _ in tried]
        return AutomaticPSF(candidates, optics, sampling)
    if isinstance(given, Optics):
        # Typed optics describe a plane alone. A volume also needs the kind of microscope.
        known = Optics(modality=optics.modality, pinhole_au=optics.pinhole_au)
        given = overridden(overridden(known, recipe.optics) if in_3d else recipe.optics, given)
    return given_psf(given, sampling, notes)
