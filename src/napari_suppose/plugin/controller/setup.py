"""Requests about the image, its PSFs and the settings of a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args

from napari.layers import Layer
from qtpy.QtCore import QSettings

from napari_suppose.analysis.document import WHOLE
from napari_suppose.analysis.psf_choice import ChannelPSF
from napari_suppose.analysis.session import Scope
from napari_suppose.errors import SupposeError
from napari_suppose.fit.settings import Method, Search, Settings
from napari_suppose.plugin.controller.requests import Service, request
from napari_suppose.plugin.layers import calibration
from napari_suppose.plugin.layers.kinds import psf_of
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.layers.pixel_size import set_pixel_size, set_z_step
from napari_suppose.plugin.qt.docks import PLUGIN
from napari_suppose.plugin.qt.worker import JobRunner

if TYPE_CHECKING:
    from napari_suppose.plugin.controller.controller import Controller

_METHOD_KEY = "method"


class Setup(Service):
    """What Run is going to fit, and how."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._runner = JobRunner(controller)
        self._runner.failed.connect(self._on_psf_failed)
        self._asked: ChannelPSF | None = None
        self.psf_layers: list[Any] = []
        """The layers that carry a PSF for images."""
        if (method := _preferences().value(_METHOD_KEY)) in get_args(Method):
            self.session.settings = Settings(method=method)

    @request
    def choose_image(self, image: OpenImage, channel: int | None = None) -> None:
        """Choose an image. Another one's layer must not stay selected, or its tools would be."""
        own = [*image.regions.shapes, image.of_channel(channel or 0).part.layer]
        if image is not self.controller.image and own[0] in self.viewer.layers:
            self.viewer.layers.selection.active = own[0]
        self.controller.choose(image, channel)

    @request
    def set_pixel_size(self, size_nm: float) -> None:
        if size_nm > 0:
            set_pixel_size(self.viewer, self.layers.part.layer, size_nm)

    @request
    def set_z_step(self, step_nm: float) -> None:
        part, axis = self.layers.part, self.document.z_axis
        if step_nm > 0 and axis is not None:
            set_z_step(self.viewer, part.layer, step_nm, part.axis(axis))

    @request
    def confirm_voxel_size(self) -> None:
        """Take the size that the layer suggests and does not state."""
        offered = calibration.offered_space(self.layers.part.layer)
        self.set_z_step(offered.z_step_nm or 0)
        self.set_pixel_size(offered.pixel_size_nm or 0)

    @request
    def set_channel_slider(self, axis: int | None) -> None:
        """Say which unnamed axis of the layer runs through channels."""
        if self.document.records or self.document.pending:
            raise SupposeError("Remove this image's results before you change what its axes mean.")
        self.image.use_slider(axis)

    @request
    def set_3d(self, in_3d: bool) -> None:
        self.document.wants_3d = in_3d

    @request
    def set_scope(self, scope: Scope) -> None:
        self.session.scope = scope

    @request
    def set_refine(self, refine: bool) -> None:
        self.document.refine = refine

    @request
    def choose_psf(self, source: Any) -> None:
        """Give the chosen channel a PSF layer, `Estimated.FROM_SPECIMEN`, or None for automatic."""
        image, channel = self.image, self.session.channel
        image.psf_layers.pop(channel, None)
        image.document.given_psfs[channel] = psf_of(source) if isinstance(source, Layer) else source
        if isinstance(source, Layer):
            image.psf_layers[channel] = source

    @request
    def use_measured_psf(self, layer: Any, beads: Any = None) -> None:
        """Give a PSF to the specimen. That is the image of the `beads` only if no other is open."""
        images = self.controller.images
        own = next((image for image in images if image.owner_of(beads)), None)
        others = [image for image in images if image is not own]
        if own is not None and others:
            if self.controller.image is own:
                # Beads in several colours are likely to be in the order of the specimen's.
                self.controller.choose(others[-1], calibration.channel_of(beads))
            own.restrict(())
        if images:
            self.choose_psf(layer)
            if (key := self.session.key) is not None and key.region != WHOLE:
                self.controller.regions.go_to(key)
                self.controller.regions.start_drawing("pan_zoom")

    @request
    def set_method(self, method: Method) -> None:
        """Choose the method, now and the next time that napari starts."""
        self.change_settings(method=method)
        _preferences().setValue(_METHOD_KEY, method)

    @request
    def change_settings(self, /, **changes: Any) -> None:
        """Change fields of `Settings`, or of its `Search`."""
        settings = self.session.settings
        search = {name: changes.pop(name) for name in list(changes) if hasattr(Search, name)}
        self.session.settings = replace(
            settings, search=replace(settings.search, **search), **changes
        )

    @request
    def set_n_sources(self, count: int) -> None:
        """Set N for the selected regions. 0 leaves it to the fit."""
        for region in self.session.chosen_regions:
            place = (region, self.session.channel, self.session.settings.method)
            self.document.n_sources.pop(place, None)
            if count:
                self.document.n_sources[place] = count

    def hand_out_psfs(self) -> None:
        """Give the chosen channel a new PSF layer, or a spare one if it has no choice yet."""
        image, channel, before = self.image, self.session.channel, self.psf_layers
        carried = ((layer, psf_of(layer)) for layer in self.viewer.layers)
        self.psf_layers = [layer for layer, psf in carried if psf is not None and psf.ndim > 1]
        # The image of the beads was on show when their PSF was made, but has no use for it.
        users = [each for each in self.controller.images if each.document.records or each is image]
        used = [layer for each in users for layer in each.psf_layers.values()]
        document = image.document
        decided = channel in document.given_psfs or document.records or document.supplied_psf
        spare = [layer for layer in self.psf_layers if layer not in used + before * bool(decided)]
        if spare:
            self.choose_psf(spare[-1])

    def update(self) -> None:
        """Work out the PSF on show, and then those that results are compared with."""
        document, key = self.session.document, self.session.key
        keys = [key, *document.records] if document is not None and key is not None else []
        places = dict.fromkeys((key.channel, None in key.plane) for key in keys)
        ready = document is not None and not (document.in_3d and not document.image.z_step_nm)
        psfs = [self.document.psf(*place) for place in places if ready]
        due = next((psf for psf in psfs if not psf.is_ready), None)
        if due is not self._asked or not self._runner.busy:
            self._runner.abandon()
            self._asked = due
            if due is not None:
                self._runner.start(lambda job: due.get(job.cancel), self.controller.refresh_soon)

    def _on_psf_failed(self, problem: str) -> None:
        if self._asked is not None and not self._asked.is_ready:
            self._asked.error = SupposeError(problem)
        self.controller.refresh_soon()


def _preferences() -> QSettings:
    return QSettings(QSettings.Format.IniFormat, QSettings.Scope.UserScope, PLUGIN, "dock")
