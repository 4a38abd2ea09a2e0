"""All the open images, and what the user has chosen among them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from enum import StrEnum
from functools import cached_property
from weakref import WeakKeyDictionary

from psygnal import Signal

from napari_suppose.analysis.document import WHOLE, Document, Index, Key
from napari_suppose.analysis.plan import Change, PlannedFit
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import Result
from napari_suppose.fit.settings import Method, Search, Settings
from napari_suppose.quality.objects import ObjectFilter, Objects

NO_IMAGE = "Open an image, or try one from File > Open Sample > SUPPOSe."
QUICK_PIXELS = 2**15
"""The states for the Detail slider double a fit's time, so a larger run goes without at first."""
_MOST_EXPLORED_PIXELS = 2**23
GRADIENT_FIELDS = ("repulsion", "gradient_steps")
"""The fields of `Search` that belong to the gradient fit. The others are the genetic search's."""


class Status(StrEnum):
    """The state of a row of the region table. Its value is the word for the user."""

    NOT_RUN = "not run"
    QUEUED = "queued"
    RUNNING = "running"
    FAILED = "failed"
    OUT_OF_DATE = "out of date"
    STOPPED = "stopped"
    CHECK = "check"
    DONE = "done"


@dataclass(frozen=True)
class Scope:
    """Which planes and channels Run takes, beside those on show."""

    all_channels: bool = False
    axis: int | None = None
    """The stack axis of a range of planes."""
    first: int = 0
    stop: int = 0


@dataclass(frozen=True, eq=False)
class Row:
    """One place in the region table."""

    document: Document
    key: Key
    settings: Settings

    @property
    def result(self) -> Result | None:
        return self.document.result(self.key)

    @cached_property
    def changes(self) -> list[Change]:
        return [] if self.result is None else self.document.changes(self.key, self.settings)

    @property
    def status(self) -> Status:
        if pending := self.document.pending.get(self.key):
            return Status(pending.state)
        if (result := self.result) is None:
            return Status.NOT_RUN
        if self.changes:
            return Status.OUT_OF_DATE
        if result.stop_reason == "stopped":
            return Status.STOPPED
        return Status.CHECK if result.warnings else Status.DONE


