"""One open image: its regions, the PSF of each channel, and the results."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, StrEnum
from typing import Literal, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary, WeakSet

from napari_suppose.analysis.history import Action, History
from napari_suppose.analysis.plan import WHOLE_IMAGE, Change, PlannedFit, at_detail_step
from napari_suppose.analysis.psf_choice import ChannelPSF, PSFChoice, samples_of
from napari_suppose.errors import SupposeError
from napari_suppose.fit.published.optimal_n import Estimate
from napari_suppose.fit.result import Result, State
from napari_suppose.fit.settings import Method, Settings
from napari_suppose.geometry.outline import LabelMask, Outline
from napari_suppose.io.image import Image
from napari_suppose.io.saved.records import Analysis, Display, ImageReference, RegionRecord
from napari_suppose.psf.limits import TooFewPlanes
from napari_suppose.psf.model import PSF
from napari_suppose.psf.optics import Optics
from napari_suppose.quality.objects import Objects

Index: TypeAlias = tuple[int | None, ...]
"""A plane, by its place along each of `Image.stack_axes`. With None for z, it is a z-stack."""

WHOLE = 0
"""The id of the region that is the whole image."""
_FEWEST_SLICES = 3


class View(StrEnum):
    """A way to show results."""

    PICTURE = "picture"
    SPHERES = "spheres"
    HISTOGRAM = "histogram"
    SOURCES = "sources"


class Estimated(Enum):
    """Asks for a PSF from the specimen, even where the file names its optics."""

    FROM_SPECIMEN = "specimen"


class Key(NamedTuple):
    """The place of one result. A region can have one by each method."""

    region: int
    channel: int
    plane: Index
    method: Method

    @property
    def indices(self) -> tuple[int, ...]:
        """The `plane` as an `Image` takes it: for a z-stack, without z."""
        return tuple(at for at in self.plane if at is not None)


@dataclass(frozen=True)
class NamedRegion:
    """A region as it is drawn now. Its results keep the outline that they were fitted with."""

    name: str
    outline: Outline | LabelMask | None = None
    own_plane: tuple[int, ...] = ()
    """The last indices of the plane that it lies on; none if it lies on every plane."""
    z_range: tuple[int, int] | None = None
    """Its first slice and the one after its last, in a 3-D fit. None is all of them."""


@dataclass(frozen=True)
class Pending:
    """A run that has given no result, or none yet."""

    state: Literal["queued", "running", "failed"]
    problem: str = ""


@dataclass(frozen=True)
class _Snapshot:
    records: Mapping[Key, RegionRecord]
    removed: Mapping[int, NamedRegion] = field(default_factory=dict)
    """The regions that the action went on to remove."""


class Document:
    """The work on one image, in all its channels.

    Regions have ids that outlast renaming. Channels are counted from 0, as in `Image`.
    """

    def __init__(self, image: Image, supplied_psf: PSF | None = None) -> None:
        self.image = image
        self.origin = ImageReference(image.name, scene=image.scene)
        """What a saved analysis says of the image's file."""
        self.channels = list(range(image.n_channels))
        """The channels that are open."""
        self.supplied_psf = supplied_psf
        """The PSF that comes with a sample image."""
        self.regions: dict[int, NamedRegion] = {WHOLE: NamedRegion(WHOLE_IMAGE)}
        self.records: dict[Key, RegionRecord] = {}
        """The results, oldest first. Where regions overlap, the newer is shown."""
        self.pending: dict[Key, Pending] = {}
        self.given_psfs: dict[int, PSF | Estimated | None] = {}
        """By channel, what the user has chosen. None, like no choice, is automatic."""
        self.refine = True
        self.wants_3d: bool | None = None
        """None until the user has chosen."""
        self.n_sources: dict[tuple[int, int, Method], int] = {}
        """By region, channel and method. One that is not here is chosen automatically."""
        self.estimates: dict[tuple[int, int], Estimate] = {}
        """By region and channel."""
        self.objects: WeakKeyDictionary[State, Objects] = WeakKeyDictionary()
        """Those found in each result, before any filter."""
        self.display, self.view = Display(), View.PICTURE
        self.history: History[_Snapshot] = History()
        self._ids = itertools.count(WHOLE + 1)
        self._psfs: dict[tuple[int, bool], ChannelPSF] = {}
        self._of_old_pixels: WeakSet[State] = WeakSet()
        self._saved: WeakSet[State] = WeakSet()

    # The image

    def set_image(self, image: Image) -> None:
        """Take a new description of the same pixels, such as another voxel size."""
        if image.space != self.image.space:
            self.objects.clear()
        if image.axes != self.image.axes:
            self._psfs.clear()
        self.image = image

    def note_new_pixels(self) -> None:
        """Mark every result as out of date, because the pixels have been replaced."""
        self._psfs.clear()
        self._of_old_pixels.update(result.states[0] for result in self._fitted())

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return tuple(int(self.image.data.shape[at]) for at in self.image.space.lateral.indices)

    @property
    def z_axis(self) -> int | None:
        """The stack axis that is z, or else the last one with no name, which may be."""
        letters = self.image.stack_letters
        found = [at for name in "IQZ" for at, letter in enumerate(letters) if letter == name]
        return found[-1] if found and self.image.stack_shape[found[-1]] > 1 else None

    @property
    def in_3d(self) -> bool:
        """Whether stacks are fitted as volumes.

        A calibrated z-stack is by default, unless it has a 2-D PSF or its slices lie too far apart.
        """
        if (axis := self.z_axis) is None or self.wants_3d is not None:
            return axis is not None and bool(self.wants_3d)
        flat = any(isinstance(psf, PSF) and psf.ndim == 2 for psf in self.given_psfs.values())
        deep = self.image.z_step_nm is not None and self.image.stack_shape[axis] >= _FEWEST_SLICES
        return deep and not flat and not self.slices_too_far_apart

    @property
    def slices_too_far_apart(self) -> bool:
        """Whether a channel has turned out to allow no 3-D PSF at this z step."""
        return not any(None in key.plane for key in self.records) and any(
            isinstance(psf.error, TooFewPlanes) and psf.choice.z_step_nm == self.image.z_step_nm
            for psf in self._psfs.values()
        )

    def is_fluorescence(self, channel: int) -> bool:
        return self.image.optics[channel].modality != "brightfield"

    # Regions

    def add_region(self, region: NamedRegion) -> int:
        """Add a region and return its id. A name that is missing or taken gets a number."""
        earlier = (each.removed.values() for each in self.history.snapshots)
        taken = {each.name for each in itertools.chain(self.regions.values(), *earlier)}
        numbered = (
            f"{region.name or 'Region'} {k}" for k in itertools.count(1 + bool(region.name))
        )
        name = next(n for n in itertools.chain([region.name], numbered) if n and n not in taken)
        self.regions[region_id := next(self._ids)] = replace(region, name=name)
        return region_id

    def move_region(
        self, region: int, outline: Outline | LabelMask, own_plane: tuple[int, ...] = ()
    ) -> None:
        """Give a region another outline. An N that was estimated for the old one goes."""
        old = self.regions[region]
        if (old.outline, old.own_plane) == (outline, own_plane):
            return
        self.regions[region] = replace(old, outline=outline, own_plane=own_plane)
        self.pending = {
            key: pending
            for key, pending in self.pending.items()
            if key.region != region or pending.state != "failed"
        }
        for (at, channel, method), count in list(self.n_sources.items()):
            estimate = self.estimates.get((at, channel))
            if at == region and estimate is not None and count == estimate.n_for(method):
                del self.n_sources[at, channel, method]
        self.estimates = {at: each for at, each in self.estimates.items() if at[0] != region}

    def rename_region(self, region: int, name: str) -> None:
        if not name or any(each.name == name for each in self.regions.values()):
            raise SupposeError(f'A region cannot be called "{name}". Give it a name of its own.')
        self.regions[region] = replace(self.regions[region], name=name)

    def remove(self, keys: Collection[Key] = (), regions: Collection[int] = ()) -> None:
        """Remove results, and regions with all of theirs. A region also goes with its last one."""
        kept = {k: r for k, r in self.records.items() if k not in keys and k.region not in regions}
        emptied = {key.region for key in keys} - {key.region for key in kept}
        gone = {at: self.regions[at] for at in ({*regions} | emptied) - {WHOLE}}
        if gone or len(kept) < len(self.records):
            self.history.record(Action("Remove"), _Snapshot(self.records, gone))
        elif keys and not emptied:
            raise SupposeError(
                "This row has no result, but its region has in other rows. Select those to remove "
                "them."
            )
        self.records = kept
        self.regions = {at: region for at, region in self.regions.items() if at not in gone}
        self.pending = {
            key: pending
            for key, pending in self.pending.items()
            if key not in keys and key.region not in gone
        }

    def undo(self) -> None:
        """Take back the last run or removal. Regions that were drawn since then stay."""
        before = self.history.undo()
        self.regions = dict(sorted({**self.regions, **before.removed}.items()))
        self.records = {k: r for k, r in before.records.items() if k.region in self.regions}

    # Planning

    def index_of(self, region: int, plane: tuple[int, ...]) -> Index:
        """Return what a fit of a region takes while a plane is on show: a plane, or its stack."""
        own = self.regions[region].own_plane[-len(plane) :] if plane else ()
        index: list[int | None] = [*plane[: len(plane) - len(own)], *own]
        if self.in_3d and (z := self.z_axis) is not None:
            index[z] = None
        return tuple(index)

    def z_range(self, key: Key) -> tuple[int, int] | None:
        """Return the first slice of a volume and the one after its last; None for a plane."""
        if None not in key.plane:
            return None
        return self.regions[key.region].z_range or (
            0,
            self.image.stack_shape[key.plane.index(None)],
        )

    def psf(self, channel: int, volume: bool, known: PSF | None = None) -> ChannelPSF:
        """Return the PSF of a channel. A `known` one stands until a choice changes."""
        image, given = self.image, self.given_psfs.get(channel) or self.supplied_psf
        choice = PSFChoice(
            given=given if isinstance(given, PSF) else None,
            optics=Optics() if given is Estimated.FROM_SPECIMEN else image.optics[channel],
            plane_shape=self.plane_shape,
            pixel_size_nm=image.pixel_size_nm,
            z_step_nm=image.z_step_nm if volume else None,
            refine=self.refine or not volume,
        )
        if known or (old := self._psfs.get((channel, volume))) is None or old.choice != choice:
            self._psfs[channel, volume] = ChannelPSF(choice, samples_of(image, channel), known)
        return self._psfs[channel, volume]

    def plan(self, key: Key, settings: Settings) -> PlannedFit:
        """Return the fit that is due at a place, with the settings of its method."""
        n_sources = self.n_sources.get((key.region, key.channel, key.method))
        psf = self.psf(key.channel, None in key.plane)
        return PlannedFit(self.image, self._blank(key), psf, replace(settings, n_sources=n_sources))

    def changes(self, key: Key, settings: Settings) -> list[Change]:
        """List what has changed since the result at a place was fitted."""
        record = self.records[key]
        assert record.result is not None
        new_pixels = record.result.states[0] in self._of_old_pixels
        return [Change.IMAGE] * new_pixels + self.plan(key, settings).changes_since(record)

    # Results

    def keep(self, key: Key, record: RegionRecord, action: Action) -> None:
        """Take a new result, as a part of an action that can be undone."""
        self.pending.pop(key, None)
        if key.region in self.regions:
            self.history.record(action, _Snapshot(self.records))
            self.records = {k: r for k, r in self.records.items() if k != key} | {key: record}

    def result(self, key: Key | None) -> Result | None:
        return self.records[key].result if key in self.records and key is not None else None

    def shown(self, method: Method) -> dict[Key, Result]:
        """Return the results that are drawn: where a place has one by each method, this one's."""
        return {
            key: record.result
            for key, record in self.records.items()
            if record.result is not None
            and (key.method == method or key._replace(method=method) not in self.records)
        }

    def comparable(self, key: Key) -> list[Key]:
        """List a region's results on all the planes of one channel, which share their Detail."""
        return [
            other
            for other in self.records
            if other._replace(plane=key.plane) == key
            and (None in other.plane) == (None in key.plane)
        ]

    def set_detail(self, key: Key, detail: int) -> None:
        """Show another state, and one as far from the automatic one on the other planes."""
        chosen = self.result(key)
        assert chosen is not None
        step, records = detail - chosen.automatic_detail, dict(self.records)
        for other in self.comparable(key):
            if (result := records[other].result) is not None:
                records[other] = replace(records[other], result=at_detail_step(result, step))
        self.records = records

    # Saving

    @property
    def n_unsaved(self) -> int:
        """How many results are in no saved analysis."""
        return sum(result.state not in self._saved for result in self._fitted())

    def note_saved(self, records: Iterable[RegionRecord]) -> None:
        self._saved.update(record.result.state for record in records if record.result is not None)

    def named(self, key: Key) -> RegionRecord:
        """Return the record at a place, under its region's present name."""
        return replace(self.records[key], name=self.regions[key.region].name)

    def to_analysis(self, on_show: Key, settings: Settings) -> Analysis:
        """Return all the work. Regions that have not been run lie in the place that is on show."""
        image, shown = self.image, self.shown(settings.method)
        records = [replace(self.named(key), shown=key in shown) for key in self.records]
        waiting = set(self.regions) - {key.region for key in self.records}
        if records or len(waiting) > 1:
            waiting.discard(WHOLE)
        records += [self._blank(on_show._replace(region=region)) for region in sorted(waiting)]
        source = replace(
            self.origin,
            shape=tuple(image.data.shape),
            axes=image.axes,
            pixel_size_nm=image.pixel_size_nm,
            z_step_nm=image.z_step_nm,
            frame_interval_s=image.frame_interval_s or self.origin.frame_interval_s,
        )
        psf = self.psf(on_show.channel, None in on_show.plane).psf
        return Analysis(source, records, psf, settings, self.display)

    def restore(self, analysis: Analysis) -> None:
        """Take the regions and results of a saved analysis of this image."""
        self.origin, self.display = analysis.source, analysis.display
        ids: dict[str, int] = {}
        for record in analysis.records:
            if record.outline is not None and record.name not in ids:
                ids[record.name] = self.add_region(NamedRegion(record.name, record.outline))
            region = WHOLE if record.outline is None else ids[record.name]
            if record.z_range is not None:
                self.regions[region] = replace(self.regions[region], z_range=record.z_range)
            if (result := record.result) is not None:
                method = result.settings.method
                key = Key(region, record.channel or 0, self._saved_index(record), method)
                self.records[key], self.wants_3d = record, record.z_range is not None
                if result.settings.n_sources:
                    self.n_sources[region, key.channel, method] = result.settings.n_sources
        self.note_saved(analysis.records)

    def trust_saved_psfs(self) -> None:
        """Have each channel keep the PSF of its last result, so that none is out of date."""
        for key, record in self.records.items():
            if record.result is not None:
                self.psf(key.channel, None in key.plane, known=record.result.psf)

    def _saved_index(self, record: RegionRecord) -> Index:
        index: list[int | None] = list(record.plane)
        if record.z_range is not None and (z := self.z_axis) is not None:
            index.insert(z, None)
        shape = self.image.stack_shape
        fits = len(index) == len(shape) and (None in index) == (record.z_range is not None)
        outside = any(at is not None and at >= n for at, n in zip(index, shape, strict=False))
        if not fits or outside or (record.channel or 0) not in self.channels:
            raise SupposeError(
                "Its results do not lie on the planes of the image that it describes."
            )
        return tuple(index)

    def _blank(self, key: Key) -> RegionRecord:
        region = self.regions[key.region]
        return RegionRecord(
            region.name,
            region.outline,
            key.indices,
            channel=None if self.image.channel_axis is None else key.channel,
            z_range=self.z_range(key),
        )

    def _fitted(self) -> list[Result]:
        return [record.result for record in self.records.values() if record.result is not None]
