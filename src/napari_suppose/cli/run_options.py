"""From the options of `run` to a recipe. Whatever is wrong with them shows before any work."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_suppose.batch.blur import Blur, Width
from napari_suppose.batch.recipe import FitOptions, Recipe, RegionRequest
from napari_suppose.checks import check_number
from napari_suppose.errors import SupposeError
from napari_suppose.fit.limits import MAX_WORKERS
from napari_suppose.fit.settings import Settings
from napari_suppose.fit.validation import check_settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.image import SUFFIXES, read_image
from napari_suppose.io.readers.contents import LARGEST_PIXEL_NM
from napari_suppose.io.readers.imagej_roi import read_rois
from napari_suppose.io.saved.analysis import load_analysis
from napari_suppose.io.saved.psf_file import load_psf
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import Optics

_MOST_CHANNELS = 1024


def with_blur(
    psf: list[Path] | None,
    na: float | None,
    wavelength: list[float] | None,
    fwhm: list[float] | None,
    fwhm_px: list[float] | None,
    like: Path | None,
    same_regions: bool,
    in_3d: bool,
) -> Recipe:
    if (na is None) != (not wavelength):
        raise SupposeError("--na and --wavelength go together. Give both.")
    if same_regions and like is None:
        raise SupposeError("--same-regions takes the regions of an analysis. Name it with --like.")
    kinds: dict[str, list[Blur]] = {
        "--psf": [_read_psf(path, in_3d) for path in psf or []],
        "--na": [
            Optics(_positive("--na", na or 0), _positive("--wavelength", nm))
            for nm in wavelength or []
        ],
        "--fwhm": [Width(_positive("--fwhm", nm)) for nm in fwhm or []],
        "--fwhm-px": [PSF.gaussian(width) for width in fwhm_px or []],
    }
    given = [name for name, blurs in kinds.items() if blurs]
    if len(given) > 1:
        raise SupposeError(f"{' and '.join(given)} each give a PSF. Keep one of them.")
    blurs = kinds[given[0]] if given else []
    if like is None:
        return Recipe(tuple(map(FitOptions, blurs or [None])), in_3d=in_3d)
    recipe = Recipe.like(load_analysis(like), same_regions)
    recipe = replace(recipe, in_3d=in_3d or recipe.in_3d)
    return recipe.with_psfs(blurs) if blurs else recipe


def with_microscope(
    recipe: Recipe, modality: str | None, pinhole: float | None, immersion: float | None
) -> Recipe:
    if pinhole is not None:
        _positive("--pinhole", pinhole)
        if modality == "widefield":
            raise SupposeError("A widefield microscope has no --pinhole. Leave one of them out.")
        modality = "confocal"
    if immersion is not None and not 1 <= immersion <= 1.8:
        raise SupposeError(f"--immersion is {immersion:g}. Give a refractive index, such as 1.518.")
    optics = Optics(immersion_index=immersion, modality=modality, pinhole_au=pinhole)
    if optics != Optics() and any(isinstance(each.psf, PSF | Width) for each in recipe.options):
        raise SupposeError(
            "--modality, --pinhole and --immersion describe optics, but the PSF is given in "
            "another way. Keep one of them."
        )
    return replace(recipe, optics=optics)


def with_places(
    recipe: Recipe,
    regions: list[str] | None,
    rois: list[Path] | None,
    same_regions: bool,
    channels: list[str] | None,
) -> Recipe:
    areas = [(f"region {n}", _rectangle(text)) for n, text in enumerate(regions or [], 1)]
    folders = tuple(path for path in rois or [] if path.is_dir())
    areas += [area for path in rois or [] if path not in folders for area in read_rois(path)]
    if areas or folders:
        if same_regions:
            raise SupposeError("--same-regions and --region or --roi each give regions. Keep one.")
        requests = tuple(RegionRequest(*area) for area in areas)
        recipe = replace(recipe, regions=requests, roi_folders=folders)
    chosen: list[int | str] = []
    for word in (word.strip() for text in channels or [] for word in text.split(",")):
        if re.fullmatch(r"[\d\s-]*", word):
            chosen += _ranges("--channel", word)[0][:_MOST_CHANNELS]
        else:
            chosen.append(word)
    selection = replace(recipe.selection, channels=tuple(chosen) or recipe.selection.channels)
    return replace(recipe, selection=selection)


def with_planes(
    recipe: Recipe, scenes: str | None, planes: str | None, slices: str | None, frames: str | None
) -> Recipe:
    selection = replace(
        recipe.selection,
        scenes=_ranges("--scene", scenes),
        planes=_ranges("--planes", planes),
        slices=_ranges("--z", slices),
        frames=_ranges("--t", frames),
    )
    return replace(recipe, selection=selection)


def with_voxel_size(recipe: Recipe, pixel_size: float | None, z_step: float | None) -> Recipe:
    check_voxel_size(pixel_size, z_step)
    return replace(recipe, pixel_size_nm=pixel_size, z_step_nm=z_step)


def check_voxel_size(pixel_size: float | None, z_step: float | None) -> None:
    # The least are set so that a length in micrometres is caught.
    for option, nm, least, usual in (
        ("--pixel-size", pixel_size, 1, 65),
        ("--z-step", z_step, 10, 200),
    ):
        if nm is not None and not least <= nm < LARGEST_PIXEL_NM:
            raise SupposeError(f"{option} is {nm:g}. Give it in nanometres, such as {usual}.")


def with_outputs(
    recipe: Recipe,
    bin_px: float | None,
    sphere: float | None,
    no_haze: bool,
    objects: bool,
    figure: str | None,
) -> Recipe:
    recipe = replace(recipe, haze=recipe.haze and not no_haze, objects=objects, figure=figure)
    if bin_px is not None:
        recipe = replace(recipe, bin_px=_positive("--bin-px", bin_px))
    return recipe if sphere is None else replace(recipe, sphere_nm=_positive("--sphere", sphere))


def with_settings(recipe: Recipe, **settings: Any) -> Recipe:
    """Those that are not None replace the recipe's."""
    given = {name: value for name, value in settings.items() if value is not None}
    try:
        check_settings(Settings(**given))
    except SupposeError as error:
        # The library's messages start with the argument's name, and may end in advice about None.
        name, rest = str(error).split(" ", 1)
        advice = rest.replace(", or None", ", or leave it out")
        raise SupposeError(f"--{name.replace('_', '-')} {advice}") from None
    return recipe.changed(lambda old: replace(old, settings=replace(old.settings, **given)))


