"""Turning the options of `run` into a recipe. Faults in them show before any work."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_suppose.analysis.psf_choice import GivenPSF, Width
from napari_suppose.analysis.tables import Counting, Pair
from napari_suppose.batch.recipe import Recipe, RegionRequest
from napari_suppose.checks import between, check_number
from napari_suppose.errors import SupposeError
from napari_suppose.fit.limits import MAX_WORKERS
from napari_suppose.fit.settings import Settings
from napari_suppose.fit.validation import check_settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.image import is_image, read_image
from napari_suppose.io.readers.contents import LARGEST_PIXEL_NM
from napari_suppose.io.readers.imagej_roi import read_rois
from napari_suppose.io.saved.analysis import load_analysis
from napari_suppose.io.saved.psf_file import load_psf
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import MAX_DEPTH_NM, Optics
from napari_suppose.quality.objects import ObjectFilter
from napari_suppose.render.specimen import MIN_BIN_PX

_MOST_CHANNELS = 1024


def with_psf(
    psf: list[Path] | None,
    na: float | None,
    wavelength: list[float] | None,
    two_photon: bool,
    fwhm: list[float] | None,
    fwhm_px: list[float] | None,
    like: Path | None,
    same_regions: bool,
    in_3d: bool,
) -> Recipe:
    """Start a recipe from the one way in which the PSF is given, or from a saved analysis."""
    if (na is None) != (not wavelength) and not (two_photon and na is not None):
        raise SupposeError("--na and --wavelength go together. Give both.")
    emissions: list[float | None] = [_positive("--wavelength", nm) for nm in wavelength or []]
    if same_regions and like is None:
        raise SupposeError("--same-regions takes the regions of an analysis. Name it with --like.")
    kinds: dict[str, list[GivenPSF]] = {
        "--psf": [_read_psf(path, in_3d) for path in psf or []],
        "--na": []
        if na is None
        else [Optics(_positive("--na", na), nm) for nm in emissions or [None]],
        "--fwhm": [Width(_positive("--fwhm", nm)) for nm in fwhm or []],
        "--fwhm-px": [PSF.gaussian(width) for width in fwhm_px or []],
    }
    given = [name for name, psfs in kinds.items() if psfs]
    if len(given) > 1:
        raise SupposeError(f"{' and '.join(given)} each give a PSF. Keep one of them.")
    psfs = kinds[given[0]] if given else []
    recipe = Recipe() if like is None else Recipe.like(load_analysis(like), same_regions)
    recipe = replace(recipe, in_3d=in_3d or recipe.in_3d)
    return recipe.with_psfs(psfs) if psfs else recipe


def with_microscope(
    recipe: Recipe, optics: Optics, lasers: list[float] | None, refine: bool
) -> Recipe:
    """Complete or correct the optics of the files, or those that were typed."""
    if optics.pinhole_au is not None:
        _positive("--pinhole", optics.pinhole_au)
        if optics.modality not in (None, "confocal"):
            raise SupposeError(
                f"A {optics.modality} microscope has no --pinhole. Leave one of them out."
            )
        optics = replace(optics, modality="confocal")
    for option, index in (
        ("--immersion", optics.immersion_index),
        ("--sample-index", optics.sample_index),
    ):
        if index is not None and not 1 <= index <= 1.8:
            raise SupposeError(f"{option} is {index:g}. Give a refractive index, such as 1.33.")
    _check_nanometres("--depth", optics.depth_nm or None, 100, MAX_DEPTH_NM, 5000)
    if optics.depth_nm is not None and optics.sample_index is None:
        raise SupposeError("--depth matters only in a sample of another index. Add --sample-index.")
    for nm in lasers or []:
        _check_nanometres("--excitation", nm, 180, 3600, 488)
    each = [replace(optics, excitation_nm=nm) for nm in lasers or []] or [optics]
    if each != [Optics()] and any(isinstance(old.psf, PSF | Width) for old in recipe.options):
        raise SupposeError(
            "--modality, --pinhole, --immersion, --excitation and --sample-index describe optics, "
            "but the PSF is given in another way. Keep one of them."
        )
    recipe = recipe.changed(*(partial(replace, optics=one) for one in each))
    return recipe if refine else recipe.changed(partial(replace, refine=False))


def with_places(
    recipe: Recipe,
    regions: list[str] | None,
    rois: list[Path] | None,
    labels: Path | None,
    same_regions: bool,
    channels: list[str] | None,
) -> Recipe:
    areas = [(f"region {n}", _rectangle(text)) for n, text in enumerate(regions or [], 1)]
    folders = tuple(path for path in rois or [] if path.is_dir())
    areas += [area for path in rois or [] if path not in folders for area in read_rois(path)]
    if labels is not None and not labels.exists():
        raise SupposeError(f"{labels} does not exist. Give --labels a label image or a folder.")
    if areas or folders or labels:
        if same_regions:
            raise SupposeError("--same-regions gives the regions. Keep it or the others.")
        requests = tuple(RegionRequest(*area) for area in areas)
        recipe = replace(recipe, regions=requests, roi_folders=folders, labels=labels)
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
    _check_nanometres("--pixel-size", pixel_size, 1, LARGEST_PIXEL_NM, 65)
    _check_nanometres("--z-step", z_step, 10, LARGEST_PIXEL_NM, 200)


def with_pictures(
    recipe: Recipe, bin_px: float | None, sphere: float | None, no_haze: bool
) -> Recipe:
    recipe = replace(recipe, haze=recipe.haze and not no_haze)
    if bin_px is not None:
        advice = "Give it in the image's pixels, such as 0.5."
        recipe = replace(recipe, bin_px=between("--bin-px", bin_px, MIN_BIN_PX, 1000, advice))
    return recipe if sphere is None else replace(recipe, sphere_nm=_positive("--sphere", sphere))


def with_figure(recipe: Recipe, kind: str | None, width_mm: float | None, inset: bool) -> Recipe:
    options: dict[str, Any] = {"inset": True} if inset else {}
    if width_mm is not None:
        advice = "Give it in millimetres: a journal's column is about 85 wide, and its page 180."
        options["width_mm"] = between("--figure-width", width_mm, 40, 600, advice)
    return replace(recipe, figure=kind or ("png" if options else None), figure_options=options)


def with_counting(
    recipe: Recipe,
    objects: bool,
    limits: dict[str, float | None],
    colocalise: list[str] | None,
    within: float | None,
    beads: Path | None,
) -> Recipe:
    """Count objects if that is asked for, or if anything is that needs them."""
    pairs = tuple(dict.fromkeys(map(_pair, colocalise or [])))
    if not pairs and (within is not None or beads is not None):
        raise SupposeError("--within and --colour-beads go with --colocalise. Add it, as 1,2.")
    _check_nanometres("--within", within, 2, LARGEST_PIXEL_NM, 100)
    given = {name: limit for name, limit in limits.items() if limit is not None}
    for name, limit in given.items():
        if name.endswith("size"):
            _check_nanometres(_flag(name), limit or None, 10, math.inf, 300)
        elif limit != 0:
            _positive(_flag(name), limit)
    if not (objects or given or pairs):
        return recipe
    if given:  # they replace the whole filter of --like
        recipe = replace(recipe, counting=Counting(ObjectFilter(**given)), size_unit="nm")
    counting = Counting((recipe.counting or Counting()).filter, pairs, within)
    if beads is None:
        return replace(recipe, counting=counting)
    return replace(recipe, counting=counting.with_beads(read_image(beads)), not_images=(beads,))


def words_of(texts: list[str] | None) -> tuple[str, ...]:
    """Split an option that may be repeated, or hold a list with commas."""
    return tuple(filter(None, (word.strip() for text in texts or [] for word in text.split(","))))


def with_settings(recipe: Recipe, **settings: Any) -> Recipe:
    """Replace the recipe's settings with those that are not None."""
    given = {name: value for name, value in settings.items() if value is not None}
    try:
        check_settings(Settings(**given))
    except SupposeError as error:
        # The library's messages start with the argument's name, and may end in advice about None.
        name, rest = str(error).split(" ", 1)
        advice = rest.replace(", or None", ", or leave it out")
        raise SupposeError(f"{_flag(name)} {advice}") from None
    return recipe.changed(lambda old: replace(old, settings=replace(old.settings, **given)))


def check_workers(workers: int | None) -> None:
    if workers is not None:
        check_number("--workers", workers, 1, MAX_WORKERS)


def _read_psf(path: Path, in_3d: bool) -> PSF:
    if is_image(path):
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
    """Turn numbers from 1, such as "2,5-8", into ranges from 0."""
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


def _pair(text: str) -> Pair:
    channels = [channel for part in _ranges("--colocalise", text) for channel in part[:3]]
    if len(channels) != 2 or channels[0] == channels[1]:
        raise SupposeError(f"--colocalise is {text!r}. Give two channels, such as 1,2.")
    return channels[0], channels[1]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _check_nanometres(option: str, nm: float | None, least: float, most: float, usual: int) -> None:
    """Refuse a length out of range. `least` is set so that one in micrometres is caught."""
    if nm is not None and not least <= nm <= most:
        raise SupposeError(f"{option} is {nm:g}. Give it in nanometres, such as {usual}.")


def _positive(option: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise SupposeError(f"{option} is {value:g}. Give a number above 0.")
    return value
