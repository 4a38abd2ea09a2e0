"""Step 2: the PSF of the chosen channel, and where it came from."""

from __future__ import annotations

import statistics
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QCheckBox, QComboBox, QLabel

from napari_suppose.analysis.document import Estimated
from napari_suppose.analysis.psf_choice import PSFChoice
from napari_suppose.io.image import Image
from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.qt.docks import MEASURE_PSF, open_dock
from napari_suppose.plugin.qt.text import TextBox
from napari_suppose.plugin.qt.widgets import Step, button, narrow, show_items, tip
from napari_suppose.psf.model import PSF, Basis
from napari_suppose.psf.summary import GAMMA, sections
from napari_suppose.report import wording

_SOURCES = {"Automatic": None, "From the specimen": Estimated.FROM_SPECIMEN}
_SECTION_HEIGHT = 46


class PSFStep(Step):
    def __init__(self, controller: Controller) -> None:
        super().__init__(2, "PSF: how your microscope blurs")
        self._controller, setup = controller, controller.setup
        self._sources: list[Any] = []
        self._drawn: PSF | None = None
        self.choice = tip(
            narrow(QComboBox()),
            "Automatic takes the optics that the file names, or else estimates the PSF from the "
            "specimen. The PSF layers that are open follow. Each channel keeps its own choice.",
        )
        self.refine = tip(
            QCheckBox("Refine"),
            "Fit with the aberration that this stack bears out, found once for each channel.",
        )
        self.measure = button(
            "Measure…",
            "Opens Measure PSF: from beads, from the NA and wavelength, or from a typed width.",
            lambda: open_dock(controller.viewer, MEASURE_PSF),
        )
        self.note = TextBox(lines=2)
        self.section = tip(
            QLabel(), "The PSF from the side, with z running down. Faint light is brightened."
        )
        self.section.setFixedSize(_SECTION_HEIGHT, _SECTION_HEIGHT)
        self.section.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.add(self.choice, self.refine, self.measure)
        self.add(self.note, self.section)
        self.choice.activated.connect(lambda at: setup.choose_psf(self._sources[at]))
        self.refine.clicked.connect(lambda on: setup.set_refine(on))

    def refresh(self) -> None:
        image, channel = self._controller.image, self._controller.session.channel
        layers = self._controller.setup.psf_layers
        self._sources = [*_SOURCES.values(), *layers]
        chosen = image and (image.psf_layers.get(channel) or image.document.given_psfs.get(channel))
        titles = [*_SOURCES, *(layer.name for layer in layers)]
        show_items(
            self.choice, titles, self._sources.index(chosen) if chosen in self._sources else 0
        )
        self.choice.setEnabled(image is not None)
        in_3d = image is not None and image.document.in_3d
        self.refine.setVisible(in_3d)
        self.refine.setChecked(image is None or image.document.refine)
        self.section.setVisible(in_3d)
        self.note.set_lines(3 if in_3d else 2)
        asked = image.document.psf(channel, in_3d) if image else None
        psf = asked.psf if asked else None
        if image is None or asked is None or (in_3d and not asked.choice.z_step_nm):
            self.note.say("")
        elif psf is None:
            self.note.say(
                "There is none yet. Read why above Run." if asked.error else "Working it out…"
            )
        else:
            self.note.say(_described(psf, asked.choice, image.document.image))
        if psf is not self._drawn:
            self._drawn = psf
            self.section.setPixmap(_side_view(psf) if psf and psf.ndim == 3 else QPixmap())


def _described(psf: PSF, choice: PSFChoice, image: Image) -> str:
    width = wording.length(statistics.fmean(psf.fwhm[-2:]), image.pixel_size_nm)
    depth = f", {wording.depth(psf.fwhm[0], image.z_step_nm)} in z" if psf.ndim == 3 else ""
    unsized = (
        isinstance(choice.given, PSF)
        and not choice.given.pixel_size_nm
        and psf.basis is not Basis.TYPED
    )
    assumed = " It has no pixel size, so this image's is assumed." * bool(
        unsized and image.pixel_size_nm
    )
    return f"FWHM {width}{depth}, {psf.origin}.{assumed}"


def _side_view(psf: PSF) -> QPixmap:
    section = sections(psf)[1]
    shown = (np.maximum(section.values, 0) / section.values.max()) ** GAMMA
    colours = np.ascontiguousarray(pg.colormap.get("inferno").map(shown, mode="byte"))
    picture = QImage(
        colours.tobytes(), shown.shape[1], len(shown), QImage.Format.Format_RGBA8888
    ).copy()
    scale = _SECTION_HEIGHT / max(section.width, section.height)
    size = QSize(round(scale * section.width), round(scale * section.height))
    return QPixmap.fromImage(
        picture.scaled(size, transformMode=Qt.TransformationMode.SmoothTransformation)
    )
