"""Saving the analysis, a figure, and the exports."""

from __future__ import annotations

from functools import partial

from qtpy.QtWidgets import QApplication, QCheckBox

from napari_suppose.analysis.outputs import OUTPUTS
from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.qt.dialogs import ask_where
from napari_suppose.plugin.qt.text import Message, TextBox
from napari_suppose.plugin.qt.widgets import Column, Step, button, number_box, tip


class SaveTab(Column):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self.buttons = buttons = {
            kind: button(f"{output.title}…", output.meaning, partial(self._ask_where, kind))
            for kind, output in OUTPUTS.items()
        }
        self.figure_width = width = number_box(
            "The figure's width on the page. A journal's column is about 85 mm, and its page 180.",
            *(40, 500, 180),
            suffix=" mm",
            decimals=0,
        )
        self.inset = tip(
            QCheckBox("Inset"), "Enlarge the part of the region that is in view in napari."
        )
        self.methods = TextBox(lines=4, grows=True)
        self.copy = button("Copy for the methods section", "To the clipboard.", self._copy)
        keep, figure = Step(1, "Keep your work"), Step(2, "For a paper or a slide")
        export = Step(3, "Export for other software")
        keep.add(buttons["analysis"])
        keep.add(Message("Drop the file on napari to carry on later."))
        figure.add(buttons["figure"], width, self.inset)
        figure.add(self.methods)
        figure.add(self.copy)
        exports = [made for kind, made in buttons.items() if kind not in ("analysis", "figure")]
        for at in range(0, len(exports), 2):
            export.add(*exports[at : at + 2])
        self.stack(keep, figure, export, stretch=figure)

    def refresh(self) -> None:
        document, text = self._controller.session.document, self._controller.saving.methods_text
        for kind, made in self.buttons.items():
            made.setEnabled(document is not None and (kind == "analysis" or bool(document.records)))
        self.methods.say(text or "A figure comes with a text for your methods section.")
        self.copy.setEnabled(bool(text))

    def _copy(self) -> None:
        if (clipboard := QApplication.clipboard()) is not None:
            clipboard.setText(self._controller.saving.methods_text)

    def _ask_where(self, kind: str) -> None:
        output, saving = OUTPUTS[kind], self._controller.saving
        stem = saving.stem + f"-{kind}" * (kind != "analysis")
        if answer := ask_where(self, output.title, saving.folder, stem, output.suffixes):
            saving.save(
                kind, *answer, width_mm=self.figure_width.value(), inset=self.inset.isChecked()
            )