def check_workers(workers: int | None) -> None:
    if workers is not None:
        check_number("--workers", workers, 1, MAX_WORKERS)


def _read_psf(path: Path, in_3d: bool) -> PSF:
    if path.suffix.lower() in SUFFIXES:
        image = read_image(path)
        if not isinstance(image.data, np.ndarray):
            raise SupposeError(f"{path} is too large for the image of one PSF. Crop it.")
        if in_3d and image.data.ndim == 3:
            sizes = {"pixel_size_nm": image.pixel_size_nm, "z_step_nm": image.z_step_nm}
            return PSF.from_image(image.data, ndim=3, **sizes)
        return PSF.from_image(image.data, pixel_size_nm=image.pixel_size_nm)
    psf = load_psf(path)
    if psf.ndim == 1:
        raise SupposeError(f"{path} is a 1-D PSF, but images need a 2-D or a 3-D one.")
    return psf


def _rectangle(text: str) -> Outline:
    numbers = re.fullmatch(r"\s*" + r"[,\s]+".join([r"(\d{1,9})"] * 4) + r"\s*", text)
    left, top, width, height = map(int, numbers.groups() if numbers else (0, 0, 0, 0))
    if not (width and height):
        raise SupposeError(
            f"--region is {text!r}. Give left, top, width and height in whole pixels, such as "
            "100,40,64,64."
        )
    return Outline.box(top, left, height, width)


def _ranges(option: str, text: str | None) -> tuple[range, ...]:
    """Numbers from 1, such as "2,5-8", as ranges from 0."""
    ranges = []
    for part in [] if text is None else text.split(","):
        ends = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        first, last = (int(ends[1]), int(ends[2] or ends[1])) if ends else (0, 0)
        if not 1 <= first <= last:
            raise SupposeError(
                f"{option} is {text!r}. Give numbers counted from 1, such as 3 or 1-5 or 1,4,7."
            )
        ranges.append(range(first - 1, last))
    return tuple(ranges)


def _positive(option: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise SupposeError(f"{option} is {value:g}. Give a number above 0.")
    return value
