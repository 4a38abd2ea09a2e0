"""What to do with every image of a batch, and the fits that this comes to for one of them."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from napari_suppose.batch.inputs import roi_files
from napari_suppose.errors import SupposeError
from napari_suppose.fit.settings import Settings
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.image import Image
from napari_suppose.io.readers.imagej_roi import read_rois
from napari_suppose.io.saved.records import Analysis, Display, ImageReference, RegionRecord
from napari_suppose.psf.model import PSF
from napari_suppose.render import BIN_PX, MAX_SPHERE_BINS

WHOLE_IMAGE = "whole image"


@dataclass(frozen=True)
class Optics:
    na: float
    wavelength_nm: float


@dataclass(frozen=True)
class Width:
    fwhm_nm: float


@dataclass(frozen=True)
class Treatment:
    """How a region is fitted."""

    psf: PSF | Optics | Width
    settings: Settings = field(default_factory=Settings)
    detail: int = 0
    """Steps of the Detail slider from the automatic choice; above 0 is sharper."""


@dataclass(frozen=True)
class Task:
    """One fit. In a recipe, what is None stands for whatever the recipe chooses."""

    name: str
    outline: Outline | None = None
    plane: tuple[int, ...] | None = None
    channel: int | None = None
    treatment: Treatment | None = None


@dataclass(frozen=True)
class Fit:
    """A task, made definite for one image."""

    record: RegionRecord
    psf: PSF
    settings: Settings
    detail: int


@dataclass(frozen=True)
class Recipe:
    """Channels and planes are counted from 0, and an empty choice means all of them."""

    treatments: tuple[Treatment, ...]
    """One for all the channels, or one for each: of `treated_channels`, or else of the chosen."""
    treated_channels: tuple[int, ...] = ()
    tasks: tuple[Task, ...] = (Task(WHOLE_IMAGE),)
    roi_folders: tuple[Path, ...] = ()
    """In which each image has ROI files of its own, whose regions are added to the tasks."""
    channels: tuple[int | str, ...] = ()
    """By number or by name."""
    planes: tuple[range, ...] = ()
    """By running number within a channel."""
    slices: tuple[range, ...] = ()
    frames: tuple[range, ...] = ()
    bin_px: float = BIN_PX
    sphere_nm: float | None = None
    sphere_px: float | None = None
    """For files without a pixel size."""
    pixel_size_nm: float | None = None
    """Overrides the files' own."""
    fallback_pixel_size_nm: float | None = None
    """For files that have none."""

    @classmethod
    def like(cls, analysis: Analysis, same_regions: bool = False) -> Recipe:
        """Each channel as it was last fitted in an analysis; or every region just as it was."""
        tasks = []
        for record in analysis.records:
            treatment = _treatment_of(record, analysis)
            if treatment is not None:
                plane, channel = _place_of(record, analysis.source)
                tasks.append(Task(record.name, record.outline, plane, channel, treatment))
        if not tasks and (analysis.psf is None or same_regions):
            missing = "PSF" if analysis.psf is None else "region"
            raise SupposeError(f"The analysis holds no {missing}. Run a region, and save it again.")
        # A number of sources that suited one region says nothing about another image.
        by_channel = {
            task.channel: replace(treatment, settings=replace(treatment.settings, n_sources=None))
            for task in tasks
            if (treatment := task.treatment) is not None
        }
        if not by_channel and analysis.psf is not None:
            by_channel[None] = Treatment(analysis.psf, replace(analysis.settings, n_sources=None))
        channels = tuple(sorted(channel for channel in by_channel if channel is not None))
        sphere, size = analysis.display.sphere_diameter_px, analysis.source.pixel_size_nm
        return cls(
            tuple(by_channel[channel] for channel in channels or [None]),
            channels,
            tuple(tasks) if same_regions else (Task(WHOLE_IMAGE),),
            channels=channels,
            bin_px=analysis.display.bin_px,
            sphere_nm=sphere and size and sphere * size,
            sphere_px=sphere,
            fallback_pixel_size_nm=size,
        )

    def changed(self, change: Callable[[Treatment], Treatment]) -> Recipe:
        """With every treatment changed, those of single regions too."""
        tasks = [replace(t, treatment=t.treatment and change(t.treatment)) for t in self.tasks]
        return replace(self, treatments=tuple(map(change, self.treatments)), tasks=tuple(tasks))

    def with_psfs(self, psfs: Sequence[PSF | Optics | Width]) -> Recipe:
        """With other PSFs: one for all its channels, or one for each."""
        if len(psfs) == 1:
            return self.changed(lambda treatment: replace(treatment, psf=psfs[0]))
        if len(psfs) != len(self.treated_channels):
            raise _uneven(len(psfs), len(self.treatments))
        pairs = zip(self.treatments, psfs, strict=True)
        of: dict[int | None, PSF | Optics | Width] = dict(
            zip(self.treated_channels, psfs, strict=True)
        )
        tasks = [
            replace(
                t, treatment=t.treatment and replace(t.treatment, psf=of.get(t.channel, psfs[0]))
            )
            for t in self.tasks
        ]
        treatments = tuple(replace(treatment, psf=psf) for treatment, psf in pairs)
        return replace(self, treatments=treatments, tasks=tuple(tasks))

    def display_of(self, image: Image) -> Display:
        """Refuses now what could not be drawn once the fits are done."""
        size = self.pixel_size_of(image)
        if self.sphere_nm and not (size or self.sphere_px):
            raise SupposeError("--sphere is in nanometres, so give the image's --pixel-size too.")
        sphere = self.sphere_nm / size if self.sphere_nm and size else self.sphere_px
        if sphere and sphere / self.bin_px > MAX_SPHERE_BINS:
            raise SupposeError(
                f"The sphere is over {MAX_SPHERE_BINS} bins wide. Give a smaller --sphere or a "
                "larger --bin-px."
            )
        return Display(self.bin_px, sphere)

    def pixel_size_of(self, image: Image) -> float | None:
        return self.pixel_size_nm or image.pixel_size_nm or self.fallback_pixel_size_nm

    def fits(self, image: Image) -> tuple[list[Fit], list[str]]:
        """Every fit that this image is to get, and what the user should know about them."""
        channels, planes = self._channels(image), self._planes(image)
        by_channel = self._treatments(channels)
        pixel_size = self.pixel_size_of(image)
        psfs: dict[Treatment, PSF] = {}
        fits, notes = [], list(image.notes)
        if pixel_size and not (self.pixel_size_nm or image.pixel_size_nm):
            notes.append(
                f"The file does not give its pixel size, so the analysis's {pixel_size:.4g} nm is "
                "used. If that is wrong, add --pixel-size."
            )
        narrowed = bool(self.planes or self.slices or self.frames)
        for task in self._tasks(image):
            own_plane = task.plane is not None and len(task.plane) == len(image.stack_shape)
            for plane, channel in itertools.product(
                [task.plane or ()] if own_plane and not narrowed else planes,
                [channel for channel in channels if task.channel in (None, channel)],
            ):
                treatment = task.treatment or by_channel[channel]
                if treatment not in psfs:
                    psfs[treatment] = _psf_for(treatment.psf, pixel_size, notes)
                place = None if image.channel_axis is None else channel
                record = RegionRecord(task.name, task.outline, plane, channel=place)
                fits.append(Fit(record, psfs[treatment], treatment.settings, treatment.detail))
        # One region that was run on several planes comes up once for each when planes are chosen.
        distinct = {(r.name, r.outline, r.plane, r.channel): f for f in fits for r in [f.record]}
        if not distinct:
            raise SupposeError("None of the regions is in the chosen channels. Choose others.")
        return list(distinct.values()), list(dict.fromkeys(notes))

    def _tasks(self, image: Image) -> list[Task]:
        """Regions that differ but have the same name are told apart by a number."""
        files = roi_files(image.path, self.roi_folders) if image.path else []
        tasks = [*self.tasks, *(Task(*area) for file in files for area in read_rois(file))]
        counts: Counter[str] = Counter()
        names: dict[tuple[str, Outline | None], str] = {}
        for name, outline in dict.fromkeys((task.name, task.outline) for task in tasks):
            counts[name] += 1
            names[name, outline] = name if counts[name] == 1 else f"{name} ({counts[name]})"
        return [replace(task, name=names[task.name, task.outline]) for task in tasks]

    def _treatments(self, channels: list[int]) -> dict[int, Treatment]:
        if len(self.treatments) == 1:
            return dict.fromkeys(channels, self.treatments[0])
        treated = self.treated_channels or channels
        if len(treated) != len(self.treatments):
            raise _uneven(len(self.treatments), len(channels))
        if missing := set(channels) - set(treated):
            raise SupposeError(
                f"The analysis has no PSF for channel {min(missing) + 1}. Choose one that it has."
            )
        return dict(zip(treated, self.treatments, strict=True))

    def _channels(self, image: Image) -> list[int]:
        count = image.n_channels
        if not self.channels:
            transparency = "C" not in image.axes and count == 4
            return list(range(count - transparency))
        colours = ("red", "green", "blue") if "C" not in image.axes and count > 2 else ()
        names = [name.casefold() for name in image.channel_names or colours]
        chosen = []
        for channel in self.channels:
            if isinstance(channel, str) and channel.casefold() in names:
                chosen.append(names.index(channel.casefold()))
            elif isinstance(channel, int) and 0 <= channel < count:
                chosen.append(channel)
            else:
                wanted = channel + 1 if isinstance(channel, int) else repr(channel)
                known = f" ({', '.join(image.channel_names or colours)})" if names else ""
                raise SupposeError(
                    f"There is no channel {wanted}: the image has {count}{known}. "
                    "Choose with --channel."
                )
        return list(dict.fromkeys(chosen))

    def _planes(self, image: Image) -> list[tuple[int, ...]]:
        letters, shape = [image.axes[at] for at in image.stack_axes], image.stack_shape
        along: list[Sequence[int]] = [range(size) for size in shape]
        for letter, word, choice in (("Z", "slice", self.slices), ("T", "frame", self.frames)):
            if letter in letters:
                at = letters.index(letter)
                along[at] = _chosen(choice, shape[at], word)
            elif choice and set(letters) - {"Z", "T"}:
                raise SupposeError(
                    f"The file does not say which of its planes are {word}s. Choose with --planes."
                )
            else:
                _chosen(choice, 1, word)
        numbers = set(_chosen(self.planes, math.prod(shape), "plane"))
        strides = [math.prod(shape[at + 1 :]) for at in range(len(shape))]
        planes = [
            plane
            for plane in itertools.product(*along)
            if sum(map(math.prod, zip(plane, strides, strict=True))) in numbers
        ]
        if not planes:
            raise SupposeError("No plane is among all of the choices. Leave one of them out.")
        return planes


