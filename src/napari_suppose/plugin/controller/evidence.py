"""The evidence on the shown result: its resolution, line profiles, checks and the report."""

from __future__ import annotations

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Shapes

from napari_suppose.analysis import naming
from napari_suppose.analysis.document import Key
from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.published.optimal_n import Estimate, bound_of
from napari_suppose.fit.result import Result, State
from napari_suppose.io.atomic import write_text
from napari_suppose.io.export.tables import save_table
from napari_suppose.plugin.controller.jobs import Job
from napari_suppose.plugin.controller.requests import Service, request
from napari_suppose.plugin.layers import placement
from napari_suppose.plugin.layers.drawing import on_whole_planes
from napari_suppose.plugin.layers.kinds import DERIVED, OVER
from napari_suppose.plugin.layers.open_image import CHECK, OpenImage
from napari_suppose.plugin.layers.overlay import follow_image, options_over
from napari_suppose.plugin.qt.worker import JobHandle, JobRunner
from napari_suppose.quality.agreement import agreement_map
from napari_suppose.quality.profile import LineProfile, line_profile, profile_rows
from napari_suppose.quality.resolution import Resolution, resolution_of
from napari_suppose.render import Picture
from napari_suppose.report.contrast import AGREEMENT_COLOURS, RESIDUAL_LIMIT, display_limits

if TYPE_CHECKING:
    from napari_suppose.plugin.controller.controller import Controller

LINE_LAYER = "Line profile"


class Check(StrEnum):
    """A picture to judge a fit by. Its value is its name for the user."""

    RESIDUAL = "Residual"
    BACKGROUND = "Background"
    MODEL = "Model"
    AGREEMENT = "Agreement"


class Measured(NamedTuple):
    """A result's measured resolution, and the published bound if it has sources."""

    resolution: Resolution
    bound: Estimate | None