class Session:
    """The model under the Deconvolve dock. Whoever changes it emits `changed` when done."""

    changed = Signal()

    def __init__(self) -> None:
        self.documents: list[Document] = []
        self.document: Document | None = None
        """The chosen image."""
        self.channel = 0
        self.plane: tuple[int, ...] = ()
        """The plane on show, along the chosen image's stack axes."""
        self.selected: list[int] = []
        """The regions that Run takes. The last is the one whose N and result are shown."""
        self.scope, self.settings, self.object_filter = Scope(), Settings(), ObjectFilter()
        self._filtered: WeakKeyDictionary[Objects, tuple[ObjectFilter, Objects]] = (
            WeakKeyDictionary()
        )

    def choose(self, document: Document | None, channel: int | None = None) -> None:
        """Choose an image. Its channel is by default one that has results, or else a dye."""
        if document is not self.document:
            self.selected, self.scope = [], Scope(self.scope.all_channels)
            self.plane = (0,) * len(document.image.stack_shape) if document else ()
        self.document = document
        if document is not None:
            fitted = [key.channel for key in document.records]
            dyes = filter(document.is_fluorescence, document.channels)
            choices = (channel, *fitted[-1:], *dyes, *document.channels)
            self.channel = next(each for each in choices if each in document.channels)

    @property
    def regions(self) -> list[int]:
        """The regions that are listed. The whole image is among them only where it matters."""
        if self.document is None:
            return []
        drawn = [region for region in self.document.regions if region != WHOLE]
        used = {key.region for key in (*self.document.records, *self.document.pending)}
        return drawn + [WHOLE] * (not drawn or WHOLE in used or WHOLE in self.selected)

    @property
    def chosen_regions(self) -> list[int]:
        """The selected regions, or else the last one that is listed."""
        regions = self.regions
        return [region for region in self.selected if region in regions] or regions[-1:]

    def key_of(self, region: int) -> Key:
        """Return a region's place on the channel and plane on show, by the chosen method."""
        assert self.document is not None
        index = self.document.index_of(region, self.plane)
        return Key(region, self.channel, index, self.settings.method)

    @property
    def key(self) -> Key | None:
        """The place of the last selected region."""
        return None if self.document is None else self.key_of(self.chosen_regions[-1])

    @property
    def shown_key(self) -> Key | None:
        """The place of the result that is drawn there, which may be the other method's."""
        if self.document is None or (key := self.key) is None:
            return None
        places = (key, key._replace(method="genetic"), key._replace(method="hybrid"))
        return next((place for place in places if place in self.document.records), None)

    @property
    def result(self) -> Result | None:
        return None if self.document is None else self.document.result(self.shown_key)

    def settings_for(self, method: Method) -> Settings:
        """Return the settings without the other method's, which must not outdate a result."""
        search, gradient = self.settings.search, method == "hybrid"
        own = [each.name for each in fields(Search) if (each.name in GRADIENT_FIELDS) == gradient]
        kept = Search(**{name: getattr(search, name) for name in own})
        return replace(self.settings, method=method, search=kept)

    def row(self, key: Key) -> Row:
        assert self.document is not None
        return Row(self.document, key, self.settings_for(key.method))

    def rows(self) -> list[Row]:
        """List each result, each run to come, and each region in the place on show."""
        if (document := self.document) is None:
            return []
        order = {region: at for at, region in enumerate(self.regions)}
        keys = {*document.records, *document.pending, *map(self.key_of, order)}

        def position(key: Key) -> tuple[object, ...]:
            plane = [-1 if at is None else at for at in key.plane]
            return order[key.region], key.channel, plane, key.method

        return [self.row(key) for key in sorted(keys, key=position)]

    def objects(self, document: Document, result: Result) -> Objects | None:
        """Return the objects of a result that pass the filter; None if they are not found yet."""
        found = document.objects.get(result.state)
        if found is None or self.object_filter == ObjectFilter():
            return found
        if found not in self._filtered or self._filtered[found][0] != self.object_filter:
            # A copy, since a value that is its own weak key would never be freed.
            self._filtered[found] = self.object_filter, replace(found.filtered(self.object_filter))
        return self._filtered[found][1]

    def ready(self) -> Document:
        """Return the chosen image, or raise what keeps it from being fitted."""
        if (document := self.document) is None:
            raise SupposeError(NO_IMAGE)
        if document.in_3d and document.image.z_step_nm is None:
            raise SupposeError(
                "A 3-D fit needs the distance between the planes. Type the z step in step 1."
            )
        return document

    def plan(self, regions: list[int]) -> dict[Key, PlannedFit]:
        """Plan the fits of these regions on all the channels and planes in the scope."""
        document, scope = self.ready(), self.scope
        if scope.axis is not None and scope.first >= scope.stop:
            raise SupposeError(
                f"The planes go from {scope.first + 1} to {scope.stop}. Put the lower first."
            )
        dyes = filter(document.is_fluorescence, document.channels if scope.all_channels else ())
        channels = sorted({self.channel, *dyes})
        keys = [
            key._replace(channel=channel, plane=plane)
            for key in map(self.key_of, regions)
            for plane in self._planes(key.plane)
            for channel in channels
        ]
        keys = [key for key in keys if not document.image.is_missing(key.indices, key.channel)]
        if not keys:
            raise SupposeError("The microscope never took this plane. Go to another.")
        fits = {key: document.plan(key, self.settings_for(key.method)) for key in keys}
        quick = not document.in_3d and sum(fit.size for fit in fits.values()) <= QUICK_PIXELS
        return {key: replace(fit, explore=quick) for key, fit in fits.items()}

    def plan_details(self) -> dict[Key, PlannedFit]:
        """Plan the shown result again with other Details, on each plane that shares its slider."""
        document, key = self.ready(), self.shown_key
        keys = [] if key is None else document.comparable(key)
        fits = {key: document.plan(key, self.settings_for(key.method)) for key in keys}
        if sum(fit.size for fit in fits.values()) > _MOST_EXPLORED_PIXELS:
            raise SupposeError(
                "This is too large to keep at several Details. Find the Detail on a smaller "
                "region, then change Smoothing under Settings."
            )
        return {key: replace(fit, explore=True) for key, fit in fits.items()}

    def _planes(self, plane: Index) -> list[Index]:
        axis = self.scope.axis
        if axis is None or plane[axis] is None:
            return [plane]
        places = range(self.scope.first, self.scope.stop)
        return [(*plane[:axis], at, *plane[axis + 1 :]) for at in places]
