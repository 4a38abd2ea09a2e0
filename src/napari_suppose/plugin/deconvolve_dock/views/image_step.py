"""Step 1: the image, its voxel size, and which of its channels and planes are run."""

from __future__ import annotations

from collections.abc import Sequence

from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QComboBox, QPushButton, QSpinBox

from napari_suppose.plugin.deconvolve_dock import result_layers
from napari_suppose.plugin.deconvolve_dock.channel import (
    COLOURS,
    ImageChannel,
    busiest,
    channels_of,
    family_of,
)
from napari_suppose.plugin.deconvolve_dock.views.planes import Planes
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.layers.calibration import NOTES_KEY, offered_space
from napari_suppose.plugin.layers.kinds import is_input
from napari_suppose.plugin.layers.pixel_size import set_pixel_size, set_z_step
from napari_suppose.plugin.qt.layer_choice import LayerChoice
from napari_suppose.plugin.qt.widgets import (
    Note,
    Step,
    button,
    number_box,
    show_value,
    tip,
    toggle,
)


def alone_toggle(workspace: Workspace) -> QPushButton:
    return toggle("Alone", "Show this channel alone. Press again for the others.", workspace.touch)


def can_be_alone(family: Sequence[ImageChannel]) -> bool:
    """The colours of an RGB image have layers of their own only once there is a result."""
    return len(family) > 1 and all(c.colour is None or "picture" in c.layers for c in family)


class ImageStep(Step):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__(1, "Image")
        self._workspace = workspace
        self._colour_is_chosen = False
        self._alone: ImageChannel | None = None
        self._were_lit: dict[ImageChannel, bool] = {}
        self.image = LayerChoice(workspace.viewer, is_input, "The image to sharpen.")
        self.alone_button = alone_toggle(workspace)
        self.pixel_size = number_box(
            "The width of a pixel in the specimen. It is read from the layer or its file; type it "
            "in if it is unknown or wrong, and the scale bar follows.",
            0,
            1e6,
            0,
            suffix=" nm pixels",
            at_lowest="pixel size unknown",
            decimals=2,
        )
        self.pixel_size.setButtonSymbols(QSpinBox.ButtonSymbols.NoButtons)
        self.confirm_button = button(
            "",
            "The layer or its file suggests this size, but the layer does not state it. If it is "
            "wrong, type the right one above.",
            self._confirm,
        )
        self.colour = tip(QComboBox(), "Each colour is fitted on its own, with its own PSF.")
        self.colour.addItems(["Which channel?", *COLOURS])
        self.planes, self.notes = Planes(workspace), Note()
        self.add(self.image, self.alone_button, self.pixel_size)
        for part in (self.confirm_button, self.colour, self.planes, self.notes):
            self.add(part)

        self.image.layer_changed.connect(self._on_image)
        self.pixel_size.valueChanged.connect(self._on_pixel_size)
        self.colour.currentIndexChanged.connect(self._on_colour)
        workspace.changed.connect(self.refresh)
        self._start_with_fluorescence()
        self._on_image()

    @property
    def needs_colour(self) -> bool:
        channel = self._workspace.channel
        is_rgb = channel is not None and channel.colour is not None
        return (
            is_rgb and not self.colour.currentIndex() and not self.planes.all_channels.isChecked()
        )

    def refresh(self) -> None:
        channel = self._workspace.channel
        if channel is not None:
            self._show_choice(channel)
        show_value(self.pixel_size, (channel and channel.pixel_size_nm) or 0)
        self.pixel_size.setEnabled(channel is not None)
        offered = channel and offered_space(channel.image)
        sizes = {"pixels": offered.pixel_size_nm, "z step": offered.z_step_nm} if offered else {}
        words = [f"{size:.4g} nm {what}" for what, size in sizes.items() if size]
        self.confirm_button.setText(f"Confirm {' and '.join(words)}")
        self.show_row(self.confirm_button, bool(words))
        self.show_row(self.colour, channel is not None and channel.colour is not None)
        self.show_row(self.planes, self.planes.refresh())
        self._show_alone(channel)
        # napari shows only the first words of what a reader has to say, and not for long.
        notes = () if channel is None else channel.image.metadata.get(NOTES_KEY, ())
        self.notes.say("\n".join(notes))

    def _start_with_fluorescence(self) -> None:
        if (image := self.image.layer) is not None and not channels_of(image)[0].is_fluorescence:
            family = family_of(image, self._workspace.viewer.layers)
            self.image.choose(next((c.image for c in family if c.is_fluorescence), image))

    def _show_choice(self, channel: ImageChannel) -> None:
        """A click in the table can choose another channel."""
        if self.image.layer is not channel.image:
            self.image.choose(channel.image)
        if channel.colour is not None and (self._colour_is_chosen or channel.records):
            with QSignalBlocker(self.colour):
                self.colour.setCurrentIndex(channel.colour + 1)

    def _show_alone(self, channel: ImageChannel | None) -> None:
        viewer, family = self._workspace.viewer, self._workspace.family
        possible = can_be_alone(family)
        self.alone_button.setVisible(possible)
        if self._alone is not None and self._alone not in family:
            self.alone_button.setChecked(False)
        alone = channel if possible and self.alone_button.isChecked() else None
        if alone is self._alone:
            return
        self._alone, lit = alone, self._were_lit
        original = any(result_layers.shows_original(viewer, each) for each in family)
        self._were_lit = {
            each: lit.get(each, result_layers.is_lit(viewer, each)) for each in family if alone
        }
        for each, on in (lit | {each: each is alone for each in self._were_lit}).items():
            if each.image is not None and each.image in viewer.layers:
                result_layers.light(viewer, each, on, original=original and each.colour is None)

    def _on_image(self) -> None:
        self._colour_is_chosen = False
        with QSignalBlocker(self.colour):
            self.colour.setCurrentIndex(0)
        if (channel := self._workspace.channel) is not None and channel.image is self.image.layer:
            return
        channels = [] if self.image.layer is None else channels_of(self.image.layer)
        self._workspace.use(busiest(channels))

    def _on_colour(self, index: int) -> None:
        self._colour_is_chosen = index > 0
        self._workspace.use(channels_of(self.image.layer)[max(index - 1, 0)])

    def _on_pixel_size(self, size_nm: float) -> None:
        workspace = self._workspace
        with QSignalBlocker(workspace):
            workspace.refresh()
        if size_nm > 0 and workspace.channel is not None:
            set_pixel_size(workspace.viewer, workspace.channel.image, size_nm)
        workspace.refresh()

    def _confirm(self) -> None:
        if (channel := self._workspace.channel) is None:
            return
        offered = offered_space(channel.image)
        if offered.z_step_nm:
            set_z_step(self._workspace.viewer, channel.image, offered.z_step_nm, offered.indices[0])
        self._on_pixel_size(offered.pixel_size_nm or 0)