class Evidence(Service):
    """What it shows follows the result on show. What took long is kept for each result."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.profiles: dict[int, LineProfile] = {}
        """By channel, along the user's line."""
        self.line_problem = ""
        self.line_layer: Any = None
        self._measured: WeakKeyDictionary[State, Measured] = WeakKeyDictionary()
        self._agreements: WeakKeyDictionary[State, Picture] = WeakKeyDictionary()
        self._check: Check | None = None
        self._checked: object = None
        self._profiled: object = None
        self._check_runner, self._line_runner = JobRunner(controller), JobRunner(controller)
        self._check_runner.failed.connect(controller.fail)
        self._line_runner.failed.connect(self._on_bad_line)

    @property
    def check(self) -> Check | None:
        """The check that is in sight."""
        image = self.controller.image
        layer = image and image.overlays.get((self.layers, CHECK))
        return self._check if layer is not None and layer.visible else None

    def measured(self, result: Result) -> Measured | None:
        return self._measured.get(result.states[result.automatic_detail])

    @request
    def measure_resolution(self) -> None:
        result = self._shown()[1]
        work, done = partial(_measure, result), partial(self._keep, result)
        self.controller.jobs.add(Job("Simulating pairs of lines", work, done))

    @request
    def toggle_check(self, check: Check) -> None:
        """Lay a check over the result, or take it off."""
        key, result = self._shown()
        hide, self._check, self._checked = self.check is check, check, None
        self.image.hide_overlays(CHECK)
        if hide:
            self._check = None
        elif check is Check.AGREEMENT and result.state not in self._agreements:
            pixels = self.document.plan(key, result.settings).pixels
            self.controller.jobs.add(
                Job(
                    "Fitting copies of the image with independent noise",
                    lambda job: agreement_map(result, pixels, job.report, job.cancel),
                    partial(self._agreements.__setitem__, result.state),
                )
            )

    @request
    def draw_line(self) -> None:
        """Hand the user the tool for a line. In a volume it may be drawn from the side."""
        volume, image, dims = (
            None in self._shown()[0].plane,
            self.layers.part.layer,
            self.viewer.dims,
        )
        self.image.hide_overlays(CHECK)
        dims.ndisplay, dims.order = 2, dims.order if volume else tuple(range(dims.ndim))
        ndim, layers, old = image.ndim if volume else 2, self.viewer.layers, self.line_layer
        if old in layers and (old.ndim, old.metadata[OVER]) != (ndim, image.unique_id):
            layers.remove(old)
        if old not in layers:
            over = (placement.transform_over if volume else placement.flat_transform_over)(image)
            metadata = {DERIVED: True, OVER: image.unique_id}
            self.line_layer = Shapes(ndim=ndim, name=LINE_LAYER, metadata=metadata, **over)
            self.line_layer.current_edge_color, self.line_layer.current_edge_width = "cyan", 0.4
            placement.add_layer(self.viewer, self.line_layer)
        layers.move(layers.index(self.line_layer), len(layers))
        layers.selection.active = self.line_layer
        self.line_layer.visible, self.line_layer.mode = True, "add_line"

    @request
    def save_profiles(self, path: Path, overwrite: bool) -> None:
        named = {
            naming.channel_name(self.document, at) or "image": p for at, p in self.profiles.items()
        }
        save_table(profile_rows(named), path, overwrite=overwrite)
        self.controller.say(f"Saved {path}")

    @request
    def save_report(self, path: Path, overwrite: bool) -> None:
        """Write the report, measuring the resolution first if that has not been done."""
        (key, result), document = self._shown(), self.document
        image, known = document.image, self.measured(result)
        parts: dict[str, Any] = {
            "name": document.regions[key.region].name,
            "source_name": image.name if image.path is None else image.path.name,
            "pixel_size_nm": image.pixel_size_nm,
            "channel": naming.channel_name(document, key.channel),
            "plane": naming.planes(document, key),
            "haze": document.display.haze,
            "agreement": self._agreements.get(result.state),
            "profile": self.profiles.get(key.channel),
        }

        def work(job: JobHandle) -> Measured | None:
            from napari_suppose.report.page import report_html  # matplotlib is slow to import

            if (measured := known or _measure(result, job)) is not None:
                text = report_html(result, resolution=measured.resolution, **parts)
                if not job.cancel.is_set():
                    write_text(path, text, overwrite=overwrite)
            return measured

        def done(measured: Measured | None) -> None:
            self._keep(result, measured)
            self.controller.say(f"Saved {path}")

        self.controller.jobs.add(Job("Writing the report", work, done))

    def update(self) -> None:
        self._update_check()
        self._update_profiles()

    def _shown(self) -> tuple[Key, Result]:
        key, result = self.session.shown_key, self.session.result
        if key is None or result is None:
            raise SupposeError("There is no result here yet. Run this region first.")
        return key, result

    def _keep(self, result: Result, measured: Measured | None) -> None:
        if measured is not None:
            self._measured[result.states[result.automatic_detail]] = measured

    def _update_check(self) -> None:
        """Draw the check of the result on show. That of another result never stays in sight."""
        key, result = self.session.shown_key, self.session.result
        if self._checked is not None and not self._check_runner.busy and self.check is None:
            self._check = None  # the user has hidden it, or has gone to another channel
        agreement = self._agreements.get(result.state) if result else None
        wanted = (self._check, result and result.state, agreement)
        if wanted == self._checked:
            return
        self._checked = None
        self._check_runner.abandon()
        for image in self.controller.images:
            image.hide_overlays(CHECK)
        if (
            (check := self._check)
            and key
            and result
            and (agreement or check is not Check.AGREEMENT)
        ):
            self._checked = wanted
            lay = partial(self._lay, self.image, key, check)
            self._check_runner.start(lambda _: _picture_of(check, result, agreement), lay)

    def _lay(self, image: OpenImage, key: Key, check: Check, drawn: _Drawn) -> None:
        (picture, colormap, limits), layers = drawn, image.of_channel(key.channel)
        axes = (*layers.part.index(key.channel, key.plane), None, None)
        sides, firsts = iter(picture.sides), iter(picture.origin)
        step = [next(sides) if at is None else 1.0 for at in axes]
        origin = [next(firsts) if at is None else at for at in axes]
        data = picture.data[tuple(slice(None) if at is None else np.newaxis for at in axes)]
        options = options_over(layers.part.layer, step, origin)
        if (layer := image.overlays.get((layers, CHECK))) is None:
            layer = ImageLayer(data, rgb=False, blending="translucent_no_depth", **options)
            image.add_overlay(layers, CHECK, layer)
        layer.data, layer.name, layer.metadata = data, check.value, options["metadata"]
        follow_image([layer], layers.part.layer)
        layer.contrast_limits = layer.contrast_limits_range = limits
        layer.colormap, layer.visible = colormap, True
        self.controller.refresh_soon()

    def _update_profiles(self) -> None:
        """Measure along the selected or last line, in each channel that has a result there."""
        layer, key, ends = self.line_layer, self.session.shown_key, None
        results: dict[int, Result] = {}
        if key is not None and layer in self.viewer.layers:
            lines = [at for at, shape in enumerate(layer.data) if len(shape) == 2]
            chosen = [at for at in lines if at in layer.selected_data] or lines
            ends = self._to_pixels(key, layer.data[chosen[-1]]).tolist() if chosen else None
            shown = self.document.shown(self.session.settings.method)
            here = (key.region, key.plane)
            results = {k.channel: r for k, r in shown.items() if (k.region, k.plane) == here}
        if ends is None:
            self._line_runner.abandon()
            self.profiles, self.line_problem, self._profiled = {}, "", None
            return
        size, haze = self.document.image.pixel_size_nm, self.document.display.haze
        wanted = (ends, [result.state for result in results.values()], size, haze)
        if wanted != self._profiled and not self._line_runner.busy:
            self._profiled = wanted
            start, end = ends
            self._line_runner.start(
                lambda _: {
                    at: line_profile(results[at], start, end, size, haze=haze)
                    for at in sorted(results)
                },
                self._show_profiles,
            )

    def _to_pixels(self, key: Key, vertices: Floats) -> Floats:
        viewer, layer, part = self.viewer, self.line_layer, self.layers.part
        pixels = placement.mapped(placement.between(viewer, layer, part.layer), vertices)
        if None not in key.plane:
            return pixels
        points = [viewer.dims.point] * len(vertices)
        if layer.ndim == part.layer.ndim:
            points = [
                (placement.to_world(viewer, layer) @ [*vertex, 1])[:-1] for vertex in vertices
            ]
        z = part.axis(key.plane.index(None))
        return np.column_stack(
            [[placement.place_at(viewer, part.layer, at)[z] for at in points], pixels]
        )

    def _show_profiles(self, profiles: dict[int, LineProfile], problem: str = "") -> None:
        self.profiles, self.line_problem = profiles, problem
        self.controller.refresh_soon()

    def _on_bad_line(self, problem: str) -> None:
        self._show_profiles({}, problem)


_Drawn: TypeAlias = tuple[Picture, str, tuple[float, float]]
"""A picture, its colormap and its contrast limits."""


def _picture_of(check: Check, result: Result, agreement: Picture | None) -> _Drawn:
    if check is Check.AGREEMENT and agreement is not None:
        return on_whole_planes(agreement, np.mean), AGREEMENT_COLOURS, (0.0, 1.0)
    if check is Check.RESIDUAL:
        picture = Picture.of_pixels(result.residual_in_noise, result.region)
        return picture, "coolwarm", (-RESIDUAL_LIMIT, RESIDUAL_LIMIT)
    values = result.model if check is Check.MODEL else result.background
    picture = Picture.of_pixels(np.where(result.region.pixels, values, np.nan), result.region)
    return picture, "gray", display_limits(result.image)


def _measure(result: Result, job: JobHandle) -> Measured | None:
    if (resolution := resolution_of(result, job.report, job.cancel)) is None:
        return None
    automatic = result.at_detail(result.automatic_detail)
    return Measured(resolution, bound_of(automatic) if automatic.n_sources else None)
