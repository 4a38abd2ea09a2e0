"""What stands in a dock's place while the dock is loaded, which takes a second or more."""

from __future__ import annotations

import contextlib
import pkgutil
import threading
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, ClassVar

from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtWidgets import QDockWidget, QLabel, QSizePolicy, QWidget

from napari_suppose.plugin.qt.canvas import canvas_of, do_later, lettering
from napari_suppose.plugin.qt.garbage import shorten_collections
from napari_suppose.plugin.qt.lifetime import end_with_dock, is_closing, unwrapped
from napari_suppose.plugin.qt.sharing import sharing
from napari_suppose.plugin.qt.tabs import become_tab
from napari_suppose.plugin.qt.turns import Turns, is_live
from napari_suppose.plugin.qt.widgets import DOCK_WIDTH
from napari_suppose.plugin.qt.worker import explain


class Opening(QLabel):
    """It imports and builds the dock bit by bit, and then gives way to it.

    A script that runs no event loop has no window to keep alive, and gets the dock itself.
    """

    DOCK: ClassVar[str]
    """As "module:class"."""
    LETTERS: ClassVar[str] = ""
    """Those that it is likely to write on the canvas."""

    def __new__(cls, napari_viewer: Any) -> Any:
        return super().__new__(cls) if is_live() else cls.build(napari_viewer)

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__("Opening…")
        self.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.setWordWrap(True)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        become_tab(self)
        end_with_dock(self)
        viewer = unwrapped(napari_viewer)
        shorten_collections(canvas_of(viewer))
        if self.LETTERS:
            do_later(viewer, *lettering(viewer, self.LETTERS))
        self._viewer = napari_viewer
        self._dock: QWidget | None = None
        self._waiting: list[Callable[[Any], object]] = []
        self._loader = threading.Thread(target=_load, args=(self.DOCK,), name="SUPPOSe imports")
        self._turns = Turns(self)
        # pyqtgraph looks at the application as it is imported, so not from another thread.
        for chore in (partial(import_module, "pyqtgraph"), self._loader.start, self._await):
            self._turns.add(chore)

    @classmethod
    def build(cls, viewer: Any) -> QWidget:
        dock: QWidget = pkgutil.resolve_name(cls.DOCK)(viewer)
        return dock

    def then(self, action: Callable[[Any], object]) -> None:
        """Call this with the dock, once it is in place."""
        self._waiting.append(action)

    def finish(self) -> None:
        self._turns.finish()

    def sizeHint(self) -> QSize:
        return QSize(DOCK_WIDTH, 640)

    def event(self, event: QEvent | None) -> bool:
        if is_closing(self, event):
            self._turns.drop()
            if self._dock is not None:
                self._dock.close()
                self._dock.deleteLater()
        return super().event(event)

    def _await(self) -> None:
        self._loader.join(0.001)
        self._turns.add(self._await if self._loader.is_alive() else self._build)

    def _build(self) -> None:
        self._turns.add(self._give_way)  # ahead of the dock's own chores
        try:
            self._dock = self.build(self._viewer)
        except Exception as error:
            self._turns.drop()
            self.setText(f"This dock could not be opened. {explain(error)}")

    def _give_way(self) -> None:
        if isinstance(frame := self.parent(), QDockWidget):
            dock, self._dock = self._dock, None
            frame.setWidget(dock)
            self.setParent(None)
            for action in self._waiting:
                action(dock)


def _load(dock: str) -> None:
    # Building the dock meets the same fault, and shows it.
    with sharing(), contextlib.suppress(Exception):
        pkgutil.resolve_name(dock)
        import_module("pandas")  # or napari would, for the first layer of shapes or points