def _uneven(n_psfs: int, n_channels: int) -> SupposeError:
    return SupposeError(
        f"There are {n_psfs} PSFs for {n_channels} channel{'s' * (n_channels > 1)}. Give one for "
        "all the channels, or one for each."
    )


def _chosen(choice: tuple[range, ...], count: int, word: str) -> Sequence[int]:
    if not choice:
        return range(count)
    last = max(part.stop for part in choice)
    if last > count:
        raise SupposeError(f"There is no {word} {last}: the image has {count}. Choose among those.")
    return sorted(set().union(*choice))


def _psf_for(given: PSF | Optics | Width, pixel_size_nm: float | None, notes: list[str]) -> PSF:
    if isinstance(given, PSF):
        psf = given.rescaled(pixel_size_nm) if pixel_size_nm and given.pixel_size_nm else given
        if psf is not given:
            notes.append(
                f"The PSF was rescaled from pixels of {given.pixel_size_nm:.4g} nm to the image's "
                f"{pixel_size_nm:.4g} nm."
            )
        elif given.pixel_size_nm and not pixel_size_nm:
            notes.append(
                "The image's pixel size is unknown, so the PSF is used as it is and results are in "
                f"pixels. If its pixels are {given.pixel_size_nm:.4g} nm too, add --pixel-size."
            )
    elif pixel_size_nm is None:
        raise SupposeError(
            "The file does not give its pixel size, which a PSF in nanometres needs. Give it with "
            "--pixel-size, or give the PSF's width with --fwhm-px."
        )
    elif isinstance(given, Optics):
        psf = PSF.from_optics(given.na, given.wavelength_nm, pixel_size_nm)
    else:
        psf = PSF.gaussian(given.fwhm_nm / pixel_size_nm, pixel_size_nm=pixel_size_nm)
    return psf


def _treatment_of(record: RegionRecord, analysis: Analysis) -> Treatment | None:
    if (result := record.result) is not None:
        return Treatment(result.psf, result.settings, result.detail - result.automatic_detail)
    same_channel = [other for other in analysis.records if other.channel == record.channel]
    for other in reversed(same_channel):
        if other.result is not None and (treatment := _treatment_of(other, analysis)):
            return replace(treatment, settings=replace(treatment.settings, n_sources=None))
    return None if analysis.psf is None else Treatment(analysis.psf, analysis.settings)


def _place_of(record: RegionRecord, source: ImageReference) -> tuple[tuple[int, ...], int | None]:
    """A layer that holds all the channels has the channel as one of its plane's indices."""
    letters = [axis for axis in source.axes if axis not in "YX"]
    axis = next((letters.index(letter) for letter in "CS" if letter in letters), None)
    if axis is None or len(letters) != len(record.plane):
        return record.plane, record.channel
    channel = record.plane[axis] if record.channel is None else record.channel
    return record.plane[:axis] + record.plane[axis + 1 :], channel
