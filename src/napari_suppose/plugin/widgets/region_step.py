"""Step 3: drawing regions, and their table."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import cast

from napari.layers import Labels
from qtpy.QtWidgets import QCheckBox, QFileDialog, QLabel, QMenu, QPushButton

from napari_suppose.analysis import naming
from napari_suppose.analysis.document import WHOLE, Key
from napari_suppose.analysis.session import Row, Session
from napari_suppose.io.readers.labels import LABEL_SUFFIXES
from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.layers.kinds import is_input
from napari_suppose.plugin.qt.table import TextTable
from napari_suppose.plugin.qt.widgets import Step, button, tip
from napari_suppose.plugin.widgets.image_step import plane_box, show_range
from napari_suppose.report.wording import MEANINGS

TOOLS = {
    "Rectangle": ("add_rectangle", "Drag over the image to draw a region."),
    "Ellipse": ("add_ellipse", "Drag over the image to draw a region."),
    "Polygon": ("add_polygon", "Click each corner, and double-click the last."),
    "Move": ("select", "Drag a region, or its handles to resize or turn it."),
}
_COLUMNS = {
    "Region": "Double-click a name to change it.",
    "Where": "The channel and the planes, counted from 1 as in Fiji and in the exports.",
    "Method": "A region keeps a result by each method. Click a row to see that one.",
    "N": MEANINGS["N"],
    "Fit": "How far the result, blurred again, is from the image, over what the noise and the "
    "PSF's error explain. About 1 is a good fit.",
    "Objects": "How many pass the filter in the Evidence tab.",
    "State": '"check" has a warning to read; "out of date" was fitted with another region, PSF or '
    "settings.",
}


class RegionStep(Step):
    def __init__(self, controller: Controller) -> None:
        super().__init__(3, "Regions")
        self._controller, regions = controller, controller.regions
        self.rows: list[Row] = []
        self._picked: tuple[object, list[Key]] = (None, [])
        """What was on show when the user selected several rows, and those rows."""
        self.tools = {
            name: button(name, tooltip, partial(regions.start_drawing, mode))
            for name, (mode, tooltip) in TOOLS.items()
        }
        self.cells = tip(
            QPushButton("Cells"), "Make a region of each label of a Labels layer, as from Cellpose."
        )
        self.cells.setMenu(menu := QMenu(self))
        menu.aboutToShow.connect(self._offer_labels)
        self.table = TextTable(
            "Click a row to go there. Ctrl-click to select several.", editable=True
        )
        self.z_range = (
            plane_box("The first slice of the selected regions."),
            plane_box("Their last slice."),
        )
        self.preview = tip(
            QCheckBox("Live preview"),
            "While you drag or resize a region it is fitted again, like a magnifying glass.",
        )
        self.whole = button("Whole", "Choose the whole image.", partial(regions.select, [WHOLE]))
        self.remove = button(
            "Remove",
            "Remove the selected rows. A region goes with its last result.",
            lambda: regions.remove([self.rows[at].key for at in self.table.selected_rows]),
        )
        self.undo = button("Undo", "", regions.undo)
        self.add(*self.tools.values(), self.cells)
        self.add(self.table)
        self._z_row = self.add(QLabel("Slices of this region, first and last"), *self.z_range)
        self.add(self.preview, self.whole, self.remove, self.undo)
        self.table.picked.connect(self._on_picked)
        self.table.edited.connect(lambda at, name: regions.rename(self.rows[at].key.region, name))
        self.preview.clicked.connect(lambda on: controller.runs.set_preview(on))
        first, last = self.z_range
        first.valueChanged.connect(lambda at: regions.set_z_range(at - 1, max(at, last.value())))
        last.valueChanged.connect(lambda at: regions.set_z_range(min(first.value(), at) - 1, at))

    def refresh(self) -> None:
        session = self._controller.session
        document, key = session.document, session.key
        self.setEnabled(document is not None)
        self.rows = rows = session.rows()
        both = len({row.key.method for row in rows}) > 1
        self.table.show_rows(_COLUMNS, len(rows), lambda at: _cells(session, rows[at], both))
        on_show = list(map(session.key_of, session.chosen_regions))
        marked = self._picked[1] if self._picked[0] == on_show else on_show
        self.table.mark([at for at, row in enumerate(rows) if row.key in marked])
        self.preview.setChecked(self._controller.runs.preview.on)
        last = document and document.history.last
        self.undo.setEnabled(last is not None)
        tip(self.undo, f"Take back {last.name if last else 'a removal or a run'}.")
        z_range = document.z_range(key) if document and key else None
        self.show_row(self._z_row, z_range is not None)
        if document and key and z_range:
            show_range(self.z_range, z_range, document.image.stack_shape[key.plane.index(None)])

    def _on_picked(self, rows: list[int]) -> None:
        keys, session = [self.rows[at].key for at in rows], self._controller.session
        self._picked = (None, [])
        if len(keys) == 1:
            self._controller.regions.go_to(keys[0])
        elif keys:
            regions = list(dict.fromkeys(key.region for key in keys))
            self._picked = (list(map(session.key_of, regions)), keys)
            self._controller.regions.select(regions)

    def _offer_labels(self) -> None:
        menu, controller = cast(QMenu, self.cells.menu()), self._controller
        menu.clear()
        for layer in controller.viewer.layers:
            if is_input(layer, Labels):
                name = layer.name.replace("&", "&&")
                menu.addAction(name, partial(controller.regions.use_labels, layer))
        menu.addAction("Open a label image…", self._ask_for_labels)

    def _ask_for_labels(self) -> None:
        folder = str(self._controller.saving.folder or "")
        kinds = f"Label images ({' '.join('*' + each for each in LABEL_SUFFIXES)})"
        if chosen := QFileDialog.getOpenFileName(self, "Open a label image", folder, kinds)[0]:
            self._controller.regions.open_labels(Path(chosen))


def _cells(session: Session, row: Row, both_methods: bool) -> list[str]:
    document, key, result = row.document, row.key, row.result
    objects = session.objects(document, result) if result else None
    return [
        document.regions[key.region].name,
        naming.where(document, key),
        naming.METHODS[key.method].split()[0] * both_methods,
        f"{result.n_sources:,}" if result else "",
        f"{result.chi2 / result.chi2_floor:.2f}" if result and result.chi2_floor > 0 else "",
        "" if objects is None else f"{len(objects):,}",
        str(row.status),
    ]
